"""OSQP solves a sample of the precoded symbols again, after the run, to score the x that was sent."""

import numpy as np

from transceiver.metrics.records import FrameRecord, Observer
from transceiver.metrics.result import Audit
from transceiver.phy.bursts import PrecodingProblem
from transceiver.phy.config import PhyConfig

# Symbols at N = 64. OSQP's dense problem grows with N³, so there are fewer above that, and none above 1024.
_SYMBOLS = 100


class Auditor(Observer):
    """Keeps one symbol from each of a few frames, spread over a run of `frames`."""

    def __init__(self, config: PhyConfig, frames: int) -> None:
        n = config.waveform.n
        wanted = config.link.solver == "fast" and config.traits.symbol_level and n <= 1024 and not config.qam
        self._config, self._room = config, min(_SYMBOLS, max(2, _SYMBOLS * 64**2 // n**2)) * wanted
        self._every = max(frames // max(self._room, 1), 1)
        self._kept: list[PrecodingProblem] = []
        self._seen = 0

    def on_frame(self, record: FrameRecord) -> None:
        if not record.planned or (problem := record.downlink.signals.problem) is None:
            return
        if self._seen % self._every == 0 and len(self._kept) < self._room:
            row = [len(self._kept) % len(problem.x)]
            self._kept.append(
                problem._replace(symbols=problem.symbols[row], starts=problem.starts[row], x=problem.x[row])
            )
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
        for channel, symbols, ridge, starts, x in self._kept:
            best, _ = solver.solve(channel, symbols, ridge, starts)
            losses.append(loss_db(waveform, channel, symbols[0], order, ridge, starts[0], x[0], best[0]))
        return Audit(len(losses), float(np.percentile(losses, 95)))
