"""The UE's receiver: sync → DAFT → hard decisions. It has no estimator and no equaliser."""

from collections.abc import Sequence
from contextlib import nullcontext
from statistics import median

import numpy as np

from transceiver.dsp.arrays import Array, mean
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.dsp.sync.phase_fit import Lock
from transceiver.phy.bursts import Decoded, sync_symbols
from transceiver.phy.config import PhyConfig, StageTimer
from transceiver.phy.schedule import SYNC_SYMBOLS

UE_STAGE = "UE: sync and DAFT"


class DownlinkReceiver:
    """Receives a frame's downlink slots. Those that are too short to show their frequency share one."""

    def __init__(self, config: PhyConfig, timer: StageTimer = nullcontext) -> None:
        self._config, self._timer, slot = config, timer, config.downlink
        max_offset, period = (0.0, config.cycle) if len(slot.known_rows) < SYNC_SYMBOLS else (config.doppler_reach, 0)
        starts = [each.start - slot.start for each in config.schedule.of_kind("downlink")]
        self._sync = DownlinkSync(
            config.waveform, slot.known_rows, slot.data_rows, config.timing_reach, max_offset, starts, period
        )

    def receive(self, baseband: Baseband, position: float, frame: int) -> Decoded | None:
        """The slots of `frame`, whose first is near `position`, if the sync locks on any.

        The error power is the sync symbols'.
        """
        known = sync_symbols(self._config, frame)
        with self._timer(UE_STAGE):
            locks, values = self._sync.receive(baseband, position, known)
        return self._decided(locks, values)

    def receive_aligned(self, slots: Sequence[Array], frame: int) -> Decoded | None:
        """The same with ideal timing, from each slot's samples (symbols, prefix + n). It always locks."""
        return self._decided(*self._sync.receive_aligned(np.asarray(slots), sync_symbols(self._config, frame)))

    def _decided(self, locks: list[Lock], values: Array) -> Decoded | None:
        lost, error_powers, frequencies = [], [], []
        bits, rows = self._config.constellation.demodulate(values), len(values) // len(locks)
        for slot, lock in enumerate(locks):
            if lock.found:
                error_powers.append(lock.error_power)
                frequencies.append(lock.frequency)
            else:
                lost.append(slot)
                values[slot * rows : (slot + 1) * rows] = bits[slot * rows : (slot + 1) * rows] = 0
        return Decoded(values, bits, mean(error_powers), median(frequencies), tuple(lost)) if frequencies else None
