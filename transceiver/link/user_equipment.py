"""The UE: follows the beacon, sends pilots and data, and makes hard decisions on the downlink."""

import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.clipping import clipped_share
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.dsp.mapping import count_errors
from transceiver.dsp.sync.beacon import Beacon, RemoteClock
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.link.beacon_search import BeaconSearch, FoundBeacon
from transceiver.link.control.messages import Start, Tick
from transceiver.link.payload import Payload
from transceiver.link.steady_clock import FrameTiming, SteadyClock
from transceiver.link.stream_reader import Silence, StreamReader, downlink_silence, silence_before
from transceiver.link.transmitter import Transmitter
from transceiver.metrics.records import FrameRecord, Levels, ReturnedSamples, SlotRecord, UeReport
from transceiver.metrics.result import Diagnosis
from transceiver.phy.bursts import uplink_samples, uplink_sounding
from transceiver.phy.config import NOISE_SAMPLES, PhyConfig, StageTimer
from transceiver.phy.downlink_receiver import DownlinkReceiver
from transceiver.phy.sync import beacon_finder
from transceiver.radio.base import Late, Radio

# Beacons to average before the first uplink.
_SETTLE = 8
# After this many missed beacons in a row, and each multiple of it, a whole frame is searched.
_SEARCH_AFTER = 4
_GIVE_UP_AFTER = 32
_EXPLAIN_AFTER, _EXPLAIN_EVERY = 8, 32
_MAX_FRAMES_BEHIND = 8
# How far a beacon's number may be from the frame that the radio's count gives.
_EXPECTED_WITHIN = 2


class UserEquipment:
    """Call `begin`, and then `step` for each frame.

    `foresee` is told before each downlink how far the next beacon will be read. See `ReadAhead`.

    Attributes:
        frame: the frame that `step` handles next. Until a beacon is found it is a guess.
        tick: the BS's latest orders.
    """

    def __init__(
        self,
        config: PhyConfig,
        radio: Radio,
        payload: Payload,
        timer: StageTimer = nullcontext,
        foresee: Callable[[int], None] | None = None,
    ) -> None:
        self._config, self._radio, self.payload, self._timer = config, radio, payload, timer
        self._foresee = foresee
        self._beacon = beacon_finder(config)
        self._search = BeaconSearch(config, self._beacon)
        self._receivers = [] if config.traits.conventional else [DownlinkReceiver(config, timer)]
        self._transmitter = Transmitter(config, radio)
        self._uplinks, self._pooled_uplink = config.schedule.of_kind("uplink"), config.schedule.pooled("uplink")
        self._clock: SteadyClock | None = None
        self._trouble: Diagnosis | None = None
        self._bursts: dict[int, list[int | None]] = {}
        self.tick, self._misses = Tick(0, advance=0), 0
        self._knows_the_frame = radio.info.lockstep
        self._unconfirmed: int | None = None

    def begin(self, start: Start) -> None:
        """Take note that the BS sends the beacon of `start.frame` about now."""
        if self._receivers and start.waveforms:
            configs = map(self._config.with_waveform, start.waveforms)
            self._receivers = [DownlinkReceiver(config, self._timer) for config in configs]
        self._reader = StreamReader(self._config, self._radio)
        self.frame, self._start = start.frame, start
        self._anchor = start.frame, float(self._reader.read_to)
        self._slack = self._config.slack(start.timestamps and self._radio.info.timestamps)

    def step(self) -> tuple[UeReport, FrameRecord]:
        """Handle one frame. Return its report for the BS, and its record for this end's observers."""
        clock = self._clock
        if clock is None or (self._misses and self._misses % _SEARCH_AFTER == 0):
            report, samples = self._acquire()
            record = FrameRecord(report.frame, self._config.schedule, self.tick.counting)
            record.downlink.signals.samples = samples
        else:
            if self._frame_at(self._radio.now()) > self.frame + _MAX_FRAMES_BEHIND:
                self.frame = self._frame_at(self._radio.now()) + 1
            record = FrameRecord(self.frame, self._config.schedule, self.tick.counting)
            self.frame += 1
            report = self._track(clock, record)
        record.join(report)
        return report, record

    def _track(self, clock: SteadyClock, record: FrameRecord) -> UeReport:
        frame = record.frame
        found, beacon, clipped = self._receive_beacon(clock.remote, frame)
        timing = clock.of(frame)
        self._send_uplink(clock, frame + 1)
        returned, (noise, tone) = self._receive_downlink(clock, timing, record.downlink)
        if record.downlink.signals.decoded and self._start.steady:
            # A downlink in its place shows that the beacon has only faded.
            self._misses = 0
        self._transmitter.meter()
        return UeReport(
            frame,
            beacon=found,
            uplink_late=self._was_late(frame),
            levels=Levels(self._beacon.signal_power(beacon, clock.remote.position(frame), noise), noise, clipped, tone),
            downlink=record.downlink.counts,
            transmit=self._transmitter.summary(),
            sounding=returned,
            udp=self.payload.datagrams,
            beacon_offset=clock.remote.frequency - timing.frequency,
        )

    def _receive_beacon(self, clock: RemoteClock, frame: int) -> tuple[bool, Baseband, float]:
        """Whether it was found, its samples, and the share of those that were clipped."""
        config, position, length = self._config, clock.position(frame), self._config.schedule.beacon_length
        first, samples = self._reader.read(position, self._slack, length + self._slack)
        baseband = Baseband(samples, first, config.oversampling, clock.frequency, clock.stretch)
        with self._timer("UE: beacon"):
            estimate = self._beacon.measure(baseband, position, frame)
        if estimate is not None:
            clock.update(frame, estimate)
        elif self._slack:
            found = self._search.find(first, samples, frame, clock.frequency, 0)
            if found and found.frame == frame:
                clock.resync(frame, estimate := found.estimate)
        self._misses = 0 if estimate else self._misses + 1
        if estimate:
            self._anchor = frame, estimate.position
        clipped = 0.0
        if self._reader.any_clipped:
            index = max(round(clock.position(frame)) - first, 0)
            clipped = clipped_share(samples[index : index + length * config.oversampling])
        return estimate is not None, baseband, clipped

    def _send_uplink(self, clock: SteadyClock, frame: int) -> None:
        """Send it on the BS's clock and carrier: one crystal is off by the same amount in both directions."""
        config = self._config
        if clock.remote.beacons < _SETTLE or frame in self._bursts:
            return
        if self._start.sounding:
            bursts = uplink_sounding(config, frame)
        else:
            bursts = uplink_samples(config, self.payload.bits(frame, self._pooled_uplink, self.tick.counting))
        timing = clock.of(frame)
        clock.hold()
        self._bursts[frame] = [
            self._transmitter.send(
                samples,
                clock.position(timing, slot.start) - self.tick.advance,
                timing.frequency,
                timing.stretch,
                timing.phase,
            )
            for samples, slot in zip(bursts, self._uplinks, strict=True)
        ]

    def _receive_downlink(
        self, clock: SteadyClock, timing: FrameTiming, record: SlotRecord
    ) -> tuple[ReturnedSamples | None, Silence]:
        """Decode and score it. Return its samples if the BS has asked for them, and the silence before it."""
        config, position = self._config, clock.position(timing, record.slot.start)
        length = config.schedule.slots[-1].start + record.slot.length - record.slot.start
        if self._foresee and not self._misses:
            beacon = clock.remote.position(record.frame + 1)
            self._foresee(self._reader.end(beacon, config.schedule.beacon_length + self._slack))
        first, samples = self._reader.read(position, config.silence_ahead + config.edge + NOISE_SAMPLES, length)
        baseband = Baseband(samples, first, config.oversampling, timing.frequency, timing.stretch)
        record.signals.samples = samples
        if self._receivers:
            receiver = self._receivers[record.frame % len(self._receivers)]
            record.signals.decoded = receiver.receive(baseband, position, record.frame)
            self.payload.score(record)
        decoded = record.signals.decoded
        clock.steer(timing, decoded.frequency / baseband.spacing if decoded else None)
        returned = None
        if self._start.return_samples or self.tick.return_samples:
            returned = ReturnedSamples(samples.tobytes(), position - first, timing.frequency, timing.stretch)
        return returned, downlink_silence(config, baseband, position)

    def _acquire(self) -> tuple[UeReport, Array]:
        """Look through a whole frame: at every frequency, or only at the clock's if there is one."""
        config, clock = self._config, self._clock.remote if self._clock else None
        if self._clock:
            self._send_uplink(self._clock, self.frame + 1)
        start = max(self._reader.read_to, self._radio.now())
        first, samples = self._reader.read(
            start, 0, config.schedule.length + config.schedule.beacon_length + config.edge
        )
        guess, reported = self._frame_at(first), self.frame
        span = (config.centre, config.max_offset) if clock is None else (clock.frequency, 0.0)
        found = self._search.find(first, samples, guess, *span)
        self._misses += 1
        if found is not None and self._is_credible(found):
            self._anchor, self._misses, self._trouble = (found.frame, found.estimate.position), 0, None
            self._knows_the_frame |= self._radio.info.timestamps
            if clock is None:
                # One crystal drives carrier and clock, so the frequency tells how fast the frames will drift.
                offset_hz = (found.frequency - config.centre) * config.rate_hz * config.oversampling
                stretch = 1 - offset_hz / config.carrier_hz
                clock = RemoteClock(
                    found.frame, found.estimate.position, found.frequency, config.frame_samples, stretch
                )
                self._clock = SteadyClock(config, clock, self._start.steady or bool(config.cycle))
            clock.resync(found.frame, found.estimate)
        elif clock is not None and (self._misses >= _GIVE_UP_AFTER or clock.beacons < _SETTLE):
            self._clock = None
        elif clock is None and self._misses % _EXPLAIN_EVERY == _EXPLAIN_AFTER:
            self._trouble = self._search.explain(samples)
        self.frame = (
            self._frame_at(max(self._reader.read_to, self._radio.now()) + config.edge * config.oversampling) + 1
        )
        if self._clock:
            self._send_uplink(self._clock, self.frame)
        return UeReport(max(reported, guess), trouble=self._trouble), samples

    def _is_credible(self, found: FoundBeacon) -> bool:
        """An unexpected number must be received twice. It may be misread, or left over from an earlier session."""
        deviation, before = found.frame - self._frame_at(round(found.estimate.position)), self._unconfirmed
        confirmed = before is not None and abs(deviation - before) <= 1
        credible = confirmed or not self._knows_the_frame or abs(deviation) <= _EXPECTED_WITHIN
        self._unconfirmed = None if credible else deviation
        return credible

    def _was_late(self, frame: int) -> bool:
        """Whether one of this frame's uplinks missed its time. The radio has said so by now, if it did."""
        for event in self._radio.events():
            if isinstance(event, Late):
                for starts in self._bursts.values():
                    starts[:] = [None if each == event.start else each for each in starts]
        late = None in self._bursts.pop(frame, ())
        while self._bursts and (oldest := min(self._bursts)) < frame:
            del self._bursts[oldest]
        return late

    def _frame_at(self, count: int) -> int:
        """The frame whose beacon came last before this receive count."""
        frame, position = self._anchor
        return frame + math.floor((count - position) / self._config.frame_samples)


def compile_radio_path(config: PhyConfig) -> None:
    """Run the kernels of the filters, the UE's sync and the mapping once, so that no frame waits for the compiler."""
    beacon = Beacon(config.segment, 1)
    first, burst = Shaper(config.oversampling).shape(beacon.samples(0), 0, config.centre)
    baseband = Baseband(burst, first, config.oversampling, config.centre)
    beacon.measure(baseband, 0, 0)
    beacon.signal_power(baseband, 0, 0.0)
    sync = DownlinkSync(
        config.waveform,
        np.arange(2),
        np.arange(1),
        1,
        0.1,
    )
    sync.receive(baseband, 0, np.ones((1, 2, config.waveform.n), complex))
    bits = config.constellation.demodulate(np.ones((len(config.uplink.data_rows), config.waveform.n)))
    uplink_samples(config, bits)
    count_errors(bits, bits)
    clipped_share(burst)
    silence_before(config, baseband, 0)
