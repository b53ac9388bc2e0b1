"""Keeps an estimator or a precoder that fails on one burst from ending the run."""

import logging
from types import TracebackType

from transceiver.support.errors import NumericalError
from transceiver.support.plugin_files import PluginError


class Guard:
    """A context around one `stage`, which swallows the failures that call for a fallback and logs the first.

    Those are a NumericalError, and any failure of a plug-in that has worked before. Every other exception is a
    programming error, and so is a plug-in's first call that fails. They are let through.
    """

    def __init__(self, stage: str) -> None:
        self._stage, self._has_worked, self._has_failed = stage, False, False

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> bool:
        self._has_worked |= error is None
        expected = isinstance(error, NumericalError) or (isinstance(error, PluginError) and self._has_worked)
        if expected and not self._has_failed:
            self._has_failed = True
            logging.getLogger(__name__).warning(
                "The %s failed: %s. Such frames are counted as fallbacks.", self._stage, str(error).rstrip(".")
            )
        return expected
