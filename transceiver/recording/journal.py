"""What a recording holds beside its samples. docs/recording.md describes the files."""

from pathlib import Path
from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType, ValidationError, convert
from msgspec.json import Decoder

from transceiver.link.control.messages import Start, UeReport
from transceiver.metrics.result import AntennaResult, Diagnosis
from transceiver.phy.parameters import MAX_ANTENNAS
from transceiver.radio.base import Event, RadioInfo, Role, end_name
from transceiver.settings.schema import ChannelSettings, FrontendSettings, Settings

FORMATS = (1, 2)
"""Format 2 adds several antennas and users. With one of each it adds nothing, so such a recording has format 1."""
HEADER_KEY = "afdm:run"
TRANSMITTED = "transmitted"
"""The subfolder for what each end sent. It has no journals, and plays no part in a replay."""
CLOSING = b"\n]}\n"
"""The metadata ends in this, after its last annotation."""
_Count = Annotated[int, Meta(ge=-(2**62), le=2**62)]


class _EmulatedAir(Struct):
    channel: ChannelSettings
    frontend: FrontendSettings


class _Imposed(Struct):
    cable_snr_db: float | None = None


class _Details(Struct):
    """Those of a radio's details that a result is made from."""

    settings: _EmulatedAir | UnsetType = UNSET
    imposed: _Imposed | UnsetType = UNSET
    losses: dict[str, int] = {}


class RecordingHeader(Struct, frozen=True, kw_only=True):
    """In the SigMF metadata. `first` is the receive count of the file's first sample."""

    format: int = 1
    end: Role
    settings: Settings
    radios: dict[str, RadioInfo]
    start: Start
    first: _Count
    packets: bool = False
    calibrated: bool = False

    @property
    def user(self) -> int:
        """Of a UE's."""
        return self.settings.link.user or 0

    @property
    def name(self) -> str:
        """Of the end that recorded it, as `radios` has it."""
        return "bs" if self.end == "bs" else end_name(self.user)

    @property
    def channels(self) -> int:
        return self.settings.radio.antennas if self.end == "bs" else 1

    def check(self) -> None:
        """Raise ValidationError if a replay could not use what it says of the radios."""
        has_a_ue = any(end_name(user) in self.radios for user in range(min(self.settings.link.users, MAX_ANTENNAS)))
        if not (self.name in self.radios and has_a_ue):
            raise ValidationError(f"a radio is missing from {HEADER_KEY}")
        for radio in self.radios.values():
            _check_details(radio)


def format_of(settings: Settings) -> int:
    return 2 if settings.radio.antennas > 1 or settings.link.users > 1 else 1


def _check_details(radio: RadioInfo) -> None:
    convert(radio.details, _Details)
    if "model" in radio.details:
        convert(radio.details.get("virtual"), bool)


class Antennas(Struct, frozen=True):
    """Each one's power and calibration as a result gives them, with the notes on that calibration."""

    figures: list[AntennaResult]
    notes: list[str] = []


class Step(Struct, frozen=True, tag=True, omit_defaults=True):
    """One user's frame at one end, and all about it that samples cannot tell.

    The BS has one for each user in turn. The first of them has `clock`, `events` and `skipped` for all.

    Attributes:
        clock: each answer that the radio gave when asked for the time.
        events: the radio's gaps and late bursts.
        counted: whether the planned frames had begun.
        reports: the UE's, which the BS took before this frame.
        skipped: the BS came too late to listen.
        sent, fallback: of the downlink as a whole.
        last: the BS planned no frame after this one.
        unsent_slots, fallback_slots: with cycles, the numbers of those downlink slots.
        joined: the radio of a UE that became this user just before this frame.
        absent: the user had no UE.
        calibrating: the downlink carried soundings, for the calibration between the BS's antennas.
        antennas: what that gave, in the first frame after it.
    """

    frame: _Count
    clock: list[_Count] = []
    events: list[Event] = []
    counted: bool = False
    reports: list[UeReport] = []
    skipped: bool = False
    sent: bool = False
    fallback: bool = False
    last: bool = False
    unsent_slots: list[int] = []
    fallback_slots: list[int] = []
    user: int = 0
    joined: RadioInfo | None = None
    absent: bool = False
    calibrating: bool = False
    antennas: Antennas | None = None


class End(Struct, frozen=True, tag=True, omit_defaults=True):
    """The BS's last line for a user, unless it was killed."""

    reports: list[UeReport]
    diagnosis: Diagnosis | None
    user: int = 0
    antennas: Antennas | None = None


_decode = Decoder(Step | End).decode


def decode_line(line: bytes) -> Step | End:
    """A line of the journal. Raises DecodeError or UnicodeError if it is not one."""
    entry: Step | End = _decode(line)
    for burst in filter(None, (report.downlink for report in entry.reports)):
        if not all(0 <= count < 2**32 for count in (burst.errors, burst.clean_bits, burst.packets, burst.corrected)):
            raise ValidationError("a count of the downlink is impossible")
    if isinstance(entry, Step) and entry.joined:
        _check_details(entry.joined)
    return entry


def files_of(folder: Path, name: str, returns: int = 0) -> tuple[Path, Path, Path]:
    """An end's metadata, samples and journal. A UE has new ones each time that it `returns` to a session."""
    stem = f"{name}-return-{returns}" if returns else name
    return folder / f"{stem}.sigmf-meta", folder / f"{stem}.sigmf-data", folder / f"{stem}.frames.jsonl"
