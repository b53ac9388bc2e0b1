"""The tracker with memory: a Wiener predictor over the last slots' snapshots, whose statistics it learns itself.

`update` and `predict` are on the deadline path, and only apply the filter. `learn` is the slow part, which builds it.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.tracking.channel_statistics import ChannelStatistics
from transceiver.dsp.tracking.comparison import Comparison
from transceiver.dsp.tracking.prediction import LEAST_NOISE, NO_PREDICTION, Prediction, is_usable
from transceiver.dsp.tracking.slot_filter import SlotFilter
from transceiver.dsp.tracking.slot_grid import SlotGrid

# The memory holds up to this many snapshots from up to this many samples, but never fewer slots than this.
_SNAPSHOTS, _MEMORY_SAMPLES, _MIN_SLOTS = 48, 50_000, 3
# The measured error, and the noise, are means over the slots of this many samples, and over no fewer than this.
_MEASURED_SAMPLES, _MIN_MEASURED = 24_000, 6
# After a fit that moved a prediction by under this share of its error, the next waits for up to this many samples,
# while the snapshots' misfit stays within these limits.
_LITTLE_CHANGE, _LONGEST_REST, _LEAST_MISFIT, _MOST_MISFIT = 0.01, 50_000, 0.5, 1.1


class _Untested(NamedTuple):
    """A prediction from `start` to `stop`, made at `time` with that `window`, and its expected error."""

    time: int
    window: int
    start: int
    stop: int
    channels: Sequence[TapChannel]
    rival: Sequence[TapChannel]
    error: float


@inner_kernel
def _place(taps: Array, first: int, ring: Array, slot: int, antenna: int) -> float:
    """Put one antenna's `taps`, which start at the tap `first`, into the ring. Returns their mean power."""
    total = 0.0
    for pilot in range(ring.shape[1]):
        row = ring[slot, pilot, antenna]
        for tap in range(len(row)):
            row[tap] = taps[pilot, tap - first] if 0 <= tap - first < taps.shape[1] else 0j
            total += row[tap].real ** 2 + row[tap].imag ** 2
    return total / ring.shape[1]


class RecursiveTracker:
    """Follows one channel from slot to slot. Rays, fading taps and both at once differ only in their spectrum.

    Args:
        n: subcarriers.
        pilot_starts: the first sample after each pilot's prefix, from that of the slot's first symbol, (pilots,).
        length: of a slot, in samples.
        period: the samples from one slot to the next.
        max_doppler: in subcarrier spacings. It is narrowed to what the pilots leave unambiguous.
        width: the taps of the estimator's window.
        antennas: how many there are.

    Attributes:
        tested: the error that the last `update` measured of earlier predictions, and the channel's power then.
        steady: each slot must be sampled as the one before it was.
    """

    steady = True

    def __init__(
        self, n: int, pilot_starts: Array, length: int, period: int, max_doppler: float, width: int, antennas: int = 1
    ) -> None:
        self._n, self._length, self._period, self._unknown = n, length, period, [NO_PREDICTION] * antennas
        self._measured_slots = max(_MEASURED_SAMPLES // period, _MIN_MEASURED)
        slots = max(min(_SNAPSHOTS // len(pilot_starts), _MEMORY_SAMPLES // period), _MIN_SLOTS)
        reach = min(max_doppler, 0.5 * n / np.diff(pilot_starts).min(initial=period))
        self._grid = SlotGrid(slots, period / n, (pilot_starts + (n - 1) / 2) / n, reach)
        self._wiener, self._comparison = SlotFilter(self._grid, n, width, antennas), Comparison(width)
        self._statistics = ChannelStatistics(self._grid, self._wiener, width, antennas)
        # One row is spare, so that a slot that is no channel overwrites nothing.
        self._ring, self._next = np.zeros((slots + 1, len(pilot_starts), antennas, width), complex), 0
        self._time = self._window = self._fit_time = 0
        self.reset()

    def reset(self) -> None:
        """Forget the channel."""
        self._grid.clear()
        self._statistics.reset()
        self._updates, self._noise, self._filtered, self._untested = 0, 0.0, False, deque[_Untested]()
        self._tests = [deque[float](maxlen=self._measured_slots) for _ in range(4)]
        # The measured error over the expected one.
        self._error_ratio, self._settled = 1.0, False
        self.tested = 0.0, 0.0

    @property
    def measured(self) -> list[float]:
        """Sums over the latest tests: the error, that of the rivals, the channel's power, and the expected error."""
        return [sum(each) for each in self._tests]

    def update(self, antennas: Sequence[Snapshots], time: float | None, window: int) -> list[Prediction]:
        """Take the slot that starts at the sample `time`, and return the channel over it at each antenna.

        `window` is the delay of the estimator's first tap, on a scale that all slots share.
        """
        self.tested, self._filtered = (0.0, 0.0), False
        if time is None:
            return self._unknown
        if window != self._window:
            self._move_window(window)
        level = tap_noise = 0.0
        for antenna, each in enumerate(antennas):
            taps = np.ascontiguousarray(each.taps, np.complex128)
            level += _place(taps, each.first, self._ring, self._next, antenna) / len(antennas)
            tap_noise += each.tap_noise / len(antennas)
        if not (is_usable(level) and math.isfinite(tap_noise)):
            return self._unknown
        periods, rest = divmod((time := round(time)) - self._time, self._period)
        if rest or not 0 < periods < 2 * self._grid.slots:
            self.reset()
        self._time, self._next, self._updates = time, (self._next + 1) % len(self._ring), self._updates + 1
        self._noise += (max(tap_noise, LEAST_NOISE * level) - self._noise) / min(self._updates, self._measured_slots)
        if self._grid.advance(periods) and self._statistics.fits:
            self._wiener.factor()
        if not self._filter():
            self._wiener.expect(0, self._length)
            return self._unknown
        while self._untested and self._untested[0].time + self._untested[0].stop <= time:
            self._test(self._untested.popleft())
        channels, span = self._wiener.channels(0, self._length)
        return self._predictions(channels, span.error)

    def predict(self, start: int, stop: int, rival: Sequence[TapChannel] = ()) -> list[Prediction]:
        """The channel between two samples, on the newest slot's clock. Later pilots will test it, and any `rival`."""
        if not self._filtered:
            self._wiener.expect(start, stop)
            return self._unknown
        channels, span = self._wiener.channels(start, stop)
        self._untested.append(_Untested(self._time, self._window, start, stop, channels, rival, span.error))
        # Twice the power is the error against an unrelated channel, which is the worst case.
        return self._predictions(channels, min(span.error * self._error_ratio, 2 * self._wiener.power))

    def learn(self) -> None:
        """Fit the statistics to the snapshots in memory. Call it every few slots, when no deadline is near."""
        if len(self._grid.ages) < 2 or self._may_rest():
            return
        stretch = (self._untested[-1].start, self._untested[-1].stop) if self._untested and self._filtered else None
        before = self._wiener.channels(*stretch)[0] if stretch else []
        self._statistics.learn(self._ring, self._oldest(), self._noise, (self._time - self._fit_time) / self._n)
        self._fit_time, self._settled = self._time, False
        self._filter()
        if stretch and self._statistics.settled:
            after, span = self._wiener.channels(*stretch)
            change, _ = self._comparison.error_and_power(before, after, span.probes, 0.0, 0)
            self._settled = change < _LITTLE_CHANGE * span.error * len(after)

    def _may_rest(self) -> bool:
        if not self._settled or self._time - self._fit_time > _LONGEST_REST:
            return False
        return self._filtered and _LEAST_MISFIT < self._wiener.strongest.misfit() < _MOST_MISFIT

    def _oldest(self) -> int:
        return (self._next - len(self._grid.ages)) % len(self._ring)

    def _filter(self) -> bool:
        """Give the filter the snapshots in memory, if there is one yet."""
        if self._statistics.fits:
            since = (self._time - self._fit_time) / self._n
            self._wiener.filter(self._ring, self._oldest(), self._statistics.rate, since)
            self._filtered = True
        return self._filtered

    def _predictions(self, channels: list[TapChannel], error: float) -> list[Prediction]:
        power, spread = self._wiener.power, self._statistics.spread
        return [Prediction(channel, power, error, spread, "recursive") for channel in channels]

    def _test(self, untested: _Untested) -> None:
        """Hold a prediction whose time is past against the channel as the pilots on both sides of it give it."""
        time, window, start, stop, predicted, rival, expected = untested
        age, moved = self._time - time, self._window - window
        seen, span = self._wiener.channels(start - age, stop - age)
        error, power = self._comparison.error_and_power(predicted, seen, span.probes, age / self._n, moved)
        rival_error = error
        if rival:
            rival_error, _ = self._comparison.error_and_power(rival, seen, span.probes, age / self._n, moved)
        own_error, (errors, rival_errors, powers, expected_errors) = span.error * len(seen), self._tests
        errors.append(error + own_error)
        rival_errors.append(rival_error + own_error)
        powers.append(power + own_error)
        expected_errors.append(expected * len(seen))
        self.tested = self.tested[0] + errors[-1], self.tested[1] + powers[-1]
        self._error_ratio = sum(errors) / (sum(expected_errors) + 1e-300)

    def _move_window(self, window: int) -> None:
        shift = np.eye(self._ring.shape[-1], k=window - self._window)
        self._ring, self._window = self._ring @ shift.T, window
        self._statistics.move_window(shift)
        self._wiener.move_window(shift)


@cache
def compile_kernels() -> None:
    """Run every kernel of the tracker once, so that no frame waits for one."""
    tracker = RecursiveTracker(8, np.array([0, 8]), 16, 32, 0.1, 1)
    for slot in range(1, 5):
        tracker.update([Snapshots(np.ones((2, 1), complex), 0, 1.0, 0.1)], 32 * slot, 0)
        tracker.learn()
        tracker.predict(16, 32)
