"""Real-time priority, by what the kernel says of each thread."""

import os
import sys
import threading
import time
from pathlib import Path

import pytest
import zmq

from transceiver.support import priority
from transceiver.support.priority import RADIO_THREAD, real_time_priority

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked")


def level(thread=0):
    return os.sched_getparam(thread).sched_priority


def named(start):
    return [
        int(task.name) for task in Path("/proc/self/task").iterdir() if (task / "comm").read_text().startswith(start)
    ]


@pytest.fixture
def allowed():
    with real_time_priority("ue") as given:
        pass
    if not given or level():
        pytest.skip("this user gets no real-time priority, or has it anyway")


def test_it_goes_to_the_threads_with_deadlines_and_is_given_back(allowed):
    ended, known = threading.Event(), len(named("ZMQbg/"))
    radio, other, later = (threading.Thread(target=ended.wait, name=name) for name in (RADIO_THREAD, "disk", "later"))
    with zmq.Context() as context, context.socket(zmq.PAIR):
        radio.start()
        other.start()
        try:
            # ZeroMQ aborts if a thread's priority changes as it starts. It names the thread after that.
            while len(named("ZMQbg/")) < known + 2:
                time.sleep(0.01)
            with real_time_priority("bs") as given:
                later.start()
                sockets = named("ZMQbg/IO")
                assert given
                assert min(map(level, [radio.native_id, *sockets])) > level() > 0
                assert level(other.native_id) == level(later.native_id) == 0
            assert not any(map(level, [0, radio.native_id, *sockets]))
        finally:
            ended.set()


def test_a_process_that_never_waits_gives_it_up_until_it_does(allowed, monkeypatch):
    monkeypatch.setattr(priority, "_WINDOW_S", 0.03)
    deadline = time.monotonic() + 20
    with real_time_priority("bs"):
        while level():
            assert time.monotonic() < deadline
        while not level():
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_a_refusal_is_only_reported(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    with real_time_priority("bs") as given:
        assert given == (level() > 0)
