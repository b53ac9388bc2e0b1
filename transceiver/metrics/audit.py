"""OSQP solves a sample of the precoded symbols again, after the run, to score the x that was sent."""

import numpy as np

from transceiver.metrics.result import Audit
from transceiver.phy.config import Plan
from transceiver.phy.uplink_receiver import Problem

# Symbols at N = 64. OSQP's dense problem grows with N³, so there are fewer above that, and none above 1024.
_SYMBOLS = 100


class Auditor:
    """Keeps one symbol from each of a few frames, spread over the run."""

    def __init__(self, plan: Plan, wanted: bool = True) -> None:
        link, n = plan.settings.link, plan.waveform.n
        wanted &= link.solver == "fast" and link.precoder in ("rslp", "slp") and n <= 1024 and not plan.qam
        self._plan, self._room = plan, min(_SYMBOLS, max(2, _SYMBOLS * 64**2 // n**2)) * wanted
        self._every = max(plan.settings.run.frames // max(self._room, 1), 1)
        self._kept: list[Problem] = []
        self._seen = 0

    def offer(self, problem: Problem) -> None:
        """Perhaps keep one symbol of this burst."""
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

        waveform, order = self._plan.waveform, self._plan.constellation.order
        solver = OsqpSolver(waveform, order, tolerance=1e-7)
        losses = []
        for channel, symbols, ridge, starts, x in self._kept:
            best, _ = solver.solve(channel, symbols, ridge, starts)
            losses.append(loss_db(waveform, channel, symbols[0], order, ridge, starts[0], x[0], best[0]))
        return Audit(len(losses), float(np.percentile(losses, 95)))
