import pytest


@pytest.fixture
def connect(new_gdb, workstation):
    """Starts a gdb behind a bridge that has these arguments."""

    def start(program, *args, settings=(), mode="remote"):
        gdb = new_gdb(program, settings=settings)
        output = gdb(f"target {mode} {workstation.pipe(*args)}", "Remote debugging using")
        assert "Remote communication error" not in output, output
        return gdb

    return start


@pytest.fixture
def distant(target, ferrule, workstation, connect, build):
    """Launches a program at the end of a road, and runs to `to` through a bridge."""

    def start(name, *args, to="main", options=(), bridge=(), settings=(), delay=0.002):
        program = build(name) if isinstance(name, str) else name
        stub = ferrule(*options, target.comm, program, *args)
        road = workstation.road(stub.port, delay)
        gdb = connect(program, *bridge, road.address, settings=settings)
        gdb.stub, gdb.road = stub, road
        if to:
            gdb.run_to(to)
        return gdb

    return start


@pytest.fixture
def key(workstation, scratch):
    assert workstation.run("new-key", scratch / "key").wait() == 0
    return scratch / "key"
