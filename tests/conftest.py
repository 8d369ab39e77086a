pytest_plugins = ["harness.plugin", "harness.fixtures", "harness.barrier"]
