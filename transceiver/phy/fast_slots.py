"""A downlink slot from the fast solver: its sync and data symbols together, straight to samples, part by part."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.simd import LANES
from transceiver.dsp.precoding.precoders import MIN_FALLBACK_RIDGE
from transceiver.dsp.precoding.slp_admm import AdmmSolver
from transceiver.dsp.stacked import StackedChannel, without_unreached
from transceiver.phy.bursts import Precoded, PrecodingProblem
from transceiver.phy.config import PhyConfig
from transceiver.support.plugin_files import is_plugin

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

    @staticmethod
    def serves(config: PhyConfig) -> bool:
        """One scale serves all of QAM's symbols, so those cannot go straight from the solver to the air."""
        link = config.link
        return config.traits.symbol_level and link.solver == "fast" and not (config.qam or is_plugin(link.precoder))

    def precode(self, problem: PrecodingProblem, shifts: Mapping[int, int]) -> Precoded:
        """The first part, in `problem.samples`."""
        channel, symbols = without_unreached(self._waveform, problem.channel, problem.symbols)
        return self._through(0, problem, channel, symbols, shifts, fallback=False)

    def _through(
        self,
        part: int,
        problem: PrecodingProblem,
        channel: StackedChannel,
        symbols: Array,
        shifts: Mapping[int, int],
        fallback: bool,
    ) -> Precoded:
        """Solve one more part, for the `channel` and `symbols` of the users that can be reached."""
        rows, users, starts, samples = self._parts[part], problem.channel.users, problem.starts, problem.samples
        ridges = users * problem.ridge, users * problem.noise
        converged = self.solver.modulate(channel, symbols, starts, self._is_sync, ridges, rows, samples)
        if not all(converged.tolist()):
            linear, fallback = self._is_sync.copy(), True
            linear[rows.start : rows.stop] |= ~converged
            safer = ridges[0], max(ridges[1], MIN_FALLBACK_RIDGE)
            self.solver.modulate(channel, symbols, starts, linear, safer, rows, samples)
        burst = samples.reshape(len(samples), -1)
        if rows is self._parts[-1]:
            return Precoded(burst, fallback, shifts, problem)
        more = partial(self._through, part + 1, problem, channel, symbols, shifts, fallback)
        return Precoded(burst[:, : rows.stop * self._waveform.length], fallback, shifts, more=more)
