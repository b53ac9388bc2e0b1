"""The UE's receiver: sync → DAFT → hard decisions. It has no estimator and no equaliser."""

from contextlib import nullcontext

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.pulse import Baseband
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.phy.bursts import Decoded, sync_symbols
from transceiver.phy.config import PhyConfig, StageTimer


class DownlinkReceiver:
    """Receives a downlink that has sync symbols."""

    def __init__(self, config: PhyConfig, timer: StageTimer = nullcontext) -> None:
        self._config, self._timer, slot = config, timer, config.downlink
        reach = config.timing_reach, config.doppler_reach
        self._sync = DownlinkSync(config.waveform, slot.known_rows, slot.data_rows, *reach)

    def receive(self, baseband: Baseband, position: float, frame: int) -> Decoded | None:
        """The burst of `frame` near `position`, if the sync locks on it. Its error power is the sync symbols'."""
        known = sync_symbols(self._config, frame)
        with self._timer("UE: sync and DAFT"):
            burst = self._sync.receive(baseband, position, known)
        return burst and Decoded(burst.values, self._config.constellation.demodulate(burst.values), burst.error_power)

    def receive_aligned(self, symbols: Array, frame: int) -> Decoded:
        """The same with ideal timing, from samples (symbols, prefix + n). No error power is measured."""
        values = self._sync.receive_aligned(symbols, sync_symbols(self._config, frame))
        return Decoded(values, self._config.constellation.demodulate(values), 0.0)
