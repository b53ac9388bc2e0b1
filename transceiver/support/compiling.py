"""Lets a process tell the user, and those that wait for it, that it is compiling and is not lost.

The notices come from the compiler's own steps, in the thread that compiles. So they end when the process dies, is
stopped or hangs, which a timer's would not, and they may use that thread's sockets.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

_INTERVAL_S = 0.25


@dataclass
class _Notice:
    send: Callable[[], None]
    sent_at: float = -math.inf


class Report(NamedTuple):
    """A process has begun to compile `kernel`. It has imported `known` kernels, and may need only some of them."""

    kernel: str
    known: int


_watchers: list[Callable[[Report], None]] = []
_notices = ContextVar[tuple[_Notice, ...]]("notices", default=())


@contextlib.contextmanager
def announced(send: Callable[[], None]) -> Iterator[None]:
    """Within this, call `send` a few times a second while this thread compiles. It must not block or raise."""
    token = _notices.set((*_notices.get(), _Notice(send)))
    try:
        yield
    finally:
        _notices.reset(token)


def step() -> None:
    """The compiler has made progress."""
    now = time.monotonic()
    for notice in _notices.get():
        if now - notice.sent_at >= _INTERVAL_S:
            notice.sent_at = now
            notice.send()


@contextlib.contextmanager
def watched(watcher: Callable[[Report], None]) -> Iterator[None]:
    """Within this, `watcher` gets every report, in whichever thread makes it."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def report(news: Report) -> None:
    """From this process, or from one that works for it."""
    for watcher in _watchers:
        watcher(news)
