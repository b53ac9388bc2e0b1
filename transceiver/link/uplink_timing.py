"""The BS's first stage: finds the uplink in the radio's stream, and keeps its window on it."""

import time
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.clipping import clipped_share
from transceiver.dsp.sync.uplink import UplinkBurst
from transceiver.link import steady_window
from transceiver.link.stream_reader import Silence, StreamReader, silence_before
from transceiver.link.timing_advance import TimingAdvance
from transceiver.metrics.records import Levels, Reception
from transceiver.phy.config import NOISE_SAMPLES, PhyConfig, StageTimer
from transceiver.phy.schedule import Slot
from transceiver.phy.sync import uplink_sync

# A whole frame is searched after this many bad uplinks in a row: at the start, and later.
_FIRST_SEARCH_AFTER, _SEARCH_AFTER = 4, 3
# A search that looks back has the samples kept from this many of the user's uplinks before it.
_KEPT_UPLINKS = 2


class SlotSamples(Struct):
    """An uplink's samples from the count `first` on, and when they came. It is `due` near its `nominal` count."""

    first: int
    samples: Array
    nominal: int
    due: float
    searching: bool
    arrived_at: float


class UplinkTiming:
    """One user's. Call `begin` first, and again whenever its UE has joined.

    A lone user's search reads past the downlink's time and the next beacon's, so it calls `send_beacon` beforehand.
    Among several users a search looks back instead, so that the others keep their downlink.

    Attributes:
        alignment: where the uplink is due. The loop must have it among its observers.
        window: where it is cut, if that is to be steady. See `steady_window`.
        is_locked: whether the last one was found, and the next need only be sought where it is due.
    """

    def __init__(self, config: PhyConfig, send_beacon: Callable[[int], None], timer: StageTimer = nullcontext) -> None:
        self._config, self._send_beacon, self._timer = config, send_beacon, timer
        self.sync = uplink_sync(config, config.uplink)
        self.window, self.is_locked = steady_window.new_window(), False
        # Compile now, so that no frame waits for it.
        steady_window.follow(self.window.copy(), 1, 0.0, 1.0)
        self.sync.measure(Baseband(np.zeros(8, np.complex64), 0, config.oversampling, 0.0), 0.0, 0.0)
        self.alignment, self._per_frame = TimingAdvance(config), config.schedule.pooled("uplink").count

    @property
    def advance(self) -> int:
        return self.alignment.advance

    def begin(self, reader: StreamReader, bs_timestamps: bool, ue_timestamps: bool) -> None:
        """All users share the `reader`."""
        self.reader, self._slack = reader, self._config.slack(ue_timestamps and bs_timestamps)
        self._confirmed, self._missed, self.is_locked, self.window[:] = False, 0, False, 0
        self.alignment.reset(aligns_ue=self._config.has_short_guards or not ue_timestamps)

    def receive(self, frame: int, slot: Slot, steady: bool) -> Reception:
        """See `UplinkSource`. Cycles are always steady."""
        return self.examine(frame, slot, self.read(frame, slot), steady)

    def read(self, frame: int, slot: Slot) -> SlotSamples:
        """The first half of `receive`."""
        config, reach = self._config, self._slack
        searching = bool(self._missed or self.reader.keepers) and self._must_search()
        self.alignment.begin_frame(frame)
        nominal = config.radio_count(frame, slot.start)
        due = nominal + self.alignment.offset
        if searching and config.users == 1:
            reach = config.uplink_period // 2
            if not config.cycle:
                self._send_beacon(frame + 1)
        read = self.reader.read(due, (config.edge + NOISE_SAMPLES) * slot.after_silence + reach, slot.length + reach)
        first, samples = self.reader.look_back() if searching and config.users > 1 else read
        return SlotSamples(first, samples, nominal, due, searching, time.perf_counter())

    def examine(self, frame: int, slot: Slot, read: SlotSamples, steady: bool) -> Reception:
        """The second half."""
        config, oversampling = self._config, self._config.oversampling
        first, samples, nominal, due, searching, arrived_at = astuple(read)
        baseband = Baseband(samples, first, oversampling, config.centre)
        burst, self.reader.silence, position = self._find(baseband, slot, due, scan=searching or self._slack > 0)
        noise, tone = self.reader.silence
        # Looking back finds an earlier uplink, which shows where this one is.
        turn = config.uplink_period * oversampling
        nominal += turn * round((position - due) / turn) * (searching and config.users > 1)
        slipped = burst is not None and self.alignment.follow(
            frame, position - nominal, burst.position - nominal, not self._missed
        )

        index = max(round(position) - first, 0)
        power = burst.power if burst else baseband.mean_power(position, 0, slot.length)
        clipped = (
            clipped_share(samples[..., index : index + slot.length * oversampling]) if self.reader.any_clipped else 0.0
        )
        levels = Levels(power - noise, noise, clipped, tone)
        if burst is None or searching:
            return Reception(
                None, slipped=slipped, levels=levels, samples=samples, baseband=baseband, arrived_at=arrived_at
            )
        start = (nominal if config.cycle else burst.position) / oversampling
        symbols, strongest, window = self._cut(
            baseband, burst, nominal - self.alignment.moved, steady or bool(config.cycle)
        )
        gap = self.gap(slot, strongest)
        return Reception(
            symbols, start, gap, strongest, window, burst.whole, slipped, levels, samples, baseband, arrived_at
        )

    def _must_search(self) -> bool:
        """Whether the uplink has been missed for so long that it may be anywhere."""
        period = _SEARCH_AFTER * self._per_frame if self._confirmed else _FIRST_SEARCH_AFTER
        searching = self._missed > 0 and self._missed % period == 0
        if self._config.users == 1:
            return searching
        # A search takes time, so there is none for a UE that is away or still settling.
        if self._missed and self.alignment.ue_is_sending and -self._missed % period <= _KEPT_UPLINKS:
            self.reader.keepers.add(self._config.user)
            return searching
        self.reader.keepers.discard(self._config.user)
        return False

    def gap(self, slot: Slot, strongest: int) -> float:
        """`Reception.gap`."""
        return self._config.downlink.start - slot.start + self.alignment.gap_change + strongest

    def _cut(self, baseband: Baseband, burst: UplinkBurst, origin: float, steady: bool) -> tuple[Array, int, int]:
        """`Reception`'s symbols, strongest tap and window. If `steady`, it is cut where the slots before it were."""
        taps, arrival = self._config.taps, (burst.position - origin) / baseband.spacing
        best = arrival - burst.strongest
        start, moved = steady_window.follow(self.window, self._config.uplink_period, best, float(taps))
        if not steady or abs(best - start) > taps / 2:
            return burst.symbols, burst.strongest, moved + round(best - start)
        shape, strongest = burst.symbols.shape, min(max(round(arrival - start), 0), taps - 1)
        return baseband.rows(origin, [start], shape[1] * shape[2]).reshape(shape), strongest, moved

    def _find(
        self, baseband: Baseband, slot: Slot, position: float, scan: bool
    ) -> tuple[UplinkBurst | None, Silence, float]:
        """The burst near `position` or, with `scan`, anywhere. Also the silence before it, and where it was sought."""
        burst, silence = self._measure(baseband, slot, position)
        if scan:
            # After a slip, a sidelobe of the pilot can pass for the burst. Only a scan tells them apart.
            elsewhere = self.sync.scan(baseband)
            far = abs(elsewhere - position) > self._config.taps // 2 * self._config.oversampling
            moved, its_silence = self._measure(baseband, slot, elsewhere) if far else (None, silence)
            # A few symbols off, most pilots still meet pilots, and the scan can choose that place in a fade.
            if moved and (moved.whole or not (burst and burst.whole)):
                burst, silence, position = moved, its_silence, elsewhere
        self._confirmed |= bool(burst and burst.whole and scan)
        burst = burst if self._confirmed else None
        # A silent end, or a signal where the silence should be, can mean that the burst is off by whole symbols.
        self._missed = 0 if burst and not burst.silent_end and silence.noise < 2 * burst.power else self._missed + 1
        self.is_locked = not (self._missed or self._slack)
        return burst, silence, position

    def _measure(self, baseband: Baseband, slot: Slot, position: float) -> tuple[UplinkBurst | None, Silence]:
        silence = silence_before(self._config, baseband, position) if slot.after_silence else self.reader.silence
        with self._timer("BS: uplink timing and filter"):
            return self.sync.measure(baseband, position, silence.noise), silence
