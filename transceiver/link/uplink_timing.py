"""The base station's air time: when it sends beacons and bursts, and where it listens for the uplink."""

import time
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.clipping import clipped_share
from transceiver.dsp.frontend.pulse import Baseband
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.sync.beacon import Beacon
from transceiver.dsp.sync.uplink import UplinkBurst, UplinkSync
from transceiver.link.control.messages import Levels
from transceiver.link.control.session import LAG
from transceiver.link.receiver import Receiver, noise_before
from transceiver.link.transmitter import Transmitter
from transceiver.phy.config import QUIET, Plan
from transceiver.radio.base import Late, Radio

# After this many missed uplinks in a row, and each multiple of it, a whole frame is searched.
_SEARCH_AFTER = 4
# The UE is told to move when its uplink is off by more than this many AFDM samples.
_TOLERATED = 128


class Heard(NamedTuple):
    """One uplink slot.

    Attributes:
        uplink: the burst, if it was found.
        baseband: the samples around it.
        levels: measured where the burst was, or else where it was due.
        gap: AFDM samples from the start of `uplink.symbols` to that of the downlink's, as the UE cuts them.
        in_hand: `time.perf_counter()` when the last sample arrived.
    """

    uplink: UplinkBurst | None
    baseband: Baseband
    levels: Levels
    gap: float
    in_hand: float


class Cell:
    """Frame f begins at the transmit count f · frame_samples. Call `begin` first.

    Attributes:
        advance: how many radio samples early the UE is to transmit.
        missed: how many uplinks in a row were not found.
    """

    def __init__(self, plan: Plan, radio: Radio, correction: Correction | None) -> None:
        self._plan, self._radio = plan, radio
        self.transmitter = Transmitter(plan, radio, correction.pulse if correction else None)
        self._beacon = Beacon(plan.segment, 0)
        self._sync = UplinkSync(
            plan.waveform, plan.pilot, plan.pilot_rows, plan.settings.frame.uplink_symbols, plan.taps
        )
        # Compile now, so that no frame waits for it.
        self._sync.measure(Baseband(np.zeros(8, np.complex64), 0, plan.oversampling, 0.0), 0.0, 0.0)
        self._offset = 0.0
        self._move: tuple[int, int] | None = None
        self._beacon_sent, self._confirmed = -1, False
        self.advance = self.missed = 0

    def begin(self, ue_timestamps: bool) -> int:
        """Start listening, and return the first frame."""
        self._receiver = Receiver(self._plan, self._radio)
        self._timestamps = ue_timestamps and self._radio.info.timestamps
        self._slack = self._plan.slack(self._timestamps)
        self._ue_moves = not ue_timestamps
        return max(self._radio.earliest(), 0) // self._plan.frame_samples + 1

    def send_beacon(self, frame: int) -> None:
        """Send it, unless it has been sent or its time is past."""
        if frame > self._beacon_sent:
            self._beacon_sent = frame
            self.transmitter.send(
                self._beacon.samples(frame), self._count(frame, self._plan.beacon_start), self._plan.centre
            )

    def too_late(self, frame: int) -> bool:
        """Whether the frame's downlink can no longer be sent."""
        return self._radio.earliest() > self._count(frame, self._plan.downlink_start)

    def listen(self, frame: int) -> Heard:
        """Wait for the frame's uplink, and look for it."""
        plan = self._plan
        if self._move and frame >= self._move[0]:
            self._offset, self._move = self._offset - self._move[1], None
        nominal = self._count(frame, plan.uplink_start)
        reach = self._slack
        if self.missed and self.missed % _SEARCH_AFTER == 0:
            # The uplink may be anywhere. This read runs past the downlink's time, so the frame is lost.
            reach = plan.length // 2
            self.send_beacon(frame + 1)
        first, samples = self._receiver.read(
            nominal + self._offset, plan.edge + QUIET + reach, plan.uplink_length + reach
        )
        in_hand = time.perf_counter()
        baseband = Baseband(samples, first, plan.oversampling, plan.centre)
        position = nominal + self._offset
        uplink, noise = self._measure(baseband, position)
        if reach:
            # After a slip, a sidelobe of the pilot can pass for the burst. Only a scan tells them apart.
            elsewhere = self._sync.scan(baseband)
            if (
                abs(elsewhere - position) > plan.taps // 2 * plan.oversampling
                and (moved := self._measure(baseband, elsewhere))[0]
            ):
                (uplink, noise), position = moved, elsewhere
        # A burst that lacks an end pilot is in a fade, or is off by whole symbols. Only timestamps rule that out.
        whole = bool(uplink and uplink.whole)
        self._confirmed |= whole and reach > 0
        uplink = uplink if self._confirmed else None
        self.missed = 0 if uplink and (whole or self._timestamps) else self.missed + 1
        self._follow(frame, uplink, position - nominal)
        index = max(round(position) - first, 0)
        clipped = clipped_share(samples[index : index + plan.uplink_length * plan.oversampling])
        heard = uplink.power if uplink else baseband.mean_power(position, 0, plan.uplink_length)
        # The offset is a round trip. Half of it has made the uplink late, and the other half will the downlink.
        gap = (
            plan.downlink_start
            - plan.uplink_start
            - self._offset / plan.oversampling / 2
            + (uplink.strongest if uplink else 0)
        )
        return Heard(
            uplink if reach <= self._slack else None,
            baseband,
            Levels(heard - noise, noise, clipped),
            gap,
            in_hand,
        )

    def send_downlink(self, frame: int, samples: Array, delay: int) -> bool:
        """Send it `delay` AFDM samples after its place. False if that is too late."""
        position = self._count(frame, self._plan.downlink_start + delay)
        return self.transmitter.send(samples, position, self._plan.centre) is not None

    def dropped(self) -> list[int]:
        """The frames whose downlink the radio has found to be late since the last call."""
        plan = self._plan
        starts = (divmod(event.start, plan.frame_samples) for event in self._radio.events() if isinstance(event, Late))
        return [frame for frame, start in starts if start > plan.uplink_start * plan.oversampling]

    def _measure(self, baseband: Baseband, position: float) -> tuple[UplinkBurst | None, float]:
        noise = noise_before(self._plan, baseband, position)
        return self._sync.measure(baseband, position, noise), noise

    def _follow(self, frame: int, uplink: UplinkBurst | None, offset: float) -> None:
        """Keep the window on the uplink, and have a UE without timestamps move the uplink back to its place."""
        plan = self._plan
        if uplink is not None:
            self._offset = offset + 0.1 * (uplink.position - self._count(frame, plan.uplink_start) - offset)
            if self._ue_moves and self._move is None and abs(self._offset) > _TOLERATED * plan.oversampling:
                # It goes into the next tick, and the UE writes each uplink a frame ahead.
                self._move = frame + LAG + 2, round(self._offset)
                self.advance += self._move[1]

    def _count(self, frame: int, start: int) -> int:
        return frame * self._plan.frame_samples + start * self._plan.oversampling
