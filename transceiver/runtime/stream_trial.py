"""Whether a radio and its host keep up with the sample rate."""

import time

from msgspec import Struct

from transceiver.radio.base import Radio, Tuning

# SoapyPlutoSDR hides its losses, so they show only against the wall clock. Block edges account for less than this.
_LEAST_SHARE = 0.99


class StreamTrial(Struct, frozen=True):
    """`share` is the samples that arrived over those that the wall clock expects. None in lock-step."""

    share: float | None
    losses: dict[str, int]

    @property
    def clean(self) -> bool:
        """Whether nothing was lost."""
        return not any(self.losses.values()) and (self.share is None or self.share >= _LEAST_SHARE)

    def __str__(self) -> str:
        counts = ", ".join(f"{name.replace('_', ' ')}: {count}" for name, count in self.losses.items() if count)
        rate = "its clock is virtual" if self.share is None else f"{self.share:.1%} of the rate arrived"
        return f"{rate}; {counts or 'no loss was reported'}"


def try_streaming(radio: Radio, tuning: Tuning, seconds: float) -> StreamTrial:
    """Receive for `seconds` from a hardware radio."""
    step, first, began = round(tuning.sample_rate / 50), radio.now(), time.monotonic()
    for start in range(first, first + round(seconds * tuning.sample_rate), step):
        radio.read(start, step)
        radio.events()
    share = (radio.now() - first) / (time.monotonic() - began) / tuning.sample_rate
    return StreamTrial(None if radio.info.lockstep else share, radio.info.details["losses"])
