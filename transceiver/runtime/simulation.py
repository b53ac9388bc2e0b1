"""The whole link in one process and one thread, for `simulate`, sweeps, the benchmark and the tests."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache

from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.emulator.air import Air
from transceiver.link.calibration import Sounding
from transceiver.link.calibration_file import Calibration
from transceiver.link.control.messages import LAG, Tick, UeLink
from transceiver.link.payload import Payload, SeededBits
from transceiver.link.policy import Policy, make_scheme
from transceiver.link.user_equipment import UserEquipment
from transceiver.metrics.records import FrameRecord, Observer, UeReport
from transceiver.metrics.result import Diagnosis, Result
from transceiver.metrics.run_statistics import RunStatistics, make_result
from transceiver.phy.config import StageTimer
from transceiver.radio.base import Event, RadioInfo, end_name
from transceiver.radio.emulated.in_step import InStep
from transceiver.radio.lead_in import with_lead_in
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.bs_session import BsSession
from transceiver.runtime.calibration import calibration_bench, calibration_of, correction_of, needs_calibration
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import LinkError


class InProcessRadio:
    """A `Radio` that calls the emulator's air directly. It has no latency, and its caller keeps time in order.

    Attributes:
        air_s: the time spent in the emulator so far.
        turnarounds_s: if it is a list, each burst adds the time from the latest read to its write, less the emulator's.
            Of one in parts that is the longest, when each counts less the air time of those before it.
    """

    def __init__(self, air: Air, role: str, as_served: bool, start: int = 0) -> None:
        self._air, self._role, self._frontend = air, role, air.radios[role]
        gains = self._frontend.tx_gain, self._frontend.rx_gain
        self.info = RadioInfo("emulated", self._frontend.serial, air.faults.timestamps, True, *gains)
        clock = self._frontend.crystal.clock(-self._frontend.latency) - 1e-3 if as_served else start
        self._now = self._frontend.rx.count(clock)
        self.air_s = self._read_at = 0.0
        self._open_from: int | None = None
        self.turnarounds_s: list[float] | None = None

    def read(self, start: int, count: int) -> Array:
        began, frontend = time.perf_counter(), self._frontend
        samples, self._now = self._air.receive(self._role, start, count), start + count
        self._air.forget(frontend.crystal.time(frontend.rx.clock(start)) - 4 * self._air.tuning.frame_samples)
        self.air_s += (ended := time.perf_counter()) - began
        self._read_at = ended - self.air_s
        return samples

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        began = time.perf_counter()
        if self.turnarounds_s is not None:
            waited_s = began - self.air_s - self._read_at
            if self._open_from is not None:
                on_air_s = (start - self._open_from) / self._air.tuning.sample_rate
                waited_s = max(self.turnarounds_s.pop(), waited_s - on_air_s)
            self.turnarounds_s.append(waited_s)
            self._open_from = None if not more else start if self._open_from is None else self._open_from
        self._air.send(self._role, start, samples, more)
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


class _UeInProcess(UeLink):
    """A UE whose messages take effect with the control link's lag. `on_record` gets its own record of each frame."""

    def __init__(self, equipment: UserEquipment) -> None:
        self.equipment = equipment
        self.on_record: Callable[[FrameRecord], None] = lambda _: None
        self._ticks: deque[Tick] = deque()
        self._reports: deque[UeReport] = deque()

    def exchange(self, tick: Tick) -> list[UeReport]:
        self._ticks.append(tick)
        due = []
        while self._reports and self._reports[0].frame <= tick.frame - LAG:
            due.append(self._reports.popleft())
        return due

    def run_to(self, frame: int) -> None:
        while self.equipment.frame < frame:
            while self._ticks and self._ticks[0].frame <= self.equipment.frame - LAG:
                self.equipment.tick = self._ticks.popleft()
            report, record = self.equipment.step()
            self._reports.append(report)
            self.on_record(record)


class Simulation:
    """The BS and the UEs take turns.

    `options` can give the BS a view or a recording. The caller then closes `bs.instruments`. With
    `as_served` the streams begin one latency early, as the emulator process's do, so a calibration equals theirs.
    Otherwise they begin at `first_frame`. All ends share `payload`, which is plain test bits by default.
    """

    def __init__(
        self,
        settings: Settings,
        correction: Correction | None = None,
        policy: Policy | None = None,
        options: RunOptions = NO_OPTIONS,
        observers: Sequence[Observer] = (),
        timer: StageTimer = nullcontext,
        as_served: bool = False,
        payload: Payload | None = None,
        first_frame: int = 0,
    ) -> None:
        config = self.config = phy_config(settings)
        self.settings, self.air, start = (
            settings,
            Air(settings, tuning_of(settings)),
            first_frame * config.frame_samples,
        )
        names = [end_name(user) for user in range(config.users)]
        self.radios = {name: InProcessRadio(self.air, name, as_served, start) for name in ("bs", *names)}
        self.statistics, bits = RunStatistics(config), payload or SeededBits(settings.run.seed)
        policy = policy or Policy(make_scheme(config, correction, timer))
        bs_radio, *ue_radios = (
            with_lead_in(InStep(radio, config.frame_samples), config) for radio in self.radios.values()
        )
        self.ues = [
            _UeInProcess(UserEquipment(own, radio, bits, timer))
            for own, radio in zip(config.per_user, ue_radios, strict=True)
        ]
        payloads = [bits] * config.users
        self.bs = BsSession(
            settings, bs_radio, correction, policy, payloads, self.ues, options, self.statistics, observers, timer
        )
        begun = self.bs.begin({user: radio.info for user, radio in enumerate(ue_radios)})
        for ue in self.ues:
            ue.equipment.begin(begun)

    @property
    def ue(self) -> UserEquipment:
        """The first."""
        return self.ues[0].equipment

    def step_ue(self) -> None:
        """The UEs' frames, as far as the BS has sent them."""
        for ue in self.ues:
            ue.run_to(self.bs.loop.frame)

    def run(self) -> Result:
        """Run until every frame is counted, or there is no link."""
        return self.result(self.bs.loop.run(self.failure, self.step_ue))

    def result(self, diagnosis: Diagnosis | None) -> Result:
        radios = {role: radio.info for role, radio in self.radios.items()}
        result = self.bs.completed(make_result(self.settings, self.statistics, radios, diagnosis))
        return replace(result, notes=result.notes + self.bs.monitor.notes(diagnosis))

    def failure(self) -> Diagnosis | None:
        return self.bs.monitor.diagnosis(final=self.bs.loop.finished)


def correction_for(settings: Settings) -> Correction | None:
    """From the calibration that the settings name, or that their emulated radios need. Raises LinkError."""
    calibration = calibrate(calibration_bench(settings)) if needs_calibration(settings) else calibration_of(settings)
    return correction_of(calibration, settings)


@lru_cache(8)
def calibrate(settings: Settings) -> Calibration:
    """Calibrate the emulated radios, on the channel of `settings` as it is. Raises LinkError if that fails."""
    sounding = Sounding(phy_config(settings))
    result = Simulation(settings, policy=sounding, as_served=True).run()
    if result.diagnosis:
        raise LinkError(result.diagnosis.stage, f"while calibrating, {result.diagnosis.message}")
    sounding.conclude(result.radios)
    return sounding.calibration
