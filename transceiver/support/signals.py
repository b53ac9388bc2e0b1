"""Ctrl-C and other stop signals, as a KeyboardInterrupt that can be deferred to a safe point.

Raised anywhere, it could leave a frame half counted, or be swallowed by a library's destructor.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_requested = threading.Event()
_by_the_system = threading.Event()
_deferring = threading.Event()
_shielding = threading.Event()


def install() -> None:
    """Handle SIGINT, SIGTERM, SIGHUP, SIGQUIT and Windows's SIGBREAK. Call it from the main thread."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"):
        number = getattr(signal, name, None)
        # nohup asks for a hang-up to be ignored.
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, _handle)


def check() -> None:
    """A safe point: raise KeyboardInterrupt if a stop has been asked for."""
    if _requested.is_set():
        raise KeyboardInterrupt


def stopped_by_the_system() -> bool:
    """Whether the stop came as a signal other than Ctrl-C, as from a service manager that may start us again."""
    return _by_the_system.is_set()


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Within this, the first request waits for `check`. A second one does not."""
    _deferring.set()
    try:
        yield
    finally:
        _deferring.clear()


@contextlib.contextmanager
def shielded() -> Iterator[None]:
    """Within this, no number of requests interrupts. It is for silencing a radio, and saving a result."""
    _shielding.set()
    try:
        yield
    finally:
        _shielding.clear()


def _handle(number: int, frame: FrameType | None) -> None:
    again = _requested.is_set()
    _requested.set()
    if not again and number != signal.SIGINT:
        _by_the_system.set()
    if (again or not _deferring.is_set()) and not _shielding.is_set():
        raise KeyboardInterrupt
