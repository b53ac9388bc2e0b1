"""Keeps an estimator or a solver that fails in one frame from ending the run."""

import logging
from types import TracebackType

from transceiver.support.errors import LinkError
from transceiver.support.plugin_files import PluginError


class Guard:
    """A context that swallows the failures of one `part` of the chain, and logs the first.

    A plug-in that fails before it has ever worked is a mistake and not a mishap, so its error is let through.
    """

    def __init__(self, part: str) -> None:
        self._part, self._has_worked, self._has_failed = part, False, False

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> bool:
        if error is None:
            self._has_worked = True
            return False
        if not self._is_mishap(error):
            return False
        if not self._has_failed:
            self._has_failed = True
            logging.getLogger(__name__).warning(
                "The %s failed (%s: %s). Such frames are counted as fallbacks.", self._part, type(error).__name__, error
            )
        return True

    def _is_mishap(self, error: BaseException) -> bool:
        if isinstance(error, LinkError):
            return isinstance(error, PluginError) and self._has_worked
        # Clarabel is written in Rust. Its panic is no Exception, and its class cannot be imported.
        return isinstance(error, Exception) or type(error).__name__ == "PanicException"
