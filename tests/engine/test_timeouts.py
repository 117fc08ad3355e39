"""A member that does not answer: how long it is given, and its second chance."""

import pytest

from tests.simulator.bench import filled
from toleraid.drives import Kind, recovery_seconds


def hang(bench, seconds):
    """Gives the member's state at the end of it."""
    bench.drives[1].hung = True
    assert bench.read() == bench.data
    bench.pause(seconds)
    state = bench.member(1).state
    bench.drives[1].unhang()
    return state


def test_the_kernel_is_given_time_for_its_timeout_a_reset_and_a_second_try():
    kinds = Kind.READ, Kind.WRITE, Kind.FLUSH, Kind.DURABLE_WRITE, Kind.UNMAP, Kind.DISCARD
    assert [recovery_seconds(30, kind) for kind in kinds] == [75, 75, 105, 105, 165, 165]
    assert {recovery_seconds(0, kind) for kind in kinds} == {0}


@pytest.mark.parametrize(
    ("kernel", "outwait", "seconds", "state"),
    [(30, True, 70, "active"), (30, True, 80, "failed"), (30, False, 35, "failed"), (0, True, 35, "failed")],
)
def test_a_drive_that_the_kernel_recovers_is_waited_for_unless_a_timeout_is_set(
    kernel, outwait, seconds, state
):
    bench = filled()
    bench.stop()
    bench.drives[1].kernel_timeout_seconds = kernel
    bench.start(outwait_kernel=outwait).pause(12)
    assert hang(bench, seconds) == state


def test_a_drive_is_taken_back_after_its_first_timeout_and_not_after_its_second(bench):
    bench.pause(12)
    assert hang(bench, 35) == "failed"
    bench.rewrite()
    bench.pause(5)
    assert bench.wait().state == "clean"
    bench.pause(12)
    assert hang(bench, 35) == "failed"
    bench.pause(60)
    assert "second time" in bench.member(1).reason
    bench.do(bench.commands.readd(bench.uuid_of(1)))
    bench.assert_whole_without(0, 2)


@pytest.mark.parametrize("then", ["dies", "is failed by the operator"])
def test_it_stays_out_if_it(bench, then):
    assert hang(bench, 35) == "failed"
    if then == "dies":
        bench.drives[1].dead = True
    else:
        bench.do(bench.commands.fail(bench.uuid_of(1)))
    bench.pause(600)
    assert bench.member(1).state == "failed"
