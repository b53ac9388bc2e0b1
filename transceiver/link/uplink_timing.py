"""The BS's first stage: finds the uplink in the radio's stream, and keeps its window on it."""

import time
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from transceiver.dsp.frontend.clipping import clipped_share
from transceiver.dsp.frontend.pulse import Baseband
from transceiver.dsp.sync.uplink import UplinkBurst, UplinkSync
from transceiver.link.control.messages import LAG
from transceiver.link.stream_reader import StreamReader, noise_before
from transceiver.metrics.records import Levels, Reception
from transceiver.phy.config import NOISE_SAMPLES, PhyConfig, StageTimer
from transceiver.phy.schedule import Slot
from transceiver.radio.base import Radio

# After this many missed uplinks in a row, and each multiple of it, a whole frame is searched.
_SEARCH_AFTER = 4
# The UE is told to move when its uplink is off by more than this many AFDM samples.
_TOLERATED = 128


class UplinkTiming:
    """Call `begin` first. A search outlasts the next beacon's time, so it calls `send_beacon` beforehand.

    Attributes:
        advance: how many radio samples early the UE is to transmit.
    """

    def __init__(
        self, config: PhyConfig, radio: Radio, send_beacon: Callable[[int], None], timer: StageTimer = nullcontext
    ) -> None:
        self._config, self._radio, self._send_beacon, self._timer = config, radio, send_beacon, timer
        slot = config.uplink
        self._sync = UplinkSync(config.waveform, config.pilot, slot.known_rows, slot.symbols, config.taps)
        # Compile now, so that no frame waits for it.
        self._sync.measure(Baseband(np.zeros(8, np.complex64), 0, config.oversampling, 0.0), 0.0, 0.0)
        self._offset, self._confirmed = 0.0, False
        self._move: tuple[int, int] | None = None
        self.advance = self._missed = 0

    def begin(self, ue_timestamps: bool) -> None:
        self._reader = StreamReader(self._config, self._radio)
        self._timestamps = ue_timestamps and self._radio.info.timestamps
        self._slack = self._config.slack(self._timestamps)
        self._ue_moves = not ue_timestamps

    def receive(self, frame: int, slot: Slot) -> Reception:
        """Wait for the slot's samples, and cut the burst out of them."""
        config, oversampling = self._config, self._config.oversampling
        if self._move and frame >= self._move[0]:
            self._offset, self._move = self._offset - self._move[1], None
        nominal, reach = config.radio_count(frame, slot.start), self._slack
        if searching := self._missed > 0 and self._missed % _SEARCH_AFTER == 0:
            # The uplink may be anywhere. This read runs past the downlink's time, so the frame is lost.
            reach = config.schedule.length // 2
            self._send_beacon(frame + 1)
        due = nominal + self._offset
        first, samples = self._reader.read(due, config.edge + NOISE_SAMPLES + reach, slot.length + reach)
        arrived_at = time.perf_counter()
        baseband = Baseband(samples, first, oversampling, config.centre)
        burst, noise, position = self._find(baseband, due, scan=reach > 0)
        if burst:
            self._follow(frame, position - nominal, burst.position - nominal)

        index = max(round(position) - first, 0)
        power = burst.power if burst else baseband.mean_power(position, 0, slot.length)
        levels = Levels(power - noise, noise, clipped_share(samples[index : index + slot.length * oversampling]))
        reception = Reception(None, levels=levels, samples=samples, baseband=baseband, arrived_at=arrived_at)
        if burst is None or searching:
            return reception
        # The offset is a round trip. Half of it has made the uplink late, and the other half will the downlink.
        gap = config.downlink.start - slot.start - self._offset / oversampling / 2 + burst.strongest
        return reception._replace(
            symbols=burst.symbols,
            time=burst.position / oversampling,
            gap=gap,
            strongest=burst.strongest,
            whole=burst.whole,
        )

    def _find(self, baseband: Baseband, position: float, scan: bool) -> tuple[UplinkBurst | None, float, float]:
        """The burst near `position` or, with `scan`, anywhere. Also the noise before it, and where it was sought."""
        burst, noise = self._measure(baseband, position)
        if scan:
            # After a slip, a sidelobe of the pilot can pass for the burst. Only a scan tells them apart.
            elsewhere = self._sync.scan(baseband)
            far = abs(elsewhere - position) > self._config.taps // 2 * self._config.oversampling
            if far and (moved := self._measure(baseband, elsewhere))[0]:
                (burst, noise), position = moved, elsewhere
        # A burst that lacks an end pilot is in a fade, or is off by whole symbols. Only timestamps rule that out.
        whole = bool(burst and burst.whole)
        self._confirmed |= whole and scan
        burst = burst if self._confirmed else None
        self._missed = 0 if burst and (whole or self._timestamps) else self._missed + 1
        return burst, noise, position

    def _measure(self, baseband: Baseband, position: float) -> tuple[UplinkBurst | None, float]:
        noise = noise_before(self._config, baseband, position)
        with self._timer("BS: uplink timing and filter"):
            return self._sync.measure(baseband, position, noise), noise

    def _follow(self, frame: int, sought: float, found: float) -> None:
        """Keep the window on the uplink, and have a UE without timestamps move the uplink back to its place."""
        self._offset = sought + 0.1 * (found - sought)
        if self._ue_moves and self._move is None and abs(self._offset) > _TOLERATED * self._config.oversampling:
            # It goes into the next tick, and the UE writes each uplink a frame ahead.
            self._move = frame + LAG + 2, round(self._offset)
            self.advance += self._move[1]
