"""A downlink slot from the fast solver: its sync and data symbols together, straight to samples, part by part."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from transceiver.dsp.kernels.simd import LANES
from transceiver.dsp.precoding.precoders import MIN_FALLBACK_RIDGE
from transceiver.dsp.precoding.slp_admm import AdmmSolver
from transceiver.dsp.stacked import without_unreached
from transceiver.phy.bursts import Precoded, PrecodingProblem
from transceiver.phy.config import PhyConfig

# A part is solved while those before it are on the air. With so many samples a symbol, on all antennas, it may be this
# many times as long as they are together. A larger problem is solved one group of lanes at a time.
_GROWTH = (64, 5), (128, 2)


class FastSlots:
    """SLP for the PSK downlinks of `config`. Without `in_parts` each is made at once."""

    def __init__(self, config: PhyConfig, in_parts: bool) -> None:
        self._waveform, self.solver = config.waveform, AdmmSolver(config.waveform, config.constellation.order)
        symbols, size = config.downlink.symbols, config.antennas * config.waveform.n
        growth = next((growth for most, growth in _GROWTH if size <= most), 0)
        # SLP would rotate the sync symbols' phases, so they are precoded linearly.
        self._is_sync = np.isin(np.arange(symbols), config.downlink.known_rows)
        self._parts = [range(min(LANES, symbols) if in_parts else symbols)]
        while (done := self._parts[-1].stop) < symbols:
            self._parts.append(range(done, min(done + max(growth * done, LANES), symbols)))

    def precode(self, problem: PrecodingProblem, shifts: Mapping[int, int]) -> Precoded:
        """The first part, in `problem.samples`."""
        channel, symbols = without_unreached(self._waveform, problem.channel, problem.symbols)
        sync_ridge, samples = problem.channel.users * problem.noise, problem.samples
        ridges = problem.channel.users * problem.ridge, sync_ridge

        # It is handed itself. If it named itself, each slot's arrays would wait for the garbage collector.
        def through(again: Callable[..., Precoded], part: int, fallback: bool) -> Precoded:
            rows = self._parts[part]
            converged = self.solver.modulate(channel, symbols, problem.starts, self._is_sync, ridges, rows, samples)
            if not all(converged.tolist()):
                linear, fallback = self._is_sync.copy(), True
                linear[rows.start : rows.stop] |= ~converged
                safer = ridges[0], max(sync_ridge, MIN_FALLBACK_RIDGE)
                self.solver.modulate(channel, symbols, problem.starts, linear, safer, rows, samples)
            burst = samples.reshape(len(samples), -1)
            if rows is self._parts[-1]:
                return Precoded(burst, fallback, shifts, problem)
            so_far = burst[:, : rows.stop * self._waveform.length]
            return Precoded(so_far, fallback, shifts, more=partial(again, again, part + 1, fallback))

        return through(through, 0, False)
