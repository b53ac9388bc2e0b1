"""The UE: follows the beacon, sends pilots and data, and makes hard decisions on the downlink."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.clipping import clipped_share
from transceiver.dsp.frontend.pulse import Baseband
from transceiver.dsp.sync.beacon import Beacon
from transceiver.dsp.sync.clock import RemoteClock
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.link.beacon_search import Found, Searcher
from transceiver.link.control.messages import Burst, Levels, Report, Sounding, Start
from transceiver.link.payload import score, unload
from transceiver.link.receiver import Receiver, noise_before
from transceiver.link.transmitter import Transmitter
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import QUIET, Plan
from transceiver.radio.base import Late, Radio
from transceiver.traffic.endpoint import Endpoint

# Beacons to average before the first uplink.
_SETTLE = 8
# After this many missed beacons in a row, and each multiple of it, a whole frame is searched.
_SEARCH_AFTER = 4
_GIVE_UP_AFTER = 32
_EXPLAIN_AFTER, _EXPLAIN_EVERY = 8, 32
_MOST_FRAMES_BEHIND = 8
# How far a beacon's number may be from the frame that the radio's count gives.
_EXPECTED_WITHIN = 2


class UserEquipment:
    """The UE's signal path. Call `begin`, and then `step` for ever. With an `endpoint` it carries real data.

    Attributes:
        frame: the frame that `step` handles next. Until a beacon is found it is a guess.
        advance: how many radio samples early to transmit.
        values: what it decided on in the latest frame, if it locked.
    """

    def __init__(self, plan: Plan, radio: Radio, endpoint: Endpoint | None = None) -> None:
        self._plan, self._radio, self.endpoint = plan, radio, endpoint
        self.values: Array | None = None
        self._beacon = Beacon(plan.segment, plan.taps // 2 + 4)
        self._searcher = Searcher(plan, self._beacon)
        self._sync = DownlinkSync(
            plan.waveform, plan.sync_rows, plan.downlink_rows, plan.taps // 2 + 4, plan.doppler_reach
        )
        self._transmitter = Transmitter(plan, radio)
        self._clock: RemoteClock | None = None
        self._trouble: Diagnosis | None = None
        self._bursts: dict[int, int | None] = {}
        self._misses = self.advance = 0
        self._knows_the_frame = radio.info.lockstep
        self._doubted: int | None = None

    def begin(self, start: Start) -> None:
        """Take note that the BS sends the beacon of `start.frame` about now."""
        self._receiver = Receiver(self._plan, self._radio)
        self.frame, self._start = start.frame, start
        self._anchor = start.frame, float(self._receiver.read_to)
        self._slack = self._plan.slack(start.timestamps and self._radio.info.timestamps)

    def step(self) -> Report:
        """Handle one frame."""
        clock, self.values = self._clock, None
        if clock is None or (self._misses and self._misses % _SEARCH_AFTER == 0):
            return self._search()
        if self._frame_at(self._radio.now()) > self.frame + _MOST_FRAMES_BEHIND:
            self.frame = self._frame_at(self._radio.now()) + 1
        frame, self.frame = self.frame, self.frame + 1
        heard, beacon, clipped = self._hear_beacon(clock, frame)
        self._send_uplink(clock, frame + 1)
        burst, sounding, noise = self._hear_downlink(clock, frame)
        self._transmitter.meter()
        levels = Levels(self._beacon.signal_power(beacon, clock.position(frame), noise), noise, clipped)
        return Report(
            frame,
            beacon=heard,
            uplink_late=self._was_late(frame),
            levels=levels,
            downlink=burst,
            transmit=self._transmitter.summary(),
            sounding=sounding,
            udp=self.endpoint.bridge.counts if self.endpoint and self.endpoint.bridge else None,
        )

    def _hear_beacon(self, clock: RemoteClock, frame: int) -> tuple[bool, Baseband, float]:
        plan, position = self._plan, clock.position(frame)
        first, samples = self._receiver.read(position, self._slack, plan.beacon_length + self._slack)
        baseband = Baseband(samples, first, plan.oversampling, clock.frequency, clock.stretch)
        fix = self._beacon.measure(baseband, position, frame)
        if fix is not None:
            clock.update(frame, fix)
        elif (
            self._slack
            and (found := self._searcher.find(first, samples, frame, clock.frequency, 0))
            and found.frame == frame
        ):
            fix = found.fix
            clock.jump(frame, fix)
        self._misses = 0 if fix else self._misses + 1
        if fix:
            self._anchor = frame, fix.position
        index = max(round(clock.position(frame)) - first, 0)
        return (
            fix is not None,
            baseband,
            clipped_share(samples[index : index + plan.beacon_length * plan.oversampling]),
        )

    def _send_uplink(self, clock: RemoteClock, frame: int) -> None:
        """Send it on the BS's clock and carrier: one crystal is off by the same amount in both directions."""
        if clock.beacons >= _SETTLE and frame not in self._bursts:
            bits = self.endpoint.bits(frame) if self.endpoint else None
            samples = self._plan.uplink_samples(frame, self._start.sounding, bits)
            position = self._position(clock, frame, self._plan.uplink_start) - self.advance
            self._bursts[frame] = self._transmitter.send(samples, position, clock.frequency, clock.stretch)

    def _hear_downlink(self, clock: RemoteClock, frame: int) -> tuple[Burst | None, Sounding | None, float]:
        plan, position = self._plan, self._position(clock, frame, self._plan.downlink_start)
        first, samples = self._receiver.read(position, plan.edge + QUIET, plan.downlink_length)
        baseband = Baseband(samples, first, plan.oversampling, clock.frequency, clock.stretch)
        noise = noise_before(plan, baseband, position)
        raw = (
            Sounding(samples.tobytes(), position - first, clock.frequency, clock.stretch)
            if self._start.return_samples
            else None
        )
        downlink = None if plan.conventional else self._sync.receive(baseband, position, plan.sync_symbols(frame))
        if downlink is None:
            return None, raw, noise
        bits, self.values = plan.constellation.demodulate(downlink.values), downlink.values
        if self.endpoint:
            return unload(self.endpoint, frame, bits, downlink.error_power), raw, noise
        return score(bits, plan.payload("downlink", frame), downlink.error_power), raw, noise

    def _search(self) -> Report:
        """Look through a whole frame: at every frequency, or only at the clock's if there is one."""
        plan, clock = self._plan, self._clock
        if clock is not None:
            self._send_uplink(clock, self.frame + 1)
        start = max(self._receiver.read_to, self._radio.now())
        first, samples = self._receiver.read(start, 0, plan.length + plan.beacon_length + plan.edge)
        guess, reported = self._frame_at(first), self.frame
        span = (plan.centre, plan.max_offset) if clock is None else (clock.frequency, 0.0)
        found = self._searcher.find(first, samples, guess, *span)
        self._misses += 1
        if found is not None and self._believes(found):
            self._anchor, self._misses, self._trouble = (found.frame, found.fix.position), 0, None
            self._knows_the_frame |= self._radio.info.timestamps
            if clock is None:
                # One crystal drives carrier and clock, so the frequency tells how fast the frames will drift.
                stretch = (
                    1
                    - (found.frequency - plan.centre) * plan.rate_hz * plan.oversampling / plan.settings.radio.frequency
                )
                clock = RemoteClock(found.frame, found.fix.position, found.frequency, plan.frame_samples, stretch)
            clock.jump(found.frame, found.fix)
        elif clock is not None and (self._misses >= _GIVE_UP_AFTER or clock.beacons < _SETTLE):
            clock = None
        elif clock is None and self._misses % _EXPLAIN_EVERY == _EXPLAIN_AFTER:
            self._trouble = self._searcher.explain(samples)
        self._clock = clock
        self.frame = self._frame_at(max(self._receiver.read_to, self._radio.now()) + plan.edge * plan.oversampling) + 1
        if clock is not None:
            self._send_uplink(clock, self.frame)
        return Report(max(reported, guess), trouble=self._trouble)

    def _believes(self, found: Found) -> bool:
        """An unexpected number must be heard twice. It may be misread, or left over from an earlier session."""
        surprise, before = found.frame - self._frame_at(round(found.fix.position)), self._doubted
        confirmed = before is not None and abs(surprise - before) <= 1
        believed = confirmed or not self._knows_the_frame or abs(surprise) <= _EXPECTED_WITHIN
        self._doubted = None if believed else surprise
        return believed

    def _was_late(self, frame: int) -> bool:
        """Whether this frame's uplink missed its time. The radio has said so by now, if it did."""
        dropped = {event.start for event in self._radio.events() if isinstance(event, Late)}
        bursts = {number: None if start in dropped else start for number, start in self._bursts.items()}
        self._bursts = {number: start for number, start in bursts.items() if number > frame}
        return bursts.get(frame, 0) is None

    def _position(self, clock: RemoteClock, frame: int, start: int) -> float:
        return clock.position(frame) + (start - self._plan.beacon_start) * self._plan.oversampling * clock.stretch

    def _frame_at(self, count: int) -> int:
        """The frame whose beacon came last before this receive count."""
        frame, position = self._anchor
        return frame + int(np.floor((count - position) / self._plan.frame_samples))
