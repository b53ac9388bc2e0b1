"""OSQP solves a sample of the precoded symbols again, after the run, to score the x that was sent."""

import numpy as np

from transceiver.dsp.stacked import without_unreached
from transceiver.metrics.records import FrameRecord, Observer
from transceiver.metrics.result import Audit
from transceiver.phy.bursts import PrecodingProblem
from transceiver.phy.config import PhyConfig

# Symbols at N = 64 and one user. OSQP's dense problem grows with (users · N)³, so there are fewer above that, and none
# where users · N is above 1024.
_SYMBOLS = 100
# A long run begins by keeping one frame in so many, and not fewer, since it may be stopped early.
_SPARSEST_START = 8


class Auditor(Observer):
    """Keeps one symbol from each of a few frames, spread evenly over the run however long that is.

    `frames` is how many it expects.
    """

    def __init__(self, config: PhyConfig, frames: int = 0) -> None:
        size = config.users * config.waveform.n
        wanted = config.link.solver == "fast" and config.traits.symbol_level and size <= 1024 and not config.qam
        self._config, self._room = config, min(_SYMBOLS, max(2, _SYMBOLS * 64**2 // size**2)) * wanted
        self._kept: list[PrecodingProblem] = []
        self._seen, self._every = 0, min(max(frames // (3 * self._room // 2 + 1), 1), _SPARSEST_START)

    def on_frame(self, record: FrameRecord) -> None:
        # Each user's record has the same problem.
        problem = None if record.user else record.downlink.signals.problem
        if not (self._room and record.planned and problem):
            return
        if self._seen % self._every == 0:
            rows = self._config.downlink.data_rows
            self._kept.append(problem.only(rows[[self._seen // self._every % len(rows)]]))
            if len(self._kept) > 2 * self._room:
                self._kept, self._every = self._kept[::2], 2 * self._every
        self._seen += 1

    def run(self) -> Audit:
        """How far the kept symbols were from the optimum."""
        if not self._kept:
            return Audit()
        # Slow to import, so not before the first frame.
        from transceiver.dsp.precoding.slp_cost import loss_db
        from transceiver.dsp.precoding.slp_osqp import OsqpSolver

        waveform, order = self._config.waveform, self._config.constellation.order
        solver = OsqpSolver(waveform, order, tolerance=1e-7)
        losses = []
        for index in np.linspace(0, len(self._kept) - 1, min(self._room, len(self._kept))).astype(int):
            channel, symbols, noise_var, starts, samples, _ = self._kept[index]
            x = waveform.demodulate(samples)
            ridge = channel.users * noise_var
            channel, symbols = without_unreached(waveform, channel, symbols)
            best, _ = solver.solve(channel, symbols, ridge, starts)
            losses.append(loss_db(channel.matrix(waveform, starts[0]), symbols, order, ridge, x, best))
        return Audit(len(losses), float(np.percentile(losses, 95)))
