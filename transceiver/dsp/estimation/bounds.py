"""Truncated channel knowledge, its squared error, and the lower bound on the error from one pilot."""

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import Paths, TapChannel, mean_over_symbol
from transceiver.dsp.pilots import delayed_copies
from transceiver.dsp.waveform.afdm import Waveform


def strongest(paths: Paths, count: int) -> Paths:
    """The paper's partial combination: only the `count` largest atoms of an estimate."""
    kept = np.argsort(-np.abs(paths.gain), kind="stable")[:count]
    return Paths(paths.gain[kept], paths.delay[kept], paths.doppler[kept])


def truncated(channel: TapChannel, n: int, reach: int) -> TapChannel:
    """The channel whose matrix keeps only the entries within k_v = `reach` of each path's peak.

    A fractional Doppler is a Fourier series of whole ones, each of which fills one diagonal. So this is
    again a channel, but only for the symbol at time 0.
    """
    offsets = np.arange(-min(reach, n // 2), min(reach, (n - 1) // 2) + 1)
    whole = np.rint(channel.doppler)[:, None] + offsets
    series = mean_over_symbol(channel.doppler[:, None] - whole, n)
    doppler, line = np.unique(whole.ravel(), return_inverse=True)
    taps = np.zeros((len(doppler), channel.taps.shape[1]), complex)
    np.add.at(taps, line, (series[:, :, None] * channel.taps[:, None]).reshape(len(line), -1))
    return TapChannel(doppler, taps, channel.first)


def squared_error(known: TapChannel, true: TapChannel, times: Array) -> tuple[float, float]:
    """The mean power of the taps' error, and of the true taps, over `times` in units of N samples.

    Over the N samples of one symbol these are ‖Ĥ − H‖²/N and ‖H‖²/N, since the DAFT is unitary.
    """
    taps = true.at(times)
    error = np.zeros((len(times), max(known.last, true.last) + 1), complex)
    error[:, true.first : true.last + 1] = taps
    error[:, known.first : known.last + 1] -= known.at(times)
    return energy(error) / len(times), energy(taps) / len(times)


def bayesian_bound(waveform: Waveform, pilot: Array, paths: Paths, variances: Array, noise_var: float) -> float:
    """The Bayesian Cramér-Rao bound on E‖Ĥ − H‖²/N from one pilot, for gains CN(0, `variances`).

    It is tr(G J⁻¹), with J = Φᴴ Φ / σ² + R⁻¹ and G the Gram matrix of the paths' own matrices. Φ has the
    true delays and Dopplers, so the bound holds for every estimator, in the mean over the gains.
    """
    phasors = np.exp(2j * np.pi * np.outer(paths.doppler, np.arange(waveform.n)) / waveform.n)
    atoms = delayed_copies(waveform, pilot, int(paths.delay.max()) + 1)[paths.delay] * phasors
    information = atoms.conj() @ atoms.T / noise_var + np.diag(1 / variances)
    overlap = phasors.conj() @ phasors.T * (paths.delay[:, None] == paths.delay) / waveform.n
    return float(np.trace(np.linalg.solve(information, overlap)).real)
