"""The base station's signal path.

pilots → estimator → tracker ┬→ channel at each uplink symbol → MMSE → uplink bits
                             └→ channel at each downlink symbol → calibration → precoder → IDAFT
"""

import math
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.equaliser import MmseEqualiser
from transceiver.dsp.estimation.dictionary import Estimator
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.modulation import inner_gain
from transceiver.dsp.precoding.precoders import LEAST_FALLBACK_RIDGE, LinearPrecoder, Precoder, at_full_power
from transceiver.dsp.tracking.tracker import NO_PREDICTION, Prediction, Tracker, trimmed
from transceiver.dsp.waveform.afdm import apply_channel
from transceiver.dsp.waveform.simd_daft import SimdDaft
from transceiver.phy.config import DOPPLER_STEP, Plan
from transceiver.phy.guard import Guard
from transceiver.phy.schemes import estimator_on_grid, make_precoder
from transceiver.support.plugin_files import PluginError

# Past this share of the channel's power, a prediction's error does more harm than the last estimate's age.
_HOPELESS = 0.25


class Estimate(NamedTuple):
    """What one frame's pilots tell. Time 0 is the first sample after the first uplink symbol's prefix."""

    prediction: Prediction
    noise_var: float


class Problem(NamedTuple):
    """The arguments of one call to the precoder, and its answer."""

    channel: TapChannel
    symbols: Array
    ridge: float
    starts: Array
    x: Array


class Precoded(NamedTuple):
    """One downlink burst.

    Attributes:
        samples: at the symbol rate.
        moved: how many taps later than in the uplink's window the precoder took the channel to be, if it ran.
        fallback: whether it is not what the settings ask for.
        problem: what the precoder solved, if it ran.
    """

    samples: Array
    moved: int
    fallback: bool
    problem: Problem | None


def _make_estimator(plan: Plan) -> Estimator:
    """The estimator that the settings name."""
    return estimator_on_grid(
        plan, plan.pilot, plan.taps - 1, plan.doppler_reach, DOPPLER_STEP, tolerance=0.05, max_iterations=20
    )


class Chain:
    """Arrays in, arrays out. It knows the channel only from the samples that it is given."""

    def __init__(self, plan: Plan, correction: Correction | None = None) -> None:
        self.plan, self._correction = plan, correction
        self.estimator, self.precoder = _make_estimator(plan), make_precoder(plan)
        self._estimator_guard, self._precoder_guard = Guard("estimator"), Guard("precoder")
        self._linear = LinearPrecoder(plan.waveform, qam=plan.qam)
        self._equaliser = MmseEqualiser(plan.waveform, unbiased=plan.qam)
        self._pilot_starts = plan.pilot_rows * plan.waveform.length
        self._daft = SimdDaft(plan.waveform)
        self._prepared: tuple[int, Array, Array] | None = None
        self._row_starts = np.arange(0.0, plan.downlink_length, plan.waveform.length)
        gap = plan.downlink_start - plan.uplink_start
        self.tracker = Tracker(
            plan.waveform.n,
            self._pilot_starts,
            (gap, gap + plan.downlink_length),
            plan.doppler_reach,
            plan.taps,
        )

    def estimate(self, symbols: Array, time: float | None = None) -> Estimate:
        """From the uplink's samples (symbols, prefix + n), which begin at `time` in AFDM samples."""
        pilots = self._daft.demodulate(symbols, self.plan.pilot_rows)
        with self._estimator_guard:
            snapshots = self.estimator.snapshots(pilots)
            prediction = self.tracker.predict(snapshots, time if self.plan.settings.link.history else None)
            if prediction.power:
                return Estimate(prediction, snapshots.noise_var)
        return Estimate(NO_PREDICTION, 0.0)

    def prepare(self, frame: int, bits: Array) -> None:
        """Do now, before the uplink is in, the part of `precode` that needs no channel."""
        self._prepared = frame, bits, self.plan.downlink_values(frame, bits)

    def precode(self, estimate: Estimate, frame: int, bits: Array, gap: float, noise_ratio: float) -> Precoded:
        """The downlink for `bits`, `gap` samples after the uplink. The UE has `noise_ratio` times our noise."""
        plan = self.plan
        prepared, self._prepared = self._prepared, None
        ready = prepared is not None and prepared[0] == frame and np.array_equal(prepared[1], bits)
        rows = prepared[2] if prepared and ready else plan.downlink_values(frame, bits)
        moved, problem, fallback = 0, None, False
        if self.precoder is not None:
            try:
                moved, problem, solved = self._precode_rows(self.precoder, rows, estimate, gap, noise_ratio)
                fallback = not solved or self._hopeless(estimate)
            except PluginError:
                raise
            except ValueError:
                # There is no channel to precode for. The plain symbols are the best that is left.
                fallback = True
        return Precoded(self._daft.modulate(rows).reshape(-1), moved, fallback, problem)

    def equalise(self, estimate: Estimate, symbols: Array) -> tuple[Array, float]:
        """The uplink's bits (data symbols, bits per symbol), and the error power against the nearest points."""
        plan, waveform = self.plan, self.plan.waveform
        values = self._daft.demodulate(symbols, plan.uplink_rows)
        starts = plan.uplink_rows * waveform.length
        if 0 < estimate.prediction.power < math.inf:
            channel, _ = self._trimmed(estimate.prediction.channel, starts, estimate.noise_var)
            values = self._equaliser.equalise(channel, values, estimate.noise_var, starts)
        bits = plan.constellation.demodulate(values)
        points = plan.constellation.modulate(bits)
        gain = np.vdot(points, values).real / points.size
        return bits, max(energy(values) / (points.size * gain**2 + 1e-30) - 1, 0.0)

    def _hopeless(self, estimate: Estimate) -> bool:
        prediction = estimate.prediction
        return self.plan.settings.link.predict and prediction.error > max(
            _HOPELESS * prediction.power, estimate.noise_var
        )

    def _precode_rows(
        self, precoder: Precoder, rows: Array, estimate: Estimate, gap: float, noise_ratio: float
    ) -> tuple[int, Problem, bool]:
        """Precode `rows` in place. Also say whether `precoder` itself did all of the data."""
        plan, link, prediction = self.plan, self.plan.settings.link, estimate.prediction
        noise = estimate.noise_var * noise_ratio
        if link.predict and not self._hopeless(estimate):
            # What the prediction gets wrong is noise to the UE as well.
            starts, noise = gap + self._row_starts, noise + prediction.error
        else:
            starts = np.full(len(rows), float(self._pilot_starts[-1]))
        channel = self._correction.apply(prediction.channel) if self._correction else prediction.channel
        channel, strongest = self._trimmed(channel, starts, noise)
        # Where the window lies in the prefix is free. In the middle, the tails that were cut off do least harm.
        width = min(channel.taps.shape[1], plan.waveform.prefix + 1, plan.waveform.n)
        cut = min(max(strongest - width // 2, 0), channel.taps.shape[1] - width)
        first = (min(plan.waveform.prefix + 1, plan.waveform.n) - width) // 2
        moved = first - channel.first - cut
        channel = TapChannel(channel.doppler, np.ascontiguousarray(channel.taps[:, cut : cut + width]), first)
        data, sync, ridge = plan.downlink_rows, plan.sync_rows, 0.0 if link.precoder == "slp" else noise
        symbols, known = rows[data], rows[sync]
        # SLP would turn the sync symbols' phases, so they are precoded linearly.
        precoded_sync = self._linear.precode(channel, known, noise, starts=starts[sync])
        x, solved = self._solve(precoder, channel, symbols, ridge, starts[data])
        if x is None:
            least = LEAST_FALLBACK_RIDGE * prediction.power
            x = self._linear.precode(channel, symbols, max(noise, least), starts=starts[data])
        rows[sync], rows[data] = precoded_sync, x
        if plan.qam:
            self._match_gains(channel, rows, symbols, starts, known)
        return moved, Problem(channel, symbols, ridge, starts[data], x), solved

    def _solve(
        self, precoder: Precoder, channel: TapChannel, symbols: Array, ridge: float, starts: Array
    ) -> tuple[Array | None, bool]:
        """x, or None if the precoder failed, and whether it converged on every symbol."""
        with self._precoder_guard:
            unconverged = getattr(precoder, "unconverged", 0)
            x = precoder.precode(channel, symbols, ridge, starts=starts)
            return x, getattr(precoder, "unconverged", 0) == unconverged
        return None, False

    def _match_gains(self, channel: TapChannel, rows: Array, symbols: Array, starts: Array, known: Array) -> None:
        """Scale the sync symbols to arrive as large as the data, since the UE takes its one gain from them."""
        plan = self.plan
        arrived = apply_channel(plan.waveform, channel, rows, starts)
        sync_gain = np.vdot(known, arrived[plan.sync_rows]).real / known.size
        data_gain = inner_gain(arrived[plan.downlink_rows], symbols)
        if sync_gain > 0 and data_gain > 0:
            rows[plan.sync_rows] *= data_gain / sync_gain
        rows[:] = at_full_power(rows, together=True)

    def _trimmed(self, channel: TapChannel, starts: Array, noise: float) -> tuple[TapChannel, int]:
        n = self.plan.waveform.n
        return trimmed(channel, float(starts[0]) / n, float(starts[-1]) / n, noise)
