"""Writes one end's recording from a thread of its own, so that no frame waits for a disk.

The samples go first, then their annotations, then the journal's line. So wherever the writing stops, all that is
described is there. Every two seconds they are forced to the disk in that order, against a power cut.
"""

import contextlib
import errno
import os
import queue
import threading
import time
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from sigmf import SigMFFile

from transceiver import __version__
from transceiver.dsp.arrays import Array
from transceiver.radio.base import Gap, Tuning
from transceiver.radio.tuning import tuning_of
from transceiver.recording.journal import CLOSING, HEADER_KEY, End, RecordingHeader, Step, files_of
from transceiver.support.errors import LinkError
from transceiver.support.files import cause_and_fix, write_bytes

_MAX_WAITING_BYTES = 256_000_000
_WRITE_EVERY_S, _LONGEST_WAIT_S, _SYNC_EVERY_S = 0.1, 0.5, 2.0
_encode = msgspec.json.Encoder(enc_hook=lambda number: number.item()).encode


class Stretch(NamedTuple):
    """One read of the radio, from the count `start` on. `user` says whose slot it is, where there are several."""

    label: str
    start: int
    samples: Array
    user: int | None = None


def _write(file: FileIO, at: int, data: Any) -> None:
    file.seek(at)
    left = memoryview(data).cast("B")
    while left:
        left = left[file.write(left) :]


class _GrowingFile:
    """A text file that ends in `closing` after every addition, even one that the disk had no room for."""

    def __init__(self, file: FileIO, closing: bytes) -> None:
        self._file, self._closing, self._size = file, closing, file.seek(0, os.SEEK_END) - len(closing)

    def add(self, data: bytes) -> None:
        try:
            _write(self._file, self._size, data + self._closing)
        except OSError:
            # In this order it needs no block that it did not have.
            _write(self._file, self._size, self._closing)
            self._file.truncate(self._size + len(self._closing))
            raise
        self._size += len(data)

    def sync(self) -> None:
        os.fsync(self._file.fileno())


class Recorder:
    """Raises LinkError, from the next call on, when the disk is full or cannot keep up.

    A recording of what was `transmitted` has no journal.
    """

    def __init__(self, folder: Path, transmitted: bool = False) -> None:
        self._folder, self._transmitted = folder, transmitted
        self._queue: queue.SimpleQueue[tuple[Step | End, list[Stretch]]] = queue.SimpleQueue()
        self._files = contextlib.ExitStack()
        self._wake, self._wake_at, self._closed = threading.Event(), 0.0, False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._failure: str | None = None
        self._offered = self._written = self._annotations = self._latest = 0

    def begin(self, header: RecordingHeader, returns: int = 0) -> None:
        """`returns` is how often a UE has come back to the session."""
        self._header, self._tuning = header, tuning_of(header.settings)
        self._paths, self._sample_bytes = files_of(self._folder, header.name, returns), 8 * header.channels
        self._lockstep = header.radios[header.name].lockstep
        self._thread.start()

    def add(self, entry: Step | End, stretches: list[Stretch]) -> None:
        """Take a frame. Its samples must not be changed afterwards."""
        while self._offered - self._written > _MAX_WAITING_BYTES and not self._failure:
            if self._lockstep:
                self._thread.join(0.01)
            else:
                self._failure = self._cut_short("the disk is too slow. Choose a faster one.")
        self._check()
        self._offered += sum(stretch.samples.nbytes for stretch in stretches)
        self._queue.put((entry, stretches))
        # Woken from here, just after a deadline, the thread works while the link waits for its radio.
        if (now := time.monotonic()) >= self._wake_at:
            self._wake_at = now + _WRITE_EVERY_S
            self._wake.set()

    def close(self) -> None:
        """Write what is left."""
        self._closed = True
        self._wake.set()
        if self._thread.ident:
            self._thread.join()
        self._check()

    def _check(self) -> None:
        if self._failure:
            raise LinkError("output", self._failure)

    def _cut_short(self, reason: str) -> str:
        return f"cannot go on recording in {self._folder}: {reason} What was written can be replayed."

    def _work(self) -> None:
        try:
            self._open()
        except Exception as error:
            self._failure = f"cannot record in {self._folder}: {_reason(error)}"
            return
        try:
            with self._files:
                self._follow()
        except Exception as error:
            self._failure = self._cut_short(_reason(error))

    def _open(self) -> None:
        """Leave files that all open, or none."""
        meta, data, journal = self._paths
        described = _description(self._header, self._tuning, self._transmitted)
        self._folder.mkdir(parents=True, exist_ok=True)
        if meta.exists():
            raise FileExistsError(errno.EEXIST, "it already holds a recording")
        with contextlib.ExitStack() as undo:

            def opened(path: Path, mode: str) -> FileIO:
                file = self._files.enter_context(FileIO(path, mode))
                undo.callback(path.unlink)
                undo.callback(file.close)
                return file

            self._data = opened(data, "x")
            self._journal = None if self._transmitted else _GrowingFile(opened(journal, "x"), b"")
            # The library cannot open a recording that has no samples.
            _write(self._data, 0, bytes(self._sample_bytes))
            os.fsync(self._data.fileno())
            # The library would rewrite the whole file for each annotation, so they are added to its text.
            write_bytes(meta, described.dumps().rpartition("]")[0].encode() + CLOSING)
            self._meta = _GrowingFile(opened(meta, "r+"), CLOSING)
            undo.pop_all()

    def _follow(self) -> None:
        closed, sync_at = False, time.monotonic() + _SYNC_EVERY_S
        while not closed:
            self._wake.wait(_LONGEST_WAIT_S)
            self._wake.clear()
            closed = self._closed
            if frames := [self._queue.get() for _ in range(self._queue.qsize())]:
                self._store(frames)
            if closed or time.monotonic() >= sync_at:
                os.fsync(self._data.fileno())
                self._meta.sync()
                if self._journal:
                    self._journal.sync()
                sync_at = time.monotonic() + _SYNC_EVERY_S

    def _store(self, frames: list[tuple[Step | End, list[Stretch]]]) -> None:
        first, notes = self._header.first, []
        for entry, stretches in frames:
            for _, start, samples, _ in stretches:
                self._write_samples(start - first, samples)
                self._written += samples.nbytes
            if isinstance(entry, Step):
                spans = [(start, samples.shape[-1], label, user) for label, start, samples, user in stretches]
                spans += [(gap.start, gap.count, "gap", None) for gap in entry.events if isinstance(gap, Gap)]
                notes += [self._annotation(entry.frame, *span) for span in sorted(spans, key=lambda span: span[:3])]
        self._meta.add(b"".join(notes))
        if self._journal:
            self._journal.add(b"".join(_encode(entry) + b"\n" for entry, _ in frames))

    def _write_samples(self, index: int, samples: Array) -> None:
        size = self._sample_bytes
        try:
            # SigMF interleaves the channels, sample by sample.
            _write(self._data, size * index, np.ascontiguousarray(samples.T).view("f4"))
        except OSError:
            self._data.truncate(max(min(self._data.seek(0, 2) // size, index), 1) * size)
            raise

    def _annotation(self, frame: int, start: int, count: int, label: str, user: int | None) -> bytes:
        self._annotations += 1
        # SigMF wants them in order, and a radio may tell of a gap that began before the read that met it.
        index = self._latest = max(start - self._header.first, self._latest)
        note = {
            "core:sample_start": index,
            "core:sample_count": max(start - self._header.first + count - index, 0),
            "core:label": label,
            "afdm:frame": frame,
            **({} if user is None else {"afdm:user": user}),
        }
        return (b",\n" if self._annotations > 1 else b"\n") + _encode(note)


def _reason(error: Exception) -> str:
    """Whatever ends the thread must be reported, or the link would wait for it for ever."""
    return cause_and_fix(error) if isinstance(error, OSError) else f"{error!r}."


def _description(header: RecordingHeader, tuning: Tuning, transmitted: bool) -> SigMFFile:
    radio = header.radios[header.name]
    own: dict[str, Any] = {
        "core:description": f"What the {header.end.upper()} of an AFDM link received ({radio.source}). "
        "It did not listen outside the annotations, and the samples there are zeros.",
        HEADER_KEY: msgspec.to_builtins(header),
    }
    if transmitted:
        own = {
            "core:description": f"What the {header.end.upper()} of an AFDM link handed to its radio ({radio.source}). "
            f"Full scale is 1, and the signal's centre is {tuning.offset:g} Hz above core:frequency.",
            "afdm:frame_samples": tuning.frame_samples,
        }
    described = SigMFFile(
        global_info={
            "core:datatype": "cf32_le",
            "core:sample_rate": tuning.sample_rate,
            "core:num_channels": header.channels,
            "core:recorder": f"afdm {__version__}",
            "core:hw": f"{radio.source}: {radio.serial}",
            "core:extensions": [{"name": "afdm", "version": f"{header.format}.0.0", "optional": True}],
            **own,
        }
    )
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    described.add_capture(0, {"core:frequency": tuning.oscillator, "core:datetime": now})
    return described
