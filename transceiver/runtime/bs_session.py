"""Puts the BS together on an open radio, for a process and for a simulation alike."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext

from msgspec.structs import replace

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.emulator.faults import impairments_of
from transceiver.link.antenna_calibration import AntennaCalibration
from transceiver.link.base_station import BaseStation
from transceiver.link.control.messages import Start, UeLink
from transceiver.link.fast_cycles import fast_cycles
from transceiver.link.loop import BsLoop, PlannedFrames
from transceiver.link.payload import Payload, RealData
from transceiver.link.policy import Policy
from transceiver.link.sender import RadioSender
from transceiver.link.stream_reader import StreamReader
from transceiver.link.uplink_timing import UplinkTiming
from transceiver.metrics.link_monitor import LinkMonitor
from transceiver.metrics.records import Observer
from transceiver.metrics.result import Result
from transceiver.metrics.run_statistics import RunStatistics
from transceiver.phy.config import StageTimer
from transceiver.radio.base import Radio, RadioInfo, end_name
from transceiver.recording.journal import Antennas
from transceiver.runtime.instruments import Instruments
from transceiver.runtime.options import RunOptions
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings, is_off
from transceiver.support.addresses import is_hardware


class BsSession:
    """The stages, the loop and its observers. Call `begin`, run `loop`, and close `instruments`.

    `payloads` and `ues` have one entry for each user.
    """

    def __init__(
        self,
        settings: Settings,
        radio: Radio,
        correction: Correction | None,
        policy: Policy,
        payloads: Sequence[Payload],
        ues: Sequence[UeLink],
        options: RunOptions,
        statistics: RunStatistics,
        observers: Sequence[Observer],
        timer: StageTimer = nullcontext,
    ) -> None:
        config = self._config = phy_config(settings)
        self.radio, self.payloads, self._calibrated = radio, payloads, bool(correction)
        users = [user for scheme in policy.schemes for user in scheme.users]
        self._sounding = any(slot.sounding for user in users for slot in user.schedule.slots)
        self._returned = self._sounding or any(user.conventional for user in users)
        wanted = config.antennas > 1 and not (self._sounding or is_off(settings.radio.calibration))
        self._antennas = AntennaCalibration(config, correction) if wanted else None

        self.monitor = LinkMonitor(
            config, settings.run.patience, statistics.counted_bits if policy.steady else None, policy.tolerant
        )
        setup, faults = self.monitor.setup, None if is_hardware(settings.radio.device) else impairments_of(settings)
        setup.uncalibrated = (faults is None or faults.needs_calibration) and not correction
        setup.antennas_calibrated, setup.amplifier_backoff_db = wanted, faults.amplifier_backoff if faults else None
        self.instruments = Instruments(options, "bs", settings, radio, self.monitor.diagnosis_so_far)
        if self.instruments.capture and config.antennas > 1:
            self.instruments.capture.antennas = self._antenna_figures
        self.sender = RadioSender(config, self.instruments.radio, correction)
        self._timings = [UplinkTiming(own, self.sender.send_beacon, timer) for own in config.per_user]
        fast = fast_cycles(config, self._timings, policy.schemes[0], timer) if policy.schemes else None
        station = BaseStation(config, self._timings, self.sender, self._antennas, fast)
        stages = [*(timing.alignment for timing in self._timings), *filter(None, [self._antennas])]
        observers = [*stages, statistics, *observers, self.monitor, *self.instruments.observers]
        planned = PlannedFrames(settings.run.frames, wanted=policy.wants)
        self.loop = BsLoop(station, policy, payloads, ues, planned, observers)

    def begin(self, ue_radios: Mapping[int, RadioInfo]) -> Start:
        """Send the first beacon, and return what the UEs that are there are to be told."""
        self.loop.policy.begin(self.radio)
        self._reader = StreamReader(self._config, self.instruments.radio)
        for user, timing in enumerate(self._timings):
            timing.begin(self._reader, self.radio.info.timestamps, ue_timestamps=True)
            self.leave(user)
        self.loop.frame = self.sender.begin()
        for user, radio in ue_radios.items():
            self.join(user, radio)
        if self.instruments.capture:
            radios = {"bs": self.radio.info} | {end_name(user): radio for user, radio in ue_radios.items()}
            self.instruments.capture.begin(
                self._start, radios, isinstance(self.payloads[0], RealData), self._calibrated
            )
        return self._start

    def join(self, user: int, ue_radio: RadioInfo) -> Start:
        """A UE has come, between two frames. Returns what it is to be told."""
        self._timings[user].begin(self._reader, self.radio.info.timestamps, ue_radio.timestamps)
        self.monitor.setup.timestamps &= self.radio.info.timestamps and ue_radio.timestamps
        self.loop.set_absent(user, False)
        if self.instruments.capture:
            self.instruments.capture.join(user, ue_radio)
        return self._start

    def leave(self, user: int) -> None:
        self.loop.set_absent(user, True)

    @property
    def needs_steady_gain(self) -> bool:
        """Whether the next frame is counted, or serves the antennas' calibration."""
        return self.loop.frame in self.loop.planned or bool(self._antennas and self._antennas.has_begun)

    def completed(self, result: Result) -> Result:
        """With each antenna's figures, and the notes on their calibration."""
        antennas = self._antenna_figures()
        return replace(result, antennas=antennas.figures, notes=result.notes + antennas.notes)

    def _antenna_figures(self) -> Antennas:
        figures, calibration = self.sender.transmitter.antennas(), self._antennas
        return Antennas(calibration.described(figures), calibration.notes()) if calibration else Antennas(figures)

    @property
    def _start(self) -> Start:
        timestamps, waveforms = self.radio.info.timestamps, self.loop.policy.waveforms
        return Start(self.loop.frame, timestamps, self._sounding, self._returned, not self._sounding, waveforms)
