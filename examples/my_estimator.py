"""An estimator plug-in. Try it with:  afdm loopback --estimator examples/my_estimator.py:MyEstimator"""

import numpy as np

import transceiver as tr


class MyEstimator:
    """Ridge regression on three Dopplers for each delay."""

    def __init__(self, waveform: tr.Waveform, pilot: np.ndarray, max_delay: int, max_doppler: float) -> None:
        grid = [(delay, max_doppler * side) for delay in range(max_delay + 1) for side in (-1, 0, 1)]
        self.delay, self.doppler = np.array(grid).T
        atoms = np.array([waveform.channel_matrix(tr.Paths(1, *point)) @ pilot for point in grid]).T
        self.fit = np.linalg.solve(atoms.conj().T @ atoms + 0.1 * np.eye(len(grid)), atoms.conj().T)

    def estimate(self, y: np.ndarray) -> tr.Paths:
        """Estimate the paths from one demodulated pilot y (n,)."""
        return tr.Paths(self.fit @ y, self.delay, self.doppler)
