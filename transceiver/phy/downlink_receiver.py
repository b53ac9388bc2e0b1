"""The UE's receiver: sync → DAFT → hard decisions. It has no estimator and no equaliser."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.sync.downlink import DownlinkSync, Lock, common_frequency
from transceiver.phy.bursts import Decoded, joined, sync_symbols
from transceiver.phy.config import PhyConfig, StageTimer
from transceiver.phy.schedule import SYNC_SYMBOLS


class DownlinkReceiver:
    """Receives a frame's downlink slots. Those that are too short to show their frequency share one."""

    def __init__(self, config: PhyConfig, timer: StageTimer = nullcontext) -> None:
        self._config, self._timer, slot = config, timer, config.downlink
        self._short = len(slot.known_rows) < SYNC_SYMBOLS
        reach = config.timing_reach, 0.0 if self._short else config.doppler_reach
        self._sync = DownlinkSync(config.waveform, slot.known_rows, slot.data_rows, *reach)
        self._starts = [each.start - slot.start for each in config.schedule.slots if each.kind == "downlink"]

    def receive(self, baseband: Baseband, position: float, frame: int) -> Decoded | None:
        """The slots of `frame`, whose first is near `position`, if the sync locks on any.

        The error power is the sync symbols'.
        """
        known = sync_symbols(self._config, frame)
        with self._timer("UE: sync and DAFT"):
            places = (position + start * baseband.spacing for start in self._starts)
            locks = [self._sync.lock(baseband, place, sync) for place, sync in zip(places, known, strict=True)]
            values = self._values(locks, lambda _, lock: self._sync.data_symbols(baseband, lock))
        return self._decided(values)

    def receive_aligned(self, slots: Sequence[Array], frame: int) -> Decoded | None:
        """The same with ideal timing, from each slot's samples (symbols, prefix + n). It always locks."""
        known, rows = sync_symbols(self._config, frame), self._config.downlink.data_rows
        locks = [self._sync.lock_aligned(symbols, sync) for symbols, sync in zip(slots, known, strict=True)]
        return self._decided(self._values(locks, lambda index, _: slots[index][rows]))

    def _values(
        self, locks: Sequence[Lock | None], data_symbols: Callable[[int, Lock], Array]
    ) -> list[tuple[Array, Lock] | None]:
        if self._short and any(locks):
            frequency = common_frequency(locks, self._config.cycle)
            locks = [lock and lock._replace(frequency=frequency) for lock in locks]
        return [lock and (self._sync.demodulate(data_symbols(at, lock), lock), lock) for at, lock in enumerate(locks)]

    def _decided(self, slots: list[tuple[Array, Lock] | None]) -> Decoded | None:
        decide = self._config.constellation.demodulate
        return joined(
            [each and Decoded(each[0], decide(each[0]), each[1].error_power, each[1].frequency) for each in slots]
        )
