"""The tracker of a frame with one long uplink, whose pilots are enough to predict from by themselves.

That fit is all there is when each frame has a new channel. On slow fading that runs on, the recursive tracker does far
better. It is tried now and then, and used for as long as later pilots show that its predictions are the better ones.
"""

from collections.abc import Sequence

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.tracking.comparison import Comparison
from transceiver.dsp.tracking.prediction import NO_PREDICTION, Prediction
from transceiver.dsp.tracking.recursive import RecursiveTracker, compile_kernels
from transceiver.dsp.tracking.tracker import Tracker

# The recursive tracker gets the means of this many runs of pilots, and a Doppler turns one by at most this many cycles.
_RUNS, _MAX_TURN = 8, 0.1
# It is given this many frames to show its worth. If it does not, it rests for this many, since it costs time.
_TRIAL_FRAMES, _REST_FRAMES = 12, 150
# Its measured error must be under these shares of the fit's, and of the channel's power.
_BETTER, _USEFUL = 0.7, 0.3
# And under this many times what the fit expects of itself. Unrelated frames can pass the other tests by chance.
_MOST_OVER_FIT = 30
# The rays of this many frames in a row show that the channel runs on.
_RUNNING_AFTER = 3


class LongFrameTracker:
    """It has the methods and `tested` of `RecursiveTracker`. `burst` fits one uplink, and remembers its rays.

    Attributes:
        steady: whether the next uplink should be sampled as this one was, so that the two can be compared.
    """

    def __init__(self, burst: Tracker, n: int, pilot_starts: Array, period: int, width: int, antennas: int = 1) -> None:
        self._burst, self._n, self._period, self._comparison = burst, n, period, Comparison(width)
        self._first_pilot = float(pilot_starts[0]) + (n - 1) / 2
        self._run = max(len(pilot_starts) // _RUNS, 1)
        self._max_doppler = _MAX_TURN * n * len(pilot_starts) / (self._run * (np.ptp(pilot_starts) + n))
        self._memory = RecursiveTracker(
            n, self._means(pilot_starts), int(pilot_starts[-1]) + n, period, self._max_doppler, width, antennas
        )
        self._fit = self._used = [NO_PREDICTION]
        self._time, self._frame, self._window = 0.0, 0, 0
        self._trial = self._resting = self._running = 0
        self.steady, self.tested, self._planned = False, (0.0, 0.0), True
        compile_kernels()

    def update(self, antennas: Sequence[Snapshots], time: float | None, window: int) -> list[Prediction]:
        """Take the uplink that starts at the sample `time`, and return the channel over it. None keeps no memory."""
        self._fit, self.tested = self._burst.predict(antennas, time), (0.0, 0.0)
        if time is None:
            return self._fit
        frames = round((time - self._time) / self._period)
        self._time, self._frame, self._planned = time, self._frame + frames, False
        if self.steady:
            self._compare(antennas, frames, window)
        self._window, self._used = window, [NO_PREDICTION]
        return self._fit

    def predict(self, start: int, stop: int) -> list[Prediction]:
        self._used = self._fit
        if self._trial:
            remembered = self._memory.predict(start, stop, rival=[each.channel for each in self._fit])
            plausible = remembered[0].power and remembered[0].error < _MOST_OVER_FIT * _strongest(self._fit).error
            self._used = remembered if self._memory_is_better and plausible else self._fit
        return self._used

    def learn(self) -> None:
        self._burst.learn()
        if self._trial:
            self._memory.learn()
        if not self._planned:
            self._plan(_strongest(self._fit))

    def _compare(self, antennas: Sequence[Snapshots], frames: int, window: int) -> None:
        """Test the prediction of so many `frames` ago, and give the recursive tracker this uplink if it is on trial."""
        used = _strongest(self._used)
        if frames == 1 and used.power and used.model != "recursive":
            self.tested = self._test(window - self._window)
        if self._trial:
            means = [
                each._replace(taps=self._means(each.taps), tap_noise=each.tap_noise / self._run) for each in antennas
            ]
            self._memory.update(means, self._frame * self._period, window)
            self.tested = self._memory.tested if used.model == "recursive" else self.tested

    @property
    def _memory_is_better(self) -> bool:
        error, rival_error, channel_power, _ = self._memory.measured
        return 0 < error < min(_BETTER * rival_error, _USEFUL * channel_power)

    def _plan(self, fit: Prediction) -> None:
        """Whether the recursive tracker gets the next uplink."""
        self._running = self._running + 1 if fit.model == "paths with history" else 0
        self._resting = max(self._resting - 1, 0)
        if self._trial:
            self._trial = _TRIAL_FRAMES if self._memory_is_better else self._trial - 1
            self._resting = 0 if self._trial else _REST_FRAMES
        elif not self._resting and fit.model == "diffuse" and fit.spread < self._max_doppler:
            self._memory.reset()
            self._trial = 2 * _TRIAL_FRAMES
        self.steady, self._planned = bool(self._trial) or self._running >= _RUNNING_AFTER, True

    def _means(self, rows: Array) -> Array:
        """Of each run of pilots. The earliest pilots are left out if they make no whole run."""
        return rows[len(rows) % self._run :].reshape(-1, self._run, *rows.shape[1:]).mean(axis=1)

    def _test(self, window_moved: int) -> tuple[float, float]:
        """The last frame's prediction against this frame's fit, at the first pilot after that frame's downlink."""
        before, now = ([each.channel for each in predictions] for predictions in (self._used, self._fit))
        time = self._first_pilot / self._n
        return self._comparison.error_and_power(before, now, (time, time), self._period / self._n, window_moved)


def _strongest(predictions: Sequence[Prediction]) -> Prediction:
    return max(predictions, key=lambda each: each.power)
