"""A recording behind the `Radio` interface, so that the link's own receivers can read it."""

from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.radio.base import Event, RadioInfo
from transceiver.recording.journal import Step
from transceiver.recording.reader import Recording

_NEVER = 2**62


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
