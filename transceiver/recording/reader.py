"""Open a recording, ours or another program's. Samples stay on the disk until they are asked for."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from sigmf import SigMFFile
from sigmf.error import SigMFError

from transceiver.dsp.arrays import Array
from transceiver.radio.base import Event, RadioInfo
from transceiver.recording.journal import CLOSING, FORMAT, HEADER_KEY, End, RecordingHeader, Step, decode_line, files_of
from transceiver.settings.load import revalidated
from transceiver.support.errors import InputError
from transceiver.support.files import reading

_HEAD_BYTES, _MAX_METADATA_BYTES, _MAX_LINE_BYTES = 200_000, 200_000_000, 10_000_000
_ANNOTATIONS = b'\n    "annotations": ['
_GARBLED = (msgspec.DecodeError, UnicodeError, RecursionError)
_NEVER = 2**62


class _Metadata(msgspec.Struct):
    """All but the annotations, of which there may be millions."""

    about: dict[str, Any] = msgspec.field(name="global")
    captures: list[dict[str, Any]] = []


class Recording:
    """One end's samples, from SigMF, or from raw complex64 at `raw_rate`. Raises InputError if it is neither.

    Attributes:
        header: None unless afdm wrote it.
        journal: the file of frames beside it, if there is one.
        count: of its samples.
        files: all that it is read from.
    """

    def __init__(self, path: Path, raw_rate: float | None = None) -> None:
        self.path = path
        self.header: RecordingHeader | None = None
        with reading(path):
            if path.suffix in (".sigmf-meta", ".sigmf-data") and (not raw_rate or path.suffix == ".sigmf-meta"):
                self._file = self._open_sigmf(path.with_suffix(".sigmf-meta"))
            elif raw_rate:
                self._file = _opened(path, {"core:datatype": "cf32_le", "core:sample_rate": raw_rate}, [])
            else:
                path.stat()
                raise InputError(f"{path} is not SigMF. If it is raw complex64, give its sample rate with --rate.")
        self.count: int = self._file.sample_count
        self.rate = self._file.get_global_field("core:sample_rate") or raw_rate
        journal = path.with_suffix(".frames.jsonl")
        self.journal = journal if self.header and journal.is_file() else None
        self.files: list[Path | None] = [path, path.with_suffix(".sigmf-meta"), self._file.data_file, self.journal]

    def samples(self, index: int, count: int) -> Array:
        """As complex64, with zeros for any that are outside the file."""
        out, low, high = np.zeros(count, np.complex64), max(index, 0), min(index + count, self.count)
        if low < high:
            with reading(self.path):
                found = self._file.read_samples(low, high - low)
            out[low - index :][: len(found)] = found
        return out

    def entries(self) -> Iterator[Step | End]:
        """The journal, as far as its lines are whole. A power cut can leave zeros in place of the last ones."""
        assert self.journal is not None
        with reading(self.journal), self.journal.open("rb") as lines:
            for number, line in enumerate(iter(lambda: lines.readline(_MAX_LINE_BYTES), b""), 1):
                if not line.endswith(b"\n") or b"\0" in line:
                    return
                try:
                    yield decode_line(line)
                except _GARBLED as error:
                    raise InputError(f"{self.journal}, line {number}: {error}. Cut the file before it.") from None

    def _open_sigmf(self, path: Path) -> SigMFFile:
        try:
            meta = _read_metadata(path)
            ours = meta.about.get(HEADER_KEY)
            if isinstance(ours, dict) and ours.get("format") != FORMAT:
                raise InputError(
                    f"{path} has format {ours.get('format')!r}, and this version reads format {FORMAT}. Upgrade afdm."
                )
            if ours is not None:
                header = msgspec.convert(ours, RecordingHeader)
                header.check()
                self.header = replace(header, settings=revalidated(header.settings))
        except _GARBLED as error:
            raise InputError(f"{path} is not SigMF metadata that can be used: {error}. Check the file.") from None
        datatype = meta.about.get("core:datatype")
        if datatype not in ("cf32_le", "ci16_le") or meta.about.get("core:num_channels", 1) != 1:
            raise InputError(f"{path} holds {datatype!r}. Convert it to one channel of cf32_le or ci16_le.")
        named = meta.about.get("core:dataset")
        name = Path(named).name if isinstance(named, str) and named.isprintable() else None
        data = path.parent / name if name else path.with_suffix(".sigmf-data")
        return _opened(data, meta.about, meta.captures)


def _read_metadata(path: Path) -> _Metadata:
    """Ours is read only as far as its annotations. A night's are a gigabyte, and a power cut can tear the last."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        with contextlib.suppress(*_GARBLED):
            meta = msgspec.json.decode(head.partition(_ANNOTATIONS)[0] + _ANNOTATIONS + CLOSING, type=_Metadata)
            if HEADER_KEY in meta.about:
                return meta
        if (size := path.stat().st_size) > _MAX_METADATA_BYTES:
            raise InputError(f"{path} is over the limit of {_MAX_METADATA_BYTES:,} bytes. Remove its annotations.")
        return msgspec.json.decode(head + file.read(size), type=_Metadata)


def _opened(data: Path, about: dict[str, Any], captures: list[dict[str, Any]]) -> SigMFFile:
    if data.stat().st_size < 8:
        raise InputError(f"{data} holds no samples. Record it again.")
    with warnings.catch_warnings():
        # A writer that was killed may have left part of a sample at the end.
        warnings.simplefilter("ignore")
        try:
            file = SigMFFile({"global": about, "captures": captures, "annotations": []}, data, skip_checksum=True)
            # The library takes the sizes of headers and trailers on trust.
            file.read_samples(file.sample_count - 1, 1).item()
        except (SigMFError, ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise InputError(f"cannot read {data} as SigMF: {error}. Check its metadata.") from None
    return file


def recorded_subfolders(folder: Path) -> list[Path]:
    """Those that hold a recording of ours, as a run's later sessions do."""
    return sorted({path.parent for path in folder.glob("*/*.frames.jsonl")})


def recordings_in(folder: Path) -> list[Recording]:
    """Both ends of a run, or whichever one recording is there."""
    with reading(folder):
        found = [path for end in ("bs", "ue") if (path := files_of(folder, end)[0]).exists()]
        found = found or sorted(folder.glob("*.sigmf-meta"))
    recordings = [Recording(path) for path in found]
    if len(recordings) == 1 or [r.journal and r.header and r.header.end for r in recordings] == ["bs", "ue"]:
        return recordings
    if not found and (further := recorded_subfolders(folder)):
        raise InputError(f"{folder} holds recordings only in its subfolders. Give one of those, such as {further[0]}.")
    raise InputError(
        f"{folder} holds {len(found) or 'no'} SigMF recordings, and not the two ends of a run. "
        "Give a folder that --record wrote, or one file."
    )


class RecordedRadio:
    """A `Radio` that reads from a recording whose first sample has the count `first`. Nothing is transmitted.

    Attributes:
        read_to: the count after the last one that was read.
    """

    def __init__(self, recording: Recording, info: RadioInfo, first: int = 0) -> None:
        self._recording, self._first, self.info = recording, first, replace(info, source="replay")
        self._clock: list[int] = []
        self._events: list[Event] = []
        self.read_to = first

    @property
    def exhausted(self) -> bool:
        """Whether a read has gone past the recording's end."""
        return self.read_to > self._first + self._recording.count

    def cue(self, step: Step) -> None:
        """Give the next frame the clock readings and the events that the radio gave it."""
        self._clock, self._events = step.clock[::-1], step.events

    def read(self, start: int, count: int) -> Array:
        self.read_to = start + count
        return self._recording.samples(start - self._first, count)

    def write(self, start: int, samples: Array) -> None:
        """Nothing is transmitted."""

    def now(self) -> int:
        return self._clock.pop() if self._clock else self.read_to

    def earliest(self) -> int:
        return _NEVER

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        """The gains are those that it was recorded with."""

    def events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def close(self) -> None:
        """Each read opens and closes the file."""
