"""The whole link in one process and one thread, for timing each end and for looking inside it."""

import time
from collections import deque

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.emulator.air import Air
from transceiver.link.base_station import BaseStation
from transceiver.link.calibration import Calibrator
from transceiver.link.calibration_file import Calibration
from transceiver.link.control.messages import Report
from transceiver.link.control.session import LAG
from transceiver.link.user_equipment import UserEquipment
from transceiver.metrics.reporting import make_result
from transceiver.metrics.result import Result
from transceiver.phy.config import Plan
from transceiver.radio.base import Event, Radio, RadioInfo, Role
from transceiver.runtime.calibration import on_a_quiet_bench, on_a_still_channel
from transceiver.runtime.instruments import Instruments
from transceiver.runtime.options import RunOptions
from transceiver.settings.schema import Settings
from transceiver.support.errors import LinkError


class InlineRadio:
    """A `Radio` that calls the emulator's air directly. It has no latency, and its caller keeps time in order.

    Attributes:
        air_s: the time spent in the emulator so far.
    """

    def __init__(self, air: Air, role: Role) -> None:
        self._air, self._role, self._frontend = air, role, air.radios[role]
        frontend = self._frontend
        self.info = RadioInfo(
            "emulated", f"inline-{role}", air.faults.timestamps, True, frontend.tx_gain, frontend.rx_gain
        )
        self._now = frontend.rx.count(0)
        self.air_s = 0.0

    def read(self, start: int, count: int) -> Array:
        began = time.perf_counter()
        samples, self._now = self._air.receive(self._role, start, count), start + count
        self._air.forget(
            self._frontend.crystal.time(self._frontend.rx.clock(start)) - 4 * self._air.tuning.frame_samples
        )
        self.air_s += time.perf_counter() - began
        return samples

    def write(self, start: int, samples: Array) -> None:
        began = time.perf_counter()
        self._air.send(self._role, start, samples)
        self.air_s += time.perf_counter() - began

    def now(self) -> int:
        return self._now

    def earliest(self) -> int:
        return self._frontend.tx.count(self._frontend.rx.clock(self._now))

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        self._frontend.tx_gain, self._frontend.rx_gain = tx_gain, rx_gain

    def events(self) -> list[Event]:
        return []

    def close(self) -> None:
        """There is nothing to let go."""


class InlineLink:
    """The BS and the UE take turns, and their messages take effect with the control link's lag.

    `extras` gives the BS a view or a recording. The caller closes `instruments`.
    """

    def __init__(
        self,
        settings: Settings,
        correction: Correction | None = None,
        calibrating: bool = False,
        extras: RunOptions | None = None,
    ) -> None:
        self.plan = plan = Plan(settings)
        self.air = Air(settings, plan.tuning())
        self.radios = {"bs": InlineRadio(self.air, "bs"), "ue": InlineRadio(self.air, "ue")}
        self.instruments = Instruments(extras, "bs", plan, self.radios["bs"]) if extras else None
        radio: Radio = self.instruments.radio if self.instruments else self.radios["bs"]
        self.bs = Calibrator(plan, radio) if calibrating else BaseStation(plan, radio, correction)
        if self.instruments and self.instruments.probe:
            self.bs.chain.estimator = self.instruments.probe.around(self.bs.chain.estimator)
        self.ue = UserEquipment(plan, self.radios["ue"])
        timestamps = self.air.faults.timestamps
        start = self.bs.begin(timestamps)
        self.ue.begin(start)
        if self.instruments:
            self.instruments.begin(start, {role: radio.info for role, radio in self.radios.items()}, packets=False)
        self.frame = start.frame
        self._reports: deque[Report] = deque()
        self._advances: deque[tuple[int, int]] = deque()

    def step_bs(self) -> None:
        """The BS's next frame."""
        self._advances.append((self.frame, self.bs.cell.advance))
        while self._reports and self._reports[0].frame <= self.frame - LAG:
            self.bs.take(report := self._reports.popleft())
            if self.instruments:
                self.instruments.took(report)
        self.bs.step(self.frame)
        if self.instruments:
            self.instruments.after_bs(self.bs.record, False, self.bs.ledger.judge.verdict)
        self.frame += 1

    def step_ue(self) -> None:
        """The UE's frames, as far as the BS has sent them."""
        while self.ue.frame < self.frame:
            while self._advances and self._advances[0][0] <= self.ue.frame - LAG:
                self.ue.advance = self._advances.popleft()[1]
            self._reports.append(self.ue.step())

    def run(self) -> Result:
        """Run until every frame is counted, or there is no link."""
        ledger = self.bs.ledger
        while not (ledger.finished or ledger.judge.verdict()):
            self.step_bs()
            self.step_ue()
        radios = {role: radio.info for role, radio in self.radios.items()}
        return make_result(self.plan.settings, ledger, radios, ledger.judge.verdict(final=True))


def calibrate_inline(settings: Settings) -> Calibration:
    """Calibrate the emulated radios of `settings`, as `afdm loopback` does. Raises LinkError if that fails."""
    return calibrate_on(on_a_still_channel(on_a_quiet_bench(settings)))


def calibrate_on(bench: Settings) -> Calibration:
    """The same, on the channel of `bench` as it is."""
    link = InlineLink(bench, calibrating=True)
    if diagnosis := link.run().diagnosis:
        raise LinkError(diagnosis.stage, f"while calibrating, {diagnosis.message}")
    assert isinstance(link.bs, Calibrator)
    return link.bs.calibration(link.radios["bs"].info, link.radios["ue"].info)
