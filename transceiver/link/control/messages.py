"""The control messages. They carry the session, settings, schedule and counts: never payload or a channel."""

import zlib
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct, field

from transceiver.metrics.records import UeReport
from transceiver.metrics.result import Diagnosis, Result
from transceiver.phy.parameters import WaveformSettings
from transceiver.radio.base import RadioInfo
from transceiver.settings.keys import KEYS
from transceiver.settings.schema import Settings
from transceiver.support.plugin_files import is_plugin

VERSION = 5
MAX_BYTES = 64_000_000
LAG = 5
"""A message about frame f takes effect at frame f + LAG."""
BATCH = LAG - 1
"""While nothing changes, one message each way serves this many frames."""
PayloadKind = Literal["test bits", "test packets", "packets", "file"]


class _Message(Struct, tag=True, frozen=True):
    pass


class Hello(_Message, frozen=True):
    """UE to BS, until it is answered. `ue` names the process, and `attempt` rises with each session that it leaves.

    `user` is the one that it asks to be.
    """

    ue: int
    attempt: int
    user: int | None = None


class Welcome(_Message, frozen=True):
    """BS to UE: the link's settings, the receive gain of a calibration, and what the bursts carry.

    Attributes:
        answers: the hello that this is for.
        run: names the BS's process.
        number: 1, and one more for each session of this run in which frames began.
        session_name: the same for the BS and all its UEs, so that an emulator knows their radios to belong together.
        returns: how often this user has come back to the session.
        trial: the session only times the host for `link.lead = auto`. It is no part of the run, and another follows.
    """

    settings: Settings
    rx_gain: float | None = None
    payload: PayloadKind = field(default="test bits", name="cargo")
    answers: Hello | None = None
    run: str = ""
    number: int = 1
    session_name: int = 0
    returns: int = 0
    trial: bool = False


class Ready(_Message, frozen=True):
    """UE to BS, until it is answered: its radio is open. If it has asked for real-time `priority`, the answer."""

    radio: RadioInfo
    priority: bool | None = None


class Start(_Message, frozen=True):
    """BS to UE: the beacons begin about now, with this frame.

    `sounding` asks for known symbols in the uplink, and `return_samples` for the raw downlink in each report.
    `steady` asks for a `SteadyClock`. Recordings from before there was one lack it, and are replayed as they ran.
    With `waveforms`, the downlink of frame f has the one at f modulo their number, and not that of the settings.
    """

    frame: int
    timestamps: bool
    sounding: bool = False
    return_samples: bool = False
    steady: bool = False
    waveforms: Annotated[tuple[WaveformSettings, ...], Meta(max_length=2000)] = ()

    def __post_init__(self) -> None:
        for shape in self.waveforms:
            for name, value in msgspec.structs.asdict(shape).items():
                KEYS[f"waveform.{name}"].read(value, exact=True)
            if is_plugin(shape.kind):
                raise ValueError("a peer cannot name a plug-in")


class Tick(_Message, frozen=True):
    """BS to UE: the orders from this frame on. `advance` is how many radio samples early the UE is to transmit.

    `counting` says that the counted frames have begun by the time that this takes effect. `return_samples` is as in
    `Start`, while the BS's antennas are being calibrated.
    """

    frame: int
    advance: int
    counting: bool = False
    return_samples: bool = False


class Reports(_Message, frozen=True):
    """UE to BS: those of the frames since its last message, oldest first."""

    reports: list[UeReport]


class Summary(_Message, frozen=True):
    """BS to UE: the result while the frames run, once they have stopped, and at the very end."""

    result: Result
    state: Literal["running", "stopped", "final"]


class Done(_Message, frozen=True):
    """UE to BS: it has the final result."""


class Busy(_Message, frozen=True):
    """Either way, a few times a second: the sender compiles or waits for another UE. The wait for it starts afresh."""


class Break(_Message, frozen=True):
    """Either way: the sender has left the session for this reason, and there may be another."""

    diagnosis: Diagnosis


class Goodbye(_Message, frozen=True):
    """Either way: the sender ends the run, or refuses, for this reason."""

    diagnosis: Diagnosis


Message = Hello | Welcome | Ready | Start | Tick | Reports | Summary | Done | Busy | Break | Goodbye


class UeLink:
    """The UE as the loop sees it: over the control link, in this process, as a model, or in a recording.

    This one stands for no UE at all, so each frame is closed with an empty report.

    Attributes:
        exhausted: no more frames can run, whatever is planned.
    """

    exhausted = False

    def exchange(self, tick: Tick) -> list[UeReport]:
        """Give the UE the tick of the frame that is about to run, and return the reports that are due before it."""
        return [UeReport(tick.frame - 1)]


class _Envelope(Struct, array_like=True):
    """The same in every version, so that a peer of another version can be told so. Version 1 had no check."""

    version: int
    session: int
    body: msgspec.Raw
    check: int | None = None


class VersionError(ValueError):
    """A message is in another version of the protocol."""


_encode = msgspec.msgpack.Encoder().encode
_decode_envelope = msgspec.msgpack.Decoder(_Envelope).decode
_decode_body = msgspec.msgpack.Decoder(Message).decode


def _check(version: int, session: int, body: msgspec.Raw) -> int:
    """Most changes of one bit leave a message that still parses, with other counts."""
    return zlib.crc32(body, zlib.crc32(b"%d %d" % (version, session)))


def encode(session: int, message: Message) -> bytes:
    body = msgspec.Raw(_encode(message))
    return _encode((VERSION, session, body, _check(VERSION, session, body)))


def decode(data: bytes | memoryview) -> tuple[int, Message] | None:
    """The session and message in `data`, or None if it is garbled. Raises VersionError."""
    try:
        version, session, body, check = msgspec.structs.astuple(_decode_envelope(data))
        if check != _check(version, session, body) and (check is not None or version == VERSION):
            return None
        if version == VERSION:
            return session, _decode_body(body)
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None
    raise VersionError(
        f"the peer speaks control version {version} and this is version {VERSION}. Install the same afdm on both."
    )
