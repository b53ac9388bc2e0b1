"""What a hardware back end provides. `HardwareRadio` builds the `Radio` interface on it."""

import contextlib
import random
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, Protocol, TypeVar

from transceiver.dsp.arrays import Array
from transceiver.support.addresses import is_networked
from transceiver.support.errors import InputError, LinkError

Direction = Literal["tx", "rx"]
Family = Literal["usrp", "pluto", "other"]
StreamError = Literal["overflows", "underflows", "late_bursts"]

VIRTUAL_KEY = "afdm_virtual"
"""A virtual device has this among its attributes, so that no result of it is taken for hardware's."""
KERNEL_BUFFERS = 4
"""How many blocks a stream without timestamps holds in its buffers."""
USRP_TAIL = 48
"""Zeros after each burst. A USRP switches its transmitter off as a burst's last sample enters the filters."""
BURST_GAP = USRP_TAIL + 4
"""The least samples between two bursts. After the tail, a USRP is idle for a moment."""
_RETRY_PAUSES_S = (0.25, 0.5, 1.0, 2.0)

Opened = TypeVar("Opened")


class Identity(NamedTuple):
    """`virtual` is empty on a physical radio, and otherwise names the clock: `lockstep` or `paced`."""

    family: Family
    model: str
    serial: str
    firmware: str
    virtual: str


class Tuned(NamedTuple):
    """One direction of one channel, as the radio reads it back."""

    sample_rate: float
    frequency: float
    antenna: str


class Reference(NamedTuple):
    """Where a radio takes its clock or its time from. `locked` is None if that was not checked."""

    source: str
    locked: bool | None = None


OWN_REFERENCES = {"clock": Reference("internal"), "time": Reference("internal")}


class Driver(Protocol):
    """An open device. Gains are in dB, never attenuations. One thread receives while another does the rest.

    Samples are shaped as a `Radio`'s, with a row for each channel in use.

    Attributes:
        timed: whether samples carry the device's time. If not, both streams must run without a break.
        block: the samples that one transfer moves, once the streams have started.
        references: of its "clock" and its "time", once it is in use.
    """

    identity: Identity
    timed: bool
    block: int
    references: dict[str, Reference]

    def channels(self, direction: Direction) -> int:
        """How many the device has, in use or not."""

    def use(self, channels: int, sample_rate: float) -> None:
        """Set the clocks, and prepare the first `channels` for tuning.

        Raises InputError if it cannot stream them together at this rate, and LinkError if a reference is missing.
        """

    def tune(self, direction: Direction, channel: int, sample_rate: float, frequency: float, port: str | None) -> Tuned:
        """Set one direction, the receiver first. Drivers coerce values without notice, so the result is read back."""

    def gain_range(self, direction: Direction, channel: int) -> tuple[float, float]:
        """The lowest and the highest gain."""

    def gain(self, direction: Direction, channel: int) -> float:
        """The gain, read back."""

    def set_gain(self, direction: Direction, channel: int, gain: float) -> None:
        """Ask for a gain."""

    def start(self, block: int, transmit: bool) -> None:
        """Start the receive stream, and the transmit stream if asked. The driver may choose another `block`."""

    def receive(self, count: int) -> tuple[Array, int | None]:
        """Some samples, or none after a short wait, and the time of the first in ns. Valid until the next call."""

    def send(self, samples: Array, time_ns: int | None, last: bool) -> int:
        """Offer at least one sample of a burst or a block, and return how many were taken.

        `time_ns` is that of the first of them. If they are the burst's `last` and all are taken, it has ended.
        """

    def stream_errors(self) -> list[tuple[StreamError, int | None]]:
        """What the device has reported since the last call, and when, in ns. Each channel reports for itself."""

    def power_down(self) -> None:
        """Stop the streams, and switch off as much of the transmitter as can be."""

    def close(self) -> None:
        """Release the device."""


def stream_shape(channels: int, count: int) -> tuple[int, ...]:
    """The shape of `count` samples of each channel."""
    return (count,) if channels == 1 else (channels, count)


def opened_patiently(open_it: Callable[[], Opened], arguments: dict[str, str]) -> Opened:
    """While a program scans USB for its own radio it claims every other, which then cannot be found or opened."""
    for pause_s in () if is_networked(arguments) else _RETRY_PAUSES_S:
        try:
            return open_it()
        except LinkError:
            raise
        except (OSError, RuntimeError):
            # At random, so that two ends that began together fall out of step.
            time.sleep(random.uniform(pause_s / 2, pause_s))
    return open_it()


@contextlib.contextmanager
def driver_errors(doing: str, fix: str) -> Iterator[None]:
    """Turn whatever a driver raises into a LinkError. pyadi-iio raises plain `Exception`."""
    try:
        yield
    except BaseException as error:
        # A traceback would keep a libiio buffer alive after its context, and freeing it then is a segmentation fault.
        traceback.clear_frames(error.__traceback__)
        if isinstance(error, InputError | LinkError) or not isinstance(error, Exception):
            raise
        raise LinkError("radio", f"cannot {doing}: {str(error).strip().rstrip('.')}. {fix}") from None
