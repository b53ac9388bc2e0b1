"""The Radio interface. The link cannot tell an emulated radio from a real one."""

from typing import Any, Literal, Protocol

from msgspec import Struct

from transceiver.dsp.arrays import Array

Role = Literal["bs", "ue"]


def end_name(user: int) -> str:
    """What a UE's radio and its files are called: ue, ue1, ue2 and so on. The BS's are bs."""
    return f"ue{user or ''}"


class Tuning(Struct, frozen=True):
    """What the link asks of a radio.

    Attributes:
        sample_rate: of both streams, in samples per second.
        frequency: the centre of the signal, in Hz.
        offset: how far above the oscillator that is, in Hz.
        oversampling: stream samples per AFDM sample.
        frame_samples: the length of a frame. An emulated channel is redrawn at multiples of it.
        level: the RMS amplitude of a burst, where full scale is 1.
        tx_gain, rx_gain: in dB, never an attenuation. None leaves the choice to the radio.
        cycles: whether the frame has short cycles, so that an emulated channel runs on unless told otherwise.
        antennas: of this radio. They share one oscillator, the two counters and the gains. `level` is their sum's.
        users: how many UEs the link has.
        spacing: of the subcarriers, in Hz. An emulated channel's whole Dopplers are multiples of it.
    """

    sample_rate: float
    frequency: float
    offset: float
    oversampling: int
    frame_samples: int
    level: float
    tx_gain: float | None
    rx_gain: float | None
    cycles: bool = False
    antennas: int = 1
    users: int = 1
    spacing: float = 0.0

    @property
    def oscillator(self) -> float:
        """The frequency to tune to, in Hz."""
        return self.frequency - self.offset


class RadioInfo(Struct, frozen=True):
    """The properties of an open radio.

    Attributes:
        timestamps: whether the two streams share one counter. If not, their offset is unknown.
        lockstep: whether time stands still between reads.
        details: read-back values and the like, for the result. The link does not act on them.
        sends_parts: whether a burst's first part goes out before its last is written. If not, the radio joins them.
    """

    source: Literal["emulated", "hardware", "replay"]
    serial: str
    timestamps: bool
    lockstep: bool
    tx_gain: float
    rx_gain: float
    details: dict[str, Any] = {}
    sends_parts: bool = True


class Gap(Struct, frozen=True, tag=True):
    """Received samples were lost, and zeros were returned in their place."""

    start: int
    count: int


class Late(Struct, frozen=True, tag=True):
    """The burst, or the part of one, that was written for this transmit count came too late, and was not sent."""

    start: int


Event = Gap | Late


class Radio(Protocol):
    """Two continuous streams of complex64 samples, each with its own counter. Full scale is ±1 in I and Q.

    Reads must not go back, and nor must writes. What lies between two reads is discarded, and what lies
    between two writes is silence. A fault, or a wait that times out, raises LinkError.

    Samples are shaped (antennas, count). With one antenna that axis is left out.
    """

    @property
    def info(self) -> RadioInfo:
        """As it is now. Gains and counts of losses can change during a run."""

    def read(self, start: int, count: int) -> Array:
        """Wait for the received samples from count `start` on."""

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        """Queue a burst for the transmit count `start`.

        With `more` this is only a part of it, and the next write goes on where this one ends. The last part may be
        empty. A part that comes late is reported as `Late`: the burst ends before it, and its later parts are dropped.
        """

    def now(self) -> int:
        """The receive count up to which samples have arrived."""

    def earliest(self) -> int:
        """The first transmit count that a write can still reach."""

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        """Change the gains, in dB, for what is written and read from now on. The oscillators are left alone.

        Hardware raises InputError above the transmit gain that it was opened with. Its buffers hold some
        milliseconds of samples, which keep the old gain.
        """

    def events(self) -> list[Event]:
        """The gaps and late bursts since the last call."""

    def close(self) -> None:
        """Silence the radio and release it."""
