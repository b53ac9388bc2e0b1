"""Keeps a long run's counts on the disk, so that no kill, power cut or failed restart loses them."""

import contextlib
import os
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from msgspec import DecodeError, json
from msgspec.structs import replace

from transceiver.cli.output import note
from transceiver.metrics.result import Diagnosis, Result
from transceiver.support.files import write_json, writing

_EVERY_S = 10.0
_UNFINISHED = Diagnosis("interrupted", "the run had not ended when this was written. The counts are those so far.")


class Checkpoint:
    """A file beside `result`, with a name of its own so that the run after a crash does not replace it."""

    def __init__(self, result: Path | None) -> None:
        self._path = None
        if result and (result.is_file() or not result.exists()):
            self._path = _beside(result, "unfinished")
        self._due, self._writer = time.monotonic() + _EVERY_S, threading.Thread()

    def offer(self, result: Result) -> None:
        """Write it if it is due, from a thread so that no frame waits for the disk."""
        if self._path and result.frames.planned and time.monotonic() >= self._due and not self._writer.is_alive():
            self._due = time.monotonic() + _EVERY_S
            self._writer = threading.Thread(target=_write, args=(self._path, replace(result, diagnosis=_UNFINISHED)))
            self._writer.start()

    def remove(self) -> None:
        """Delete it, once the final result has been written."""
        if self._path and self._writer.ident:
            self._writer.join()
            with contextlib.suppress(OSError):
                self._path.unlink()


def keep_earlier(path: Path) -> None:
    """Before a result with no frames is written to `path`, move aside what is there, unless that has none either."""
    with writing(path):
        with contextlib.suppress(DecodeError, UnicodeError):
            if not (path.is_file() and json.decode(path.read_bytes(), type=Result).frames.planned):
                return
        kept = path.resolve().rename(_beside(path, "earlier"))
    note(f"no frame was counted, so the earlier {path} is kept as {kept}.")


def _beside(result: Path, kind: str) -> Path:
    return result.resolve().with_name(f"{result.stem}.{kind}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{os.getpid()}.json")


def _write(path: Path, result: Result) -> None:
    # If the disk is still full at the end of the run, that is reported then.
    with contextlib.suppress(OSError):
        write_json(path, result)
