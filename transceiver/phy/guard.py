"""Keeps an estimator or a precoder that fails on one burst from ending the run."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType

from transceiver.support.errors import NumericalError
from transceiver.support.plugin_files import PluginError

_plugin_handler: ContextVar[Callable[[PluginError], None] | None] = ContextVar("plugin_handler", default=None)


@contextmanager
def plugin_failures_to(handler: Callable[[PluginError], None]) -> Iterator[None]:
    """In this context every Guard gives each failure of a plug-in to `handler`, and falls back unless that raises.

    A link must stay up, but a sweep must not count the fallback's errors as the plug-in's.
    """
    token = _plugin_handler.set(handler)
    try:
        yield
    finally:
        _plugin_handler.reset(token)


def no_fallback(error: PluginError) -> None:
    """The handler that lets the failure through."""
    raise error


class Guard:
    """A context around one `stage`, which swallows the failures that call for a fallback and logs the first.

    Those are a NumericalError, and any failure of a plug-in that has worked before. Every other exception is a
    programming error, and so is a plug-in's first call that fails. They are let through. So is every failure of a
    plug-in, where no count would show its fallback: that is a stage without `forgives_plugins`.
    """

    def __init__(self, stage: str, forgives_plugins: bool = True) -> None:
        self._stage, self._forgives_plugins, self._has_worked, self._has_failed = stage, forgives_plugins, False, False

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> bool:
        if error is None:
            self._has_worked = True
            return False
        if isinstance(error, PluginError) and not self._forgives_plugins:
            return False
        if isinstance(error, PluginError) and (handler := _plugin_handler.get()):
            handler(error)
            return True
        expected = isinstance(error, NumericalError) or (isinstance(error, PluginError) and self._has_worked)
        if expected and not self._has_failed:
            self._has_failed = True
            logging.getLogger(__name__).warning(
                "The %s failed: %s. Such frames are counted as fallbacks.", self._stage, str(error).rstrip(".")
            )
        return expected
