"""The base station: one step for each frame, in the order of the signal."""

import time

from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.sync.uplink import UplinkBurst
from transceiver.link.control.messages import Report, Start
from transceiver.link.conventional import ConventionalReceiver
from transceiver.link.noise_ratio import NoiseRatio
from transceiver.link.payload import score, unload
from transceiver.link.uplink_timing import Cell, Heard
from transceiver.metrics.audit import Auditor
from transceiver.metrics.records import Outlook, Record
from transceiver.metrics.run_statistics import Ledger
from transceiver.phy.config import Plan
from transceiver.phy.uplink_receiver import Chain, Estimate
from transceiver.radio.base import Radio
from transceiver.traffic.endpoint import Endpoint


class BaseStation:
    """The BS's signal path and its counts. Call `begin`, and then `step` for each frame.

    Attributes:
        record: that of the latest frame.
    """

    def __init__(self, plan: Plan, radio: Radio, correction: Correction | None = None) -> None:
        self.plan, self.radio = plan, radio
        self.cell, self.chain = Cell(plan, radio, correction), Chain(plan, correction)
        self.ledger, self.auditor = Ledger(plan), Auditor(plan)
        self._conventional = ConventionalReceiver(plan) if plan.conventional else None
        self._noise_ratio, self._tx_gain = NoiseRatio(), radio.info.tx_gain
        self._sends_data = False
        self.endpoint: Endpoint | None = None

    def carry(self, endpoint: Endpoint) -> None:
        """Send and receive real data in place of the seeded bits."""
        self.endpoint = endpoint
        self.ledger.count_packets()

    def begin(self, ue_timestamps: bool) -> Start:
        """Send the first beacon, and return what the UE is to be told."""
        frame = self.cell.begin(ue_timestamps)
        self.cell.send_beacon(frame)
        return Start(frame, self.radio.info.timestamps, return_samples=self._conventional is not None)

    def step(self, frame: int) -> None:
        """Hear the frame's uplink and answer it. A frame that is already too late is skipped."""
        record = self.record = Record(frame, late=self.cell.too_late(frame))
        if not record.late:
            self._follow_gain()
            self._load = self._downlink_bits(frame)
            self.chain.prepare(frame, self._load)
            heard = self.cell.listen(frame)
            record.levels, record.found = heard.levels, heard.uplink is not None
            if record.found and not self.ledger.is_over(frame):
                self._answer(record, heard)
        self.cell.send_beacon(frame + 1)
        self.cell.transmitter.meter()
        if record.found and record.levels:
            self._noise_ratio.hear(frame, record.levels)
        self.ledger.enter(record)
        for late in self.cell.dropped():
            self.ledger.mark_late(late)

    def take(self, report: Report) -> None:
        """Take in the UE's report of a frame."""
        self.ledger.settle(self._completed(report))

    def _completed(self, report: Report) -> Report:
        """Note the report's levels, and add the counts of a conventional downlink, which the UE cannot receive."""
        self._noise_ratio.take(report)
        # The samples of a calibration's soundings hold no data.
        if self._conventional is None or report.sounding is None or not self._sends_data:
            return report
        return replace(report, downlink=self._conventional.receive(report.frame, report.sounding), sounding=None)

    def _follow_gain(self) -> None:
        """The UE's SNR at one transmit gain says nothing about that at another."""
        if (gain := self.radio.info.tx_gain) != self._tx_gain:
            self._tx_gain = gain
            self._noise_ratio.forget()

    def _downlink_bits(self, frame: int) -> Array:
        if self.endpoint is None:
            return self.chain.plan.payload("downlink", frame)
        self.endpoint.live = self.ledger.counts(frame)
        return self.endpoint.bits(frame).reshape(-1, self.plan.bits_per_symbol)

    def _estimate(self, uplink: UplinkBurst) -> Estimate:
        return self.chain.estimate(uplink.symbols, uplink.position / self.plan.oversampling)

    def _answer(self, record: Record, heard: Heard) -> None:
        plan, frame, uplink = self.chain.plan, record.frame, heard.uplink
        assert uplink is not None
        estimate = self._estimate(uplink)
        self._reply(record, heard, estimate)
        # The deadline is behind us.
        bits, error_power = self.chain.equalise(estimate, uplink.symbols)
        if self.endpoint:
            record.uplink = unload(self.endpoint, frame, bits, error_power)
        else:
            record.uplink = score(bits, plan.payload("uplink", frame), error_power)
        _, power, error, spread, model = estimate.prediction
        record.prediction = Outlook(
            power, error, estimate.noise_var * self._noise_ratio.value, spread, model == "paths with history"
        )
        record.late, self._sends_data = not record.sent, True

    def _reply(self, record: Record, heard: Heard, estimate: Estimate) -> None:
        frame, uplink = record.frame, heard.uplink
        assert uplink is not None
        burst = self.chain.precode(estimate, frame, self._load, heard.gap, self._noise_ratio.value)
        # A precoded burst seems to the UE to start before its strongest path. Sent that much later, it is on time.
        record.sent = self.cell.send_downlink(
            frame, burst.samples, uplink.strongest + burst.moved if burst.problem else 0
        )
        record.turnaround_s = time.perf_counter() - heard.in_hand
        self.cell.send_beacon(frame + 1)
        record.fallback = burst.fallback
        if burst.problem and self.ledger.counts(frame):
            self.auditor.offer(burst.problem)
