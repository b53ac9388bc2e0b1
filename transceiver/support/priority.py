"""Real-time priority for the threads that have deadlines, where the system gives it. That is Linux's SCHED_FIFO."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

RADIO_THREAD = "radio"
"""A Python thread with this name has deadlines too."""
# The BS has the nearest deadline, and waits for the emulator. The threads that move samples and messages have little to
# do, and all wait for them. These are the lowest levels there are, far below those of the kernel's own threads.
_LEVELS = {"ue": 1, "emulator": 2, "bs": 3}
_TRANSPORT, _GUARD = 4, 5
# A process that has computed or waited for a core for this share of a window cannot keep up. It then rests at the
# ordinary priority for some windows, and until it needs less than this share of a core.
_WINDOW_S, _OVERLOADED, _RESTING_WINDOWS, _RECOVERED = 0.25, 0.9, 4, 0.8
_TASKS = Path("/proc/self/task")


@contextlib.contextmanager
def real_time_priority(role: Literal["bs", "ue", "emulator"]) -> Iterator[bool]:
    """Ask for it, for this thread and the process's radio and socket threads. Yields whether it was given.

    It is given back at the end, and for as long as the process cannot keep up, which would starve all others.
    """
    own = threading.get_native_id()
    if not _set_level(own, _LEVELS[role], only_if_ordinary=True):
        yield _is_real_time(own)
        return
    levels = {own: _LEVELS[role]}
    levels |= {each: _TRANSPORT for each in _transport_threads() if _set_level(each, _TRANSPORT, only_if_ordinary=True)}
    ended = threading.Event()
    guard = threading.Thread(target=_guard, args=(own, levels, ended), name="priority guard", daemon=True)
    try:
        guard.start()
        # From here, since at its own priority it might never get a core.
        _set_level(guard.native_id or own, _GUARD) or _set_level(guard.native_id or own, _LEVELS[role] + 1)
        yield True
    finally:
        ended.set()
        if guard.ident:
            guard.join()
        for thread in levels:
            _set_level(thread, 0)


def _guard(frame_thread: int, levels: dict[int, int], ended: threading.Event) -> None:
    resting, before = 0, _clocks_s(frame_thread)
    while not ended.wait(_WINDOW_S):
        now = _clocks_s(frame_thread)
        wall_s, cpu_s, waited_s = (later - earlier for later, earlier in zip(now, before, strict=True))
        was_resting, before = resting > 0, now
        if was_resting:
            resting = max(resting - 1, cpu_s > _RECOVERED * wall_s)
        elif cpu_s + waited_s > _OVERLOADED * wall_s:
            resting = _RESTING_WINDOWS
        if (resting > 0) != was_resting:
            for thread, level in levels.items():
                _set_level(thread, 0 if resting else level)


def _clocks_s(thread: int) -> tuple[float, float, float]:
    """The wall clock, the process's CPU time, and how long the thread has waited for a core, if the kernel says."""
    waited_ns = 0
    with contextlib.suppress(OSError), open(f"{_TASKS}/{thread}/schedstat", "rb", buffering=0) as counts:  # noqa: PTH123
        waited_ns = int(counts.read(80).split()[1])
    return time.monotonic(), time.process_time(), 1e-9 * waited_ns


def _transport_threads() -> set[int]:
    """The radio's, and those that ZeroMQ and the radio's driver have started."""
    others = {thread.native_id for thread in threading.enumerate() if thread.name != RADIO_THREAD}
    return {thread for task in _TASKS.glob("*") if (thread := int(task.name)) not in others}


def _is_real_time(thread: int) -> bool:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            return os.sched_getparam(thread).sched_priority > 0
    return False


def _set_level(thread: int, level: int, only_if_ordinary: bool = False) -> bool:
    """0 is the ordinary priority. False if the system refuses, or the thread has ended."""
    if sys.platform == "linux" and not (only_if_ordinary and _is_real_time(thread)):
        # With the flag, what the thread starts has the ordinary priority. Only root may clear it again.
        flagged = (os.SCHED_FIFO if level else os.SCHED_OTHER) | os.SCHED_RESET_ON_FORK
        for policy in [flagged] if level else [os.SCHED_OTHER, flagged]:
            with contextlib.suppress(OSError):
                os.sched_setscheduler(thread, policy, os.sched_param(level))
                return True
    return False
