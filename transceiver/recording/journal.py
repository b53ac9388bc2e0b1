"""What a recording holds beside its samples. docs/bench.md describes the files."""

from pathlib import Path

from msgspec import Struct

from transceiver.link.messages import Report, Start
from transceiver.link.result import Diagnosis
from transceiver.radio.base import Event, RadioInfo, Role
from transceiver.settings.schema import Settings

FORMAT = 1
HEADER_KEY = "afdm:run"
CLOSING = b"\n]}\n"
"""The metadata ends in this, after its last annotation."""


class Header(Struct, frozen=True, kw_only=True):
    """In the SigMF metadata. `first` is the receive count of the file's first sample."""

    format: int = FORMAT
    end: Role
    settings: Settings
    radios: dict[str, RadioInfo]
    start: Start
    first: int
    packets: bool = False
    calibrated: bool = False


class Step(Struct, frozen=True, tag=True, omit_defaults=True):
    """One frame at one end, and all about it that samples cannot tell.

    Attributes:
        clock: each answer that the radio gave when asked for the time.
        events: the radio's gaps and late bursts.
        counted: whether the planned frames had begun.
        reports: the UE's, which the BS took before this frame.
        skipped: the BS came too late to listen.
        last: the BS planned no frame after this one.
    """

    frame: int
    clock: list[int] = []
    events: list[Event] = []
    counted: bool = False
    reports: list[Report] = []
    skipped: bool = False
    sent: bool = False
    fallback: bool = False
    last: bool = False


class End(Struct, frozen=True, tag=True):
    """The BS's last line, unless it was killed."""

    reports: list[Report]
    diagnosis: Diagnosis | None


def files_of(folder: Path, end: str) -> tuple[Path, Path, Path]:
    """An end's metadata, samples and journal."""
    return folder / f"{end}.sigmf-meta", folder / f"{end}.sigmf-data", folder / f"{end}.frames.jsonl"
