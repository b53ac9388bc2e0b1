"""A campaign's folder: how far it has got, how it grows, and the refusal to mix it with another."""

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import Struct, field

from transceiver.experiments.campaign import Campaign
from transceiver.experiments.counts import PointProgress
from transceiver.experiments.sweep.manifest import FORMAT, Manifest, difference, is_of, kept_points, manifest_of
from transceiver.experiments.sweep.migration import REVISION, as_begun, as_stored, migrated
from transceiver.support.errors import InputError
from transceiver.support.files import require_folder, write_bytes, write_json, writing

_MANIFEST, _STATE = "campaign.json", "state.json"
# About what a point's counts and a figure take, with room for the new copy beside the older file.
_POINT_BYTES, _OUTPUT_BYTES = 10_000, 150_000
T = TypeVar("T")


class SweepState(Struct, kw_only=True):
    """state.json. `runs` says what each run on radios used, and `written` that the outputs are final.

    Once the campaign has grown, `fingerprint` is that of the manifest whose points these are.
    """

    format: int = FORMAT
    revision: int = 0
    points: dict[int, PointProgress] = field(name="tallies")
    source: str = "emulated"
    runs: list[dict[str, Any]] = []
    written: bool = False
    fingerprint: str = ""


class Unsaved:
    """A campaign's counts, kept in memory alone.

    Attributes:
        campaign: the one to run.
        files: those that it writes.
    """

    def __init__(self, campaign: Campaign) -> None:
        on_radios = campaign.engine == "radio"
        points = {index: PointProgress.of(point.settings, on_radios) for index, point in enumerate(campaign.points)}
        self.campaign, self.state, self.files = campaign, SweepState(revision=REVISION, points=points), list[Path]()

    def save(self, previews: Mapping[str, bytes] | None = None) -> None:
        """Keep the counts. The `previews` of outputs, by name, are written too if they can be."""

    def begin_save(self, previews: Mapping[str, bytes] | None = None) -> None:
        """The same without waiting for the disk, which a link on the air cannot. The next call raises a failure."""


class Folder(Unsaved):
    """Opens `path` for `campaign`, which is going to write the files `outputs` there.

    It may hold that campaign, or one that it has grown from. Raises InputError, and changes no file, if it holds
    another, or files of those names, or if it cannot take them. `campaign` differs from the one given if the version
    that began the folder ignored a key.
    """

    def __init__(self, path: Path, campaign: Campaign, outputs: Iterable[str]) -> None:
        super().__init__(campaign)
        self.path, self.files = path, [path / name for name in (_STATE, _MANIFEST, *outputs)]
        found = _read(path / _MANIFEST, Manifest) if holds_campaign(path) else None
        if not found and (taken := list(filter(os.path.lexists, self.files))):
            raise InputError(f"{taken[0]} is there already, and would be overwritten. Choose another --out.")
        revision = min(found.revision, REVISION) if found else REVISION
        stored = campaign if revision == REVISION else as_stored(campaign)
        self._manifest = found if found and is_of(found, stored) else manifest_of(stored, revision)
        self._found = found or self._manifest
        numbers = list(self.state.points) if self._found is self._manifest else kept_points(self._found, stored)
        if numbers is None:
            raise self._taken_by(self._found)
        if revision < REVISION:
            self.campaign = as_begun(campaign, path)
        require_folder(path, self.files, _POINT_BYTES * len(campaign.points) + _OUTPUT_BYTES * len(self.files))
        if (path / _STATE).exists():
            self._go_on_from(_read(path / _STATE, SweepState), campaign, numbers)
        if self._found is not self._manifest:
            self.state.fingerprint, self.state.written = self._manifest.fingerprint, False
        self._writer = ThreadPoolExecutor(1)
        self._saving: Future[None] | None = None

    def writing(self, name: str = "") -> AbstractContextManager[None]:
        """Around a write of the file `name`, or of several."""
        return writing(self.path / name, "The saved counts are kept, and the same command goes on from them.")

    def save(self, previews: Mapping[str, bytes] | None = None) -> None:
        if self._saving:
            wait([self._saving])
        self._saving = None
        self.begin_save(previews)
        if self._saving:
            self._saving.result()

    def begin_save(self, previews: Mapping[str, bytes] | None = None) -> None:
        if self._saving:
            if not self._saving.done():
                return
            self._saving.result()
        # Until there are counts the folder stays free, so a mistyped command can be corrected and run again.
        if any(point.frames or point.failure for point in self.state.points.values()):
            self._saving = self._writer.submit(self._write, msgspec.json.encode(self.state), previews or {})

    def _go_on_from(self, stored: SweepState, campaign: Campaign, numbers: list[int]) -> None:
        """`numbers` are those that the points of the manifest which was found have in `campaign`."""
        if stored.fingerprint == self._manifest.fingerprint:
            numbers = list(self.state.points)
        elif stored.fingerprint not in ("", self._found.fingerprint):
            raise InputError(f"{self.path} was stopped as it began to grow. Give the command that extended it again.")
        if stored.points.keys() != set(range(len(numbers))):
            raise InputError(f"{self.path / _STATE} belongs to another campaign. Delete it to start again.")
        notes, points = list(dict.fromkeys(text for run in stored.runs for text in run["notes"])), self.state.points
        for old, new in enumerate(numbers):
            counts = (
                stored.points[old]
                if stored.revision >= REVISION
                else migrated(stored.points[old], campaign, new, notes)
            )
            has_grown = points[new].budget > counts.budget or campaign.precision < self._found.precision
            points[new] = counts.extended(points[new].budget, campaign.precision) if has_grown else counts
        self.state = msgspec.structs.replace(stored, revision=REVISION, points=points)

    def _taken_by(self, found: Manifest) -> InputError:
        return InputError(
            f"{self.path} holds another campaign: {difference(found, self._manifest)}. Choose another --out, or give "
            "the first command again. That can have more frames, more values or a finer --precision."
        )

    def _write(self, state: bytes, previews: Mapping[str, bytes]) -> None:
        with self.writing(_MANIFEST):
            if not (self.path / _MANIFEST).exists():
                write_json(self.path / _MANIFEST, self._manifest)
        found = _read(self.path / _MANIFEST, Manifest)
        if found.fingerprint not in (self._found.fingerprint, self._manifest.fingerprint):
            raise self._taken_by(found)
        with self.writing(_STATE):
            write_bytes(self.path / _STATE, state)
        # In this order, a stop between the two leaves counts that say which manifest they go with.
        if found.fingerprint != self._manifest.fingerprint:
            with self.writing(_MANIFEST):
                write_json(self.path / _MANIFEST, self._manifest)
        for name, data in previews.items():
            # On Windows a file that a spreadsheet has open cannot be replaced, and that must not end the night's run.
            with suppress(OSError):
                write_bytes(self.path / name, data)


def holds_campaign(path: Path) -> bool:
    return os.path.lexists(path / _MANIFEST)


def _read(path: Path, kind: type[T]) -> T:
    try:
        data = path.read_bytes()
        if (version := msgspec.json.decode(data, type=dict).get("format")) != FORMAT:
            raise InputError(f"{path} has format {version!r}, and this version reads {FORMAT}. Choose another --out.")
        return msgspec.json.decode(data, type=kind)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Choose another --out.") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is damaged: {error}. Choose another --out, or delete it to start again.") from None
