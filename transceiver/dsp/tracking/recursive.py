"""The tracker with memory: a Wiener predictor over the last slots' snapshots, whose statistics it learns itself.

`update` and `predict` are on the deadline path, and only apply the filter. `learn` is the slow part, which builds it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.kernels.pinned import pinned
from transceiver.dsp.tracking import slot_memory
from transceiver.dsp.tracking.channel_statistics import ChannelStatistics, Learned
from transceiver.dsp.tracking.comparison import Comparison
from transceiver.dsp.tracking.prediction import NO_PREDICTION, Prediction, is_usable
from transceiver.dsp.tracking.slot_filter import SlotFilter, Stretch, probe_times
from transceiver.dsp.tracking.slot_grid import SlotGrid

# The memory holds up to this many snapshots from up to this many samples, but never fewer slots than this.
_SNAPSHOTS, _MEMORY_SAMPLES, _MIN_SLOTS = 48, 50_000, 3
# The measured error, and the noise, are means over the slots of this many samples, and over no fewer than this.
_MEASURED_SAMPLES, _MIN_MEASURED = 24_000, 6
# After a fit that moved a prediction by under this share of its error, the next waits for up to this many samples,
# while the snapshots' misfit stays within these limits.
_LITTLE_CHANGE, _LONGEST_REST, _LEAST_MISFIT, _MOST_MISFIT = 0.01, 50_000, 0.5, 1.1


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
        waiting: the most predictions that can wait for their test.

    Attributes:
        memory, wiener: what the kernels of `slot_memory` work on.
        is_full: whether it has a filter, and all its slots, evenly spaced. Those kernels can then take the next slot.
        tested: the error that the last `update` measured of earlier predictions, and the channel's power then.
        steady: each slot must be sampled as the one before it was.
    """

    steady = True

    def __init__(
        self,
        n: int,
        pilot_starts: Array,
        length: int,
        period: int,
        max_doppler: float,
        width: int,
        antennas: int = 1,
        waiting: int = 16,
    ) -> None:
        self._n, self._period, self._width, self._unknown = n, period, width, [NO_PREDICTION] * antennas
        slots = max(min(_SNAPSHOTS // len(pilot_starts), _MEMORY_SAMPLES // period), _MIN_SLOTS)
        reach = min(max_doppler, 0.5 * n / np.diff(pilot_starts).min(initial=period))
        self._grid = SlotGrid(slots, period / n, (pilot_starts + (n - 1) / 2) / n, reach)
        self.wiener, self._comparison = SlotFilter(self._grid, n, width, antennas), Comparison(width)
        self._statistics = ChannelStatistics(self._grid, n, width, antennas)
        # One row is spare, so that a slot that is no channel overwrites nothing.
        ring, tests = (slots + 1, len(pilot_starts), antennas, width), max(_MEASURED_SAMPLES // period, _MIN_MEASURED)
        self.memory = slot_memory.empty_memory(length, ring, waiting, tests)
        self._state, self._memory, self._modes = self.memory.state[0], pinned(self.memory), pinned(self.wiener.modes)
        self.reset()

    def reset(self) -> None:
        """Forget the channel."""
        self._grid.clear()
        self._statistics.reset()
        self.memory.state[["slots", "made", "done", "tests", "noise", "error_ratio"]] = 0, 0, 0, 0, 0.0, 1.0
        self.memory.tests[:] = 0
        self._has_filter = self._filtered = self._settled = self.is_full = False
        self.tested = 0.0, 0.0

    @property
    def measured(self) -> list[float]:
        """Sums over the latest tests: the error, that of the rivals, the channel's power, and the expected error."""
        return list(self.memory.tests.sum(axis=0))

    @property
    def spread(self) -> float:
        return self._statistics.spread

    def update(self, antennas: Sequence[Snapshots], time: float | None, window: int) -> list[Prediction]:
        """Take the slot that starts at the sample `time`, and return the channel over it at each antenna.

        `window` is the delay of the estimator's first tap, on a scale that all slots share.
        """
        self.tested, self._filtered, self.is_full = (0.0, 0.0), False, False
        if time is None:
            return self._unknown
        if window != self._state["window"]:
            self._move_window(window)
        memory, grid, wiener, level, tap_noise = self._memory, self._grid, self.wiener, 0.0, 0.0
        for antenna, each in enumerate(antennas):
            taps = np.ascontiguousarray(each.taps, np.complex128)
            level += slot_memory.place(memory, taps, each.first, antenna) / len(antennas)
            tap_noise += each.tap_noise / len(antennas)
        if not (is_usable(level) and math.isfinite(tap_noise)):
            return self._unknown
        periods, rest = divmod((time := round(time)) - int(self._state["time"]), self._period)
        if rest or not 0 < periods < 2 * grid.slots:
            self.reset()
        slot_memory.take_slot(memory, time, level, tap_noise)
        if grid.advance(periods) and self._has_filter:
            wiener.factor()
        if not self._has_filter:
            wiener.expect(0, self.memory.length)
            return self._unknown
        while (missing := slot_memory.missing_span(memory, wiener.spans, time)) != (0, 0):
            wiener.prepare(*missing)
        doppler, taps, error, self.tested = slot_memory.review(memory, self._modes, wiener.spans)
        self._filtered, self.is_full = True, grid.evenly_spaced and len(grid.ages) == grid.slots
        return self._predictions(doppler, taps, error)

    def predict(self, start: int, stop: int, rival: Sequence[TapChannel] = ()) -> list[Prediction]:
        """The channel between two samples, on the newest slot's clock. Later pilots will test it, and any `rival`."""
        if not self._filtered:
            self.wiener.expect(start, stop)
            return self._unknown
        index = self.wiener.prepare(start, stop)
        predicted = slot_memory.predict(self._memory, self._modes, self.wiener.spans, index)
        for antenna, channel in enumerate(rival):
            doppler, taps, _ = channel.window(0, self._width)
            kept = self.memory.predicted[self._newest_waiting, 1, antenna]
            slot_memory.at_probes(doppler, taps, start / self._n, stop / self._n, kept)
        return self._predictions(*predicted)

    def learn(self) -> None:
        """Fit the statistics to the snapshots in memory. Call it every few slots, when no deadline is near."""
        for _ in self.learn_in_steps():
            pass

    def learn_in_steps(self) -> Iterator[None]:
        """The same in two: the fit, and then the new filter. Slots can be taken in between, with the old one."""
        state, slots, ring = self._state, len(self._grid.ages), self.memory.ring
        if slots < 2 or self._may_rest():
            return
        time, window, noise = int(state["time"]), int(state["window"]), float(state["noise"])
        oldest, elapsed = (state["next"] - slots) % len(ring), float(time - state["fit_time"]) / self._n
        modes, powers, spectrum = self._statistics.learn(ring, oldest, noise, elapsed)
        yield
        if self._statistics.fits:  # else the channel has been forgotten meanwhile
            moved = int(state["window"]) - window
            self._adopt(
                Learned(np.eye(self._width, k=moved) @ modes if moved else modes, powers, spectrum), noise, time
            )

    def _adopt(self, learned: Learned, noise: float, time: int) -> None:
        """Make the filter from what was learned at the slot of that `time`."""
        state = self._state
        stretch: Stretch | None = None
        if state["made"] > state["done"] and self._filtered:
            newest = self.memory.waiting[self._newest_waiting]
            stretch = int(newest["start"]), int(newest["stop"])
        before = self.wiener.channels(*stretch)[0] if stretch else []
        self.wiener.set_modes(learned.modes, learned.powers, noise)
        self.wiener.set_spectrum(learned.spectrum)
        state["fit_time"], self.wiener.modes.state["rate"] = time, self._statistics.rate
        slot_memory.filter_snapshots(self._memory, self._modes, self.wiener.spans)
        self._has_filter, self._filtered, self._settled = True, True, False
        if stretch and self._statistics.settled:
            after, error = self.wiener.channels(*stretch)
            change, _ = self._comparison.error_and_power(before, after, probe_times(*stretch, self._n), 0.0, 0)
            self._settled = change < _LITTLE_CHANGE * error * len(after)

    @property
    def _newest_waiting(self) -> int:
        return int(self._state["made"] - 1) % len(self.memory.waiting)

    def _predictions(self, doppler: Array, taps: Array, error: float) -> list[Prediction]:
        """Each antenna's, from what `lines_of` returns."""
        power, spread = self.wiener.power, self._statistics.spread
        return [Prediction(TapChannel(doppler, own, 0), power, error, spread, "recursive") for own in taps]

    def _may_rest(self) -> bool:
        if not self._settled or self._state["time"] - self._state["fit_time"] > _LONGEST_REST:
            return False
        return self._filtered and _LEAST_MISFIT < self.wiener.strongest.misfit() < _MOST_MISFIT

    def _move_window(self, window: int) -> None:
        shift = np.eye(self._width, k=window - int(self._state["window"]))
        self.memory.ring[:], self._state["window"] = self.memory.ring @ shift.T, window
        self._statistics.move_window(shift)
        self.wiener.move_window(shift)


@cache
def compile_kernels() -> None:
    """Run every kernel of the tracker once, so that no frame waits for one."""
    tracker = RecursiveTracker(8, np.array([0, 8]), 16, 32, 0.1, 1)
    for slot in range(1, 5):
        tracker.update([Snapshots(np.ones((2, 1), complex), 0, 1.0, 0.1)], 32 * slot, 0)
        tracker.learn()
        tracker.predict(16, 32, rival=[NO_PREDICTION.channel])
