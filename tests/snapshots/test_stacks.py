"""`ferrule stacks`."""

import json
import re
import signal

import pytest

from harness.programs import line_of
from harness.service import Service
from harness.target import wait_until


def groups(target, service, options=""):
    report = json.loads(target.run(f"{target.ferrule} stacks --json {options} {service.pid}"))
    assert report["pid"] == service.pid
    return report["stacks"]


def functions(group):
    return [frame["function"] for frame in group["frames"]]


def holding(stacks, function):
    [group] = [group for group in stacks if function in functions(group)]
    return group


@pytest.mark.every_abi
def test_equal_stacks_are_grouped_with_names_calls_and_lines(build, target):
    service = Service(target, build)
    # The second look finds the sleeps that the first one interrupted.
    for _ in range(2):
        text = target.run(f"{target.ferrule} stacks {service.pid}")
        heading = r'3 threads, waiting in \w*sleep\w*:\n  "idler"( \d+){3}\n'
        line = line_of("service.c", "void idle_here")
        assert re.search(
            heading + rf"(#.*\n)*#.* idle_here.*/{line}\n",
            text,
        )
        assert re.search(r'Thread \d+ "poll"er\\u\{1b\}", waiting in epoll_p?wait', text)
        assert service.noticed() == "nothing"


# ARM's stripped C library has no unwind tables for most calls.
@pytest.mark.only("not-arm")
def test_json_has_every_thread_once(build, target):
    service = Service(target, build)
    stacks = groups(target, service)
    tids = [thread["tid"] for group in stacks for thread in group["threads"]]
    assert sorted(tids) == sorted(map(int, target.run(f"ls /proc/{service.pid}/task").split()))
    assert holding(stacks, "poller")["threads"][0]["name"] == 'poll"er\033'
    assert [group["error"] for group in stacks] == [None] * len(stacks)
    [frame] = [it for it in holding(stacks, "idle")["frames"] if it["function"] == "idle_here"]
    assert frame["file"].endswith("service.c") and frame["module"] == "service"
    bare = groups(target, service, "--no-lines --frames 2")
    assert all(group["truncated"] and len(group["frames"]) == 2 for group in bare)
    assert {frame["line"] for group in bare for frame in group["frames"]} == {None}


def test_a_deep_stack_is_whole(build, target):
    group = holding(groups(target, Service(target, build, "deep")), "deep")
    assert functions(group).count("descend") == 601


@pytest.mark.every_abi
def test_a_handler_on_another_stack_leads_back_to_what_it_interrupted(build, target):
    group = holding(groups(target, Service(target, build, "altstack")), "on_other_stack")
    assert "signalled" in functions(group)
    assert sum(frame["signal"] for frame in group["frames"]) == 1


def test_a_thread_that_cannot_stop_is_shown_too(build, target):
    service = Service(target, build, "stuck")
    [group] = [group for group in groups(target, service) if group["uninterruptible"]]
    assert "vfork" in functions(group)[0] and group["waits_in"] in ("vfork", "clone")
    assert service.noticed() == "a child"


def test_a_program_under_seccomp_or_job_control_stays_as_it_is(build, target):
    service = Service(target, build, "seccomp")
    service.process.signal(signal.SIGSTOP)
    wait_until(lambda: target.status(service.pid, "State").startswith("T"), "it stops")
    assert len(holding(groups(target, service), "idle_here")["threads"]) == 3
    wait_until(lambda: target.status(service.pid, "State").startswith("T"), "it is stopped again")
