"""Warnings about input that is legal, but may not mean what its author thinks."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache

_listener: ContextVar[Callable[[str], None]] = ContextVar("listener", default=warnings.warn)


def doubt(message: str) -> None:
    """Say how the input was read. Outside `doubts_told_to`, this is a Python warning."""
    _listener.get()(message)


@contextlib.contextmanager
def doubts_told_to(tell: Callable[[str], None]) -> Iterator[None]:
    """Give each doubt to `tell`, once, however often its input is read."""
    token = _listener.set(cache(tell))
    try:
        yield
    finally:
        _listener.reset(token)
