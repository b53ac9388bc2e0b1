"""Plug-ins with each signature that release 0.1.0 took. They check their arguments: a failed check ends the run."""

import numpy as np

import transceiver as tr


class Estimator:
    def __init__(self, waveform, pilot, max_delay, max_doppler, /):
        assert isinstance(waveform, tr.Waveform)
        assert pilot.shape == (waveform.n,)
        assert 2 <= max_delay <= waveform.prefix
        assert 0 < max_doppler < 1
        self.n, self.inner = waveform.n, tr.OmpEstimator(waveform, pilot, max_delay, max_doppler)

    def estimate(self, y, /):
        assert y.shape == (self.n,)
        return self.inner.estimate(y)


class EstimatorWithWrongSigns(Estimator):
    def estimate(self, y, /):
        paths = super().estimate(y)
        return tr.Paths(paths.gain * (-1.0) ** paths.delay, paths.delay, paths.doppler)


class OneSymbol:
    """Linear MMSE. It takes no `qam`, so for 16QAM the BS evens out its gains."""

    def __init__(self, waveform, order, /):
        assert order in (4, 16)
        self.waveform = waveform

    def precode(self, paths, symbols, noise_var, /):
        assert isinstance(paths, tr.Paths)
        assert symbols.shape == (self.waveform.n,)
        matrix = self.waveform.channel_matrix(paths)
        x = np.linalg.solve(matrix.conj().T @ matrix + noise_var * np.eye(len(symbols)), matrix.conj().T @ symbols)
        return x / np.sqrt(np.mean(np.abs(x) ** 2))


class WholeBurst:
    def __init__(self, waveform, order, /, *, qam=False):
        assert qam == (order == 16)
        self.n, self.inner = waveform.n, tr.SlpPrecoder(waveform, order, qam=qam)

    def precode(self, paths, symbols, noise_var, /, *, starts):
        assert isinstance(paths, tr.Paths)
        assert symbols.shape == (len(starts), self.n)
        return self.inner.precode(paths, symbols, noise_var, starts=starts)


class NeverConverges(WholeBurst):
    unconverged = 0

    def precode(self, paths, symbols, noise_var, /, *, starts):
        self.unconverged += len(symbols)
        return super().precode(paths, symbols, noise_var, starts=starts)
