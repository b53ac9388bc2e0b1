"""SBL: the kernel against Algorithm 1 in dense NumPy, on pilots that crossed the emulator's air."""

import numpy as np
from msgspec import Struct
from scipy.optimize import brentq
from scipy.special import digamma

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.estimation.dictionary import Dictionary
from transceiver.dsp.estimation.sbl import SblEstimator
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.dsp.pilots import zadoff_chu
from transceiver.emulator.air import Air
from transceiver.experiments.bench.timing import Stopwatch, Times
from transceiver.radio.tuning import tuning_of
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import ChannelSettings, RunSettings, Settings


class EstimatorTiming(Struct, frozen=True):
    """One estimator. `ratio` is its time over the kernel's."""

    per_pilot_us: Times
    nmse_db: float
    ratio: float


def _dense_sbl(phi: Array, gram: Array, y: Array, tolerance: float = 1e-2) -> Array:
    """The paper's Algorithm 1 with the Gram matrix given, and with the kernel's start, floor on ν and stop."""
    level = np.sqrt(energy(y) / len(y))
    y = y / level
    matched = phi.conj().T @ y
    alpha, beta, rate, half_shape = np.abs(matched) ** 2 / (3 * len(y) ** 2), 0.01, 0.0, 2.0
    for _ in range(100):
        sigma = np.linalg.inv(gram / beta + np.diag(1 / alpha))
        mu, spread = sigma @ matched / beta, sigma.diagonal().real
        moment, previous = np.abs(mu) ** 2 + spread, (alpha, beta)
        beta = (energy(y - phi @ mu) + beta * np.sum(1 - spread / alpha)) / len(y)
        alpha = 2 * moment / (1 + np.sqrt(1 + 2 * rate * moment))
        rate = (len(alpha) - 1 + half_shape) / (alpha.sum() / 2 + half_shape)
        target = max(rate - np.log(rate) - 1, 1e-6)
        if target < np.log(2) - digamma(2):
            half_shape = brentq(lambda x, target=target: np.log(x) - digamma(x) - target, 2, 1e7)
        else:
            half_shape = 2.0
        if (
            energy(alpha - previous[0]) <= tolerance**2 * energy(alpha)
            and abs(beta - previous[1]) <= 3 * tolerance * beta
        ):
            break
    return mu * level


def compare_estimators(seed: int, snr_db: float, pilots: int) -> dict[str, EstimatorTiming]:
    """At the paper's settings, with one pilot for each channel and a grid of 3 delays by 5 Dopplers."""
    settings = Settings(run=RunSettings(seed=seed), channel=ChannelSettings(snr=snr_db))
    config = phy_config(settings)
    waveform, tuning, pilot = config.waveform, tuning_of(settings), zadoff_chu(config.waveform.n, 1)
    air, shaper = Air(settings, tuning), Shaper(config.oversampling)
    ours, dictionary = SblEstimator(waveform, pilot, 2, 0.2), Dictionary(waveform, pilot, 2, 0.2, 5)
    phi = np.ascontiguousarray(dictionary.atoms.T)
    rotations = np.exp(2j * np.pi * np.outer(dictionary.doppler, np.arange(waveform.n)) / waveform.n)
    watches, errors = {"numba": Stopwatch(), "numpy": Stopwatch()}, {"numba": 0.0, "numpy": 0.0}
    ours.estimate(pilot)
    for frame in range(pilots):
        position = frame * config.frame_samples + 1000
        first, burst = shaper.shape(waveform.modulate(pilot), position, 0.0, gain=tuning.level)
        air.send("ue", first, burst)
        received = Baseband(air.receive("bs", first, len(burst) + 64), first, config.oversampling, 0.0)
        air.forget(position)
        y = waveform.demodulate(received.rows(position, [0], waveform.length)[0]) / air.receive_scale("bs")
        truth = air.true_gains(position + config.oversampling * waveform.prefix, config.oversampling, waveform.n)
        gains = {
            "numba": watches["numba"].time(ours.estimate, y).gain,
            "numpy": watches["numpy"].time(_dense_sbl, phi, dictionary.gram, y),
        }
        for name, gain in gains.items():
            errors[name] += energy((gain[:, None] * rotations).reshape(3, 5, -1).sum(axis=1) - truth) / energy(truth)
    return {
        name: EstimatorTiming(
            watch.times(), float(10 * np.log10(errors[name] / pilots)), watch.times().p50 / watches["numba"].times().p50
        )
        for name, watch in watches.items()
    }
