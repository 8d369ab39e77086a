name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.cpu }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { cpu: x86-64, argument: "" }
          - { cpu: AArch64, argument: arm64 }
    container:
      # The VM and the debuggers come from Debian 12. The tests make namespaces and trace processes.
      image: rust:1.95-bookworm
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
      - run: tests/run ${{ matrix.argument }}
