"""A precoder plug-in. Try it with:  afdm sweep --out mine --precoder examples/my_precoder.py:MyPrecoder,rslp"""

import numpy as np

import transceiver as tr


class MyPrecoder:
    """Regularised channel inversion, written with the dense matrix."""

    def __init__(self, waveform: tr.Waveform, order: int) -> None:
        self.waveform = waveform

    def precode(self, paths: tr.Paths, symbols: np.ndarray, noise_var: float) -> np.ndarray:
        """The subcarrier values (n,) to send for the points in `symbols` (n,), with an energy of at most n."""
        n, h = self.waveform.n, self.waveform.channel_matrix(paths)
        x = h.conj().T @ np.linalg.solve(h @ h.conj().T + noise_var * np.eye(n), symbols)
        return x * np.sqrt(n) / np.linalg.norm(x)
