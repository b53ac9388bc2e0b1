"""The rays at one antenna: their fit to each uplink, and what is remembered of them from frame to frame."""

import math

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.pilots import MIN_PILOTS, SLOW_DOPPLER
from transceiver.dsp.tracking.filter_response import FilterResponse
from transceiver.dsp.tracking.path_fit import PathFit, PathFitter
from transceiver.dsp.tracking.path_model import DOPPLER, fast_line_taps
from transceiver.dsp.tracking.prediction import (
    LEAST_NOISE,
    NO_PREDICTION,
    Prediction,
    denormalise,
    is_usable,
)
from transceiver.dsp.tracking.ray_memory import RayMemory

# The share of the power that may be too fast for the diffuse model.
_NEGLIGIBLE = 0.01


class RayModel:
    """For snapshots at `times`, and predictions at those of the `horizon`. All count from `origin`, in N samples.

    `reach` is the Doppler that the pilots' rate leaves unambiguous. The other arguments are `Tracker`'s.
    """

    def __init__(
        self, n: int, origin: float, times: Array, horizon: Array, reach: float, max_doppler: float, max_width: int
    ) -> None:
        self._n, self._origin, self._times, self._horizon, self._reach = n, origin, times, horizon, reach
        self.memory, self._filters = RayMemory(float(horizon.mean()), 1 / n), FilterResponse()
        self._fitter = self._fast_fitter = None
        self._chosen: PathFit | None = None
        if len(times) >= MIN_PILOTS:
            self._fitter = PathFitter(times, reach, max_width)
            if max_doppler > SLOW_DOPPLER:
                self._fast_fitter = PathFitter(times, max_doppler, max_width, n)

    def fit(self, scaled: Array) -> PathFit:
        """To snapshots (width, pilots) whose noise has unit variance. It needs `MIN_PILOTS` of them."""
        assert self._fitter is not None
        if self._chosen:
            self.learn()
        return self._fitter.fit(*self._filters.removed_from(scaled), self.memory.expected_delays, self.memory.known)

    def predict(self, fit: PathFit, first: int, mean_power: float, noise: float, time: float | None) -> Prediction:
        """From a `fit` that has been chosen."""
        self._chosen = fit
        return self._from_rays(fit, self._filters.applied_to(fit), first, mean_power, noise, time)

    def learn(self) -> None:
        """From the fit that was chosen last. It is done before the next one, unless there has been time earlier."""
        fit, self._chosen = self._chosen, None
        if fit and self._fitter:
            self._fitter.learn(fit)
            if fit.resolved:
                self._filters.learn(fit)

    def predict_fast(self, snapshots: Snapshots, time: float | None) -> Prediction | None:
        """The prediction from fast rays. None if the taps' means describe the channel as well."""
        fast, fitter = snapshots.fast, self._fast_fitter
        if fast is None or fitter is None:
            return None
        pilot_energy = energy(fast.copies[0])
        mean_power = energy(fast.samples) / (len(self._times) * pilot_energy)
        if not is_usable(mean_power):
            return NO_PREDICTION
        noise = max(snapshots.noise_var / pilot_energy, LEAST_NOISE * mean_power)
        copies = np.ascontiguousarray(fast.copies * pilot_energy**-0.5, complex)
        samples = np.ascontiguousarray(fast.samples.T * (noise * pilot_energy) ** -0.5, complex)
        fit = fitter.fit_fast(samples, copies, fast.paths.doppler)
        aliased = abs(fit.paths[:, DOPPLER]) > self._reach
        if not fit.resolved and aliased @ fit.powers < _NEGLIGIBLE * sum(fit.powers):
            return None
        fitter.learn(fit)
        taps = fast_line_taps(fit.paths, fit.state, copies)
        return self._from_rays(fit, taps, snapshots.first, energy(taps) * noise, noise, time)

    def _from_rays(
        self, fit: PathFit, taps: Array, first: int, mean_power: float, noise: float, time: float | None
    ) -> Prediction:
        """`taps` are each ray's at the uplink's middle. Like the `fit`, they are in units of the root of `noise`."""
        covariance, scale = fit.covariance(), math.sqrt(noise)
        refined = None if time is None else self.memory.update(fit, covariance, time / self._n, scale)
        paths, covariance = refined or (fit.paths, covariance)
        error, doppler = noise * fit.expected_error(paths, covariance, self._horizon), paths[:, DOPPLER].copy()
        averaged = not len(fit.observed.copies)
        if not (denormalise(doppler, taps, scale, self._origin, averaged) and math.isfinite(error)):
            return NO_PREDICTION
        channel, spread = TapChannel(doppler, taps, first), (max(listed := doppler.tolist()) - min(listed)) / 2
        return Prediction(channel, mean_power, error, spread, "paths with history" if refined else "paths")
