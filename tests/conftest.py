pytest_plugins = ["harness.plugin", "harness.fixtures"]
