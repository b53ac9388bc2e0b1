"""A recording as the link's own radio would have given it: at that radio's rate, tuning and full scale."""

import math
from bisect import bisect_right
from fractions import Fraction
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.frontend.full_scale import zero_invalid
from transceiver.radio.base import Event, RadioInfo, Tuning
from transceiver.recording.dataset import Segment
from transceiver.recording.journal import Step
from transceiver.recording.reader import Recording
from transceiver.support.errors import InputError

_MAX_RATE_RATIO, _MAX_MISSING_FRAMES = 1000, 2**17
# With terms up to this, a ratio of rates is within 8 ppm, which the receivers follow as they do a crystal's error.
_MAX_TERM = 2**16
# The filter spans ± this many samples of the lower rate, and its stop band is 80 dB down.
_FILTER_REACH, _KAISER_BETA = 12, 8.0
_BLOCK = 2**17
_NEVER = 2**62


class Stream:
    """Converts only what is asked for, and keeps nothing. Raises InputError if the signal cannot be in the file.

    Args:
        centre: the frequency that the file is taken to be centred on, whatever it says.
        mirrored: take the file's I and Q to be swapped.

    Attributes:
        count: of its samples, at the link's rate.
        notes: what was done to the samples, and what is missing from them.
    """

    def __init__(
        self, recording: Recording, tuning: Tuning, centre: float | None = None, mirrored: bool = False
    ) -> None:
        self.recording, self._tuning, self._centre, self._mirrored = recording, tuning, centre, mirrored
        self._rate, self._bandwidth = recording.rate, tuning.sample_rate / tuning.oversampling
        segments = [each for each in recording.dataset.segments if self._room(each) >= self._bandwidth / 2]
        self._check(segments)
        self._up, self._down = _ratio(tuning.sample_rate, self._rate)
        self._filter = _low_pass(max(self._up, self._down)) if self._up != self._down else None
        self._converted = self._filter is not None or any(self._offset(each) != tuning.offset for each in segments)
        self.count = segments[-1].stop * self._up // self._down
        # Retuning breaks the phase, so it tears a burst even if no sample is lost.
        breaks = [(a.stop, b.start) for a, b in pairwise(segments) if a.stop < b.start or a.frequency != b.frequency]
        self._gaps = [(low * self._up / self._down, high * self._up / self._down) for low, high in breaks]
        if self.count - self._held(segments) > _MAX_MISSING_FRAMES * tuning.frame_samples:
            raise InputError(
                f"the gaps in {recording.path} are over the limit of {_MAX_MISSING_FRAMES:,} frames in all. "
                "Check its core:global_index, or split the file at its longest gaps."
            )
        self.notes = recording.notes + self._describe(segments)

    def samples(self, index: int, count: int) -> Array:
        """As complex64, shaped as a `Radio` gives them, with zeros for any that the file lacks."""
        rows = self._converted_rows(index, count) if self._converted else self._read(index, index + count)
        return rows[0] if len(rows) == 1 else rows

    def is_torn(self, start: float, stop: float) -> bool:
        """Whether a gap falls between these two samples."""
        index = bisect_right(self._gaps, start, key=lambda gap: gap[1])
        return index < len(self._gaps) and self._gaps[index][0] < stop

    def centre_of(self, segment: Segment) -> float:
        """In Hz. A file that does not say is taken to be tuned as the link's radio is."""
        return self._centre or segment.frequency or self._tuning.oscillator

    def _converted_rows(self, index: int, count: int) -> Array:
        out = np.empty((self.recording.dataset.channels, count), np.complex64)
        step = max(_BLOCK * self._up // self._down, self._up)
        for done in range(0, count, step):
            out[:, done : done + step] = self._resampled(index + done, min(step, count - done))
        return _shifted(out, index, self._tuning.offset / self._tuning.sample_rate)

    def _resampled(self, index: int, count: int) -> Array:
        if self._filter is None:
            return self._read(index, index + count)
        # It takes a second to import, which only a file at another rate should pay.
        from scipy.signal import resample_poly

        up, down, margin = self._up, self._down, len(self._filter) // (2 * self._up) + 1
        # Every `down` samples of the file, one falls on a sample of the link.
        period = (index * down // up - margin) // down
        samples = self._read(period * down, (index + count) * down // up + margin + 1)
        return resample_poly(samples, up, down, axis=1, window=self._filter)[:, index - period * up :][:, :count]

    def _read(self, start: int, stop: int) -> Array:
        """At the file's rate. If they are to be converted, the signal is at 0 Hz, where the filter is flat."""
        out = np.zeros((self.recording.dataset.channels, stop - start), np.complex64)
        for segment, first, samples in self.recording.dataset.read(start, stop):
            if self._room(segment) < self._bandwidth / 2:
                continue
            if self._converted or not self.recording.journal:
                with np.errstate(invalid="ignore"):
                    samples = zero_invalid(self.recording.gain * (samples.conj() if self._mirrored else samples))
            if self._converted:
                samples = _shifted(samples, first, -self._offset(segment) / self._rate)
            out[:, first - start :][:, : samples.shape[1]] = samples
        return out

    def _offset(self, segment: Segment) -> float:
        """How far above the segment's centre the signal is, in Hz. Less than 1 Hz off the link's own is rounding."""
        offset = self._tuning.frequency - self.centre_of(segment)
        return self._tuning.offset if abs(offset - self._tuning.offset) < 1 else offset

    def _room(self, segment: Segment) -> float:
        """From the signal's centre to the nearer edge of the segment's band, in Hz."""
        return self._rate / 2 - abs(self._offset(segment))

    def _held(self, segments: list[Segment]) -> float:
        return sum(each.stop - each.start for each in segments) * self._up / self._down

    def _check(self, segments: list[Segment]) -> None:
        path, tuning, first = self.recording.path, self._tuning, self.recording.dataset.segments[0]
        if self._rate > _MAX_RATE_RATIO * tuning.sample_rate:
            raise InputError(
                f"{path} has {self._rate:.10g} samples a second, which is over the limit of {_MAX_RATE_RATIO} times "
                f"the link's {tuning.sample_rate:.10g}. Check the rate and the run's settings, or decimate the file."
            )
        if segments:
            return
        if self._rate < self._bandwidth:
            raise InputError(
                f"{path} has {self._rate:.10g} samples a second, and the signal is {megahertz(self._bandwidth)} wide. "
                "Check the rate, and give the run's --subcarriers and waveform.spacing."
            )
        centre, half = self.centre_of(first), self._bandwidth / 2
        fix = "Give the run's radio.frequency, or correct the file's core:frequency."
        if not first.frequency:
            fix = (
                "The file does not give its centre, so the link's oscillator was assumed. Check the rate, or give "
                "the centre as core:frequency in a .sigmf-meta file."
            )
        raise InputError(
            f"{path} covers {megahertz(centre - self._rate / 2)} to {megahertz(centre + self._rate / 2)}, and these "
            f"settings put the signal at {megahertz(tuning.frequency - half)} to {megahertz(tuning.frequency + half)}. "
            + fix
        )

    def _describe(self, segments: list[Segment]) -> list[str]:
        name, tuning, notes = self.recording.path.name, self._tuning, []
        if self._filter is not None:
            notes.append(f"{name} was resampled from {megahertz(self._rate)} to {megahertz(tuning.sample_rate)}.")
        if moved := next((each for each in segments if self._offset(each) != tuning.offset), None):
            notes.append(
                f"{name} was shifted from its core:frequency, {megahertz(self.centre_of(moved))}, to the link's "
                f"oscillator, {megahertz(tuning.oscillator)}."
            )
        if min(map(self._room, segments)) < (1 + ROLL_OFF) * self._bandwidth / 2:
            notes.append(
                f"the band of {name} cuts off an edge of the signal, which adds errors. Record at a higher rate, or "
                f"nearer to {megahertz(tuning.frequency)}."
            )
        if elsewhere := len(self.recording.dataset.segments) - len(segments):
            notes.append(f"{elsewhere} of the capture segments of {name} are tuned away from the signal, and unused.")
        if self._gaps:
            missing_ms = 1e3 * sum(high - low for low, high in self._gaps) / tuning.sample_rate
            notes.append(
                f"{name} has gaps or retunings: {len(self._gaps)}, for {missing_ms:.4g} ms in all. The bursts that "
                "they touch count as lost."
            )
        return notes


def megahertz(hertz: float) -> str:
    return f"{hertz / 1e6:.10g} MHz"


def _ratio(wanted: float, rate: float) -> tuple[int, int]:
    """Up and down, from `rate` to `wanted`."""
    low, high = Fraction(min(wanted, rate) / max(wanted, rate)).limit_denominator(_MAX_TERM).as_integer_ratio()
    return (low, high) if wanted < rate else (high, low)


def _low_pass(factor: int) -> Array:
    """`resample_poly` would design its filter again for every block."""
    from scipy.signal import firwin

    return firwin(2 * _FILTER_REACH * factor + 1, 1 / factor, window=("kaiser", _KAISER_BETA)).astype(np.float32)


def _shifted(samples: Array, first: int, frequency: float) -> Array:
    """Up by `frequency` cycles per sample. The phase follows the stream's index, so that blocks join."""
    width = math.isqrt(samples.shape[-1]) + 1
    coarse, fine = first * frequency % 1 + frequency * width * np.arange(width), frequency * np.arange(width)
    phasors = np.outer(*(np.exp(2j * np.pi * cycles).astype(np.complex64) for cycles in (coarse, fine)))
    return samples * phasors.ravel()[: samples.shape[-1]]


class RecordedRadio:
    """A `Radio` that reads from a stream whose first sample has the count `first`. Nothing is transmitted.

    Attributes:
        read_to: the count after the last one that was read.
    """

    def __init__(self, stream: Stream, info: RadioInfo, first: int = 0) -> None:
        self._stream, self.first, self.info = stream, first, replace(info, source="replay")
        self._clock: list[int] = []
        self._events: list[Event] = []
        self.read_to = first

    @property
    def exhausted(self) -> bool:
        """Whether a read has gone past the recording's end."""
        return self.read_to > self.first + self._stream.count

    def cue(self, step: Step) -> None:
        """Give the next frame the clock readings and the events that the radio gave it."""
        self._clock, self._events = step.clock[::-1], step.events

    def read(self, start: int, count: int) -> Array:
        self.read_to = start + count
        return self._stream.samples(start - self.first, count)

    def write(self, start: int, samples: Array, more: bool = False) -> None:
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
