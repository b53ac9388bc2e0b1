"""The UE process: one session after another, until a BS ends the run."""

import gc
from collections.abc import Callable
from contextlib import ExitStack, closing

from msgspec.structs import replace

from transceiver.link.control.messages import Welcome
from transceiver.link.control.session import MAX_HOLD_S
from transceiver.link.control.ue import Finished, UeControl
from transceiver.link.user_equipment import UserEquipment
from transceiver.metrics.result import Diagnosis, EarlierRun, Outage, Result, ongoing
from transceiver.metrics.run_statistics import INTERRUPTED, after_outage, cut_short
from transceiver.radio.base import Radio, end_name
from transceiver.radio.emulated.wire import SessionId
from transceiver.radio.lead_in import with_lead_in
from transceiver.radio.read_ahead import ReadAhead
from transceiver.radio.safety import require_within
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.instruments import Instruments
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.runtime.process import collect_garbage, frame_loop
from transceiver.runtime.radios import (
    compiling_announced,
    hold_gain,
    priority_on,
    radio_faults_end_session,
    require_transmit_permission,
    session_radio,
)
from transceiver.runtime.resolve import checked_config
from transceiver.runtime.traffic import open_payload, require_agreement
from transceiver.settings.load import revalidated
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import signals
from transceiver.support.addresses import is_hardware
from transceiver.support.errors import InputError, LinkError, SessionLost
from transceiver.support.plugin_files import class_of, is_plugin

# A UE that joins while the frames count has had no time yet to find its receive gain.
_BEACONS_TO_SET_GAIN = 8
# A BS that is running says something at least once in this time and a frame.
_SILENCE_S = 2 * MAX_HOLD_S


def run_ue(settings: Settings, on_progress: Callable[[Result], None], options: RunOptions = NO_OPTIONS) -> Result:
    """Run to the end, and return the BS's result. Without one, return its latest counts and the reason."""
    require_transmit_permission(settings)
    control = UeControl(settings.control.address, settings.run, settings.control.keys, settings.link.user)
    with closing(control), compiling_announced(settings, control):
        return _UeRun(settings, control, on_progress, options).run()


class _UeRun:
    """The BS decides when to stop trying. The UE gives up only when no BS answers."""

    def __init__(
        self, settings: Settings, control: UeControl, on_progress: Callable[[Result], None], options: RunOptions
    ) -> None:
        self._settings, self._control, self._on_progress, self._options = settings, control, on_progress, options
        self._bs, self._user = "", settings.link.user
        self._first_bs: str | None = None
        self._earlier: list[EarlierRun] = []
        self._outage: Outage | None = None

    @property
    def _has_begun(self) -> bool:
        """Whether it has run frames. `_first_bs` names the BS with which it first did."""
        return self._first_bs is not None

    def run(self) -> Result:
        control = self._control
        try:
            while True:
                try:
                    self._session(control.hello())
                except SessionLost as lost:
                    self._lose_session(Diagnosis(lost.stage, str(lost)))
                # Collect now: `frame_loop` calls `gc.freeze()`, which would keep the lost session's objects.
                gc.collect()
        except Finished as finished:
            return self._as_ours(finished.result)
        except LinkError as error:
            diagnosis = after_outage(self._outage, Diagnosis(error.stage, str(error)))
        except KeyboardInterrupt:
            diagnosis = INTERRUPTED
        except Exception as error:
            # The BS transmits until it is told of this.
            control.leave(Diagnosis("radio", str(error) or type(error).__name__))
            raise
        (control.break_off if signals.stopped_by_the_system() else control.leave)(diagnosis)
        return self._so_far(diagnosis)

    def _lose_session(self, diagnosis: Diagnosis) -> None:
        self._control.break_off(diagnosis)
        if self._has_begun and not self._outage:
            self._outage = Outage(diagnosis.stage, diagnosis.message, self._so_far().frames_on_air)
            self._on_progress(self._so_far())

    def _as_ours(self, result: Result) -> Result:
        return replace(result, earlier_runs=self._earlier, user=self._user if len(result.users) > 1 else None)

    def _so_far(self, diagnosis: Diagnosis | None = None) -> Result:
        result = self._as_ours(cut_short(self._settings, self._control.latest, diagnosis))
        if self._outage is None or ongoing(result.outages):
            return result
        return replace(result, outages=[*result.outages, self._outage])

    def _session(self, welcome: Welcome) -> None:
        control = self._control
        if welcome.run != self._bs:
            # That BS is gone, and may have taken its counts with it.
            if (last := control.latest) and last.frames.planned:
                self._earlier.append(EarlierRun(last.frames, last.downlink, last.uplink))
            self._bs, control.latest = welcome.run, None
        settings = _agreed_settings(self._settings, welcome)
        config = phy_config(settings)
        options = self._options.of_session(welcome, self._first_bs not in (None, welcome.run))
        self._user, options = config.user, NO_OPTIONS if welcome.trial else options
        require_agreement(welcome.payload, traffic := options.traffic_of(0))
        with ExitStack() as stack:
            payload = open_payload(stack, settings, config, "ue", welcome.payload, traffic)
            # The radio is silenced before a recording is waited for.
            afterwards = stack.enter_context(ExitStack())
            name, has_worked = SessionId(welcome.session_name, welcome.number), self._has_begun or welcome.number > 1
            radio = stack.enter_context(session_radio(settings, "ue", name, control, has_worked))
            # A read from hardware is only a copy from its ring. One from the emulator is a request and an answer.
            ahead = ReadAhead(radio) if radio.info.source == "emulated" else None
            padded = with_lead_in(ahead or radio, config)
            instruments = afterwards.enter_context(closing(Instruments(options, "ue", settings, padded)))
            ue = UserEquipment(config, instruments.radio, payload, foresee=ahead.foresee if ahead else None)
            with radio_faults_end_session(), frame_loop(), priority_on(radio, "ue", settings) as priority:
                ue.begin(start := control.ready(radio.info, priority))
                if not welcome.trial:
                    self._first_bs, self._outage = self._first_bs or welcome.run, None
                if instruments.capture:
                    radios, packets = {end_name(config.user): radio.info}, welcome.payload != "test bits"
                    instruments.capture.begin(start, radios, packets, returns=welcome.returns)
                self._frames(ue, radio, instruments, config.airtime_s)

    def _frames(self, ue: UserEquipment, radio: Radio, instruments: Instruments, airtime_s: float) -> None:
        control = self._control
        shown, first, beacons = control.latest, radio.info, 0
        while True:
            for tick in control.due(ue.frame, radio.info.lockstep):
                ue.tick = tick
                if tick.counting and beacons >= _BEACONS_TO_SET_GAIN:
                    hold_gain(radio)
            if control.stopped:
                return
            report, record = ue.step()
            beacons += report.beacon
            control.report(report if (info := radio.info) == first else replace(report, radio=info))
            if not (report.beacon or first.lockstep):
                # No search finds a BS that has stalled, and a long one would still be running when it is back.
                control.wait_out_silence(_SILENCE_S + airtime_s)
            for observer in instruments.observers:
                observer.on_closed(record)
                observer.on_frame(record)
            if control.latest is not shown:
                shown = control.latest
                self._on_progress(self._so_far())
                collect_garbage()


def _agreed_settings(local: Settings, welcome: Welcome) -> Settings:
    try:
        checked_config(settings := _merged(local, welcome))
        if is_hardware(local.radio.device):
            require_within(tuning_of(settings), tuning_of(local))
    except InputError as error:
        raise LinkError("control", f"the BS sent settings that this UE cannot use: {error}") from None
    return settings


def _merged(local: Settings, welcome: Welcome) -> Settings:
    """The link's settings come from the BS. Which radio to use, its gains, and how long to wait stay local."""
    remote = revalidated(welcome.settings)
    rx_gain = welcome.rx_gain if local.radio.rx_gain is None else local.radio.rx_gain
    shared = {name: getattr(remote.radio, name) for name in ("frequency", "oversampling", "backoff", "lead_in")}
    return replace(
        local,
        run=replace(local.run, seed=remote.run.seed, frames=remote.run.frames),
        waveform=replace(remote.waveform, kind=_trusted_waveform(local.waveform.kind, remote.waveform.kind)),
        frame=remote.frame,
        link=remote.link,
        radio=replace(local.radio, rx_gain=rx_gain, **shared),
    )


def _trusted_waveform(local: str, remote: str) -> str:
    """A UE runs no code that a BS names. So it needs its own copy of a plug-in."""
    if not (is_plugin(local) or is_plugin(remote)):
        return remote
    if not (is_plugin(local) and is_plugin(remote) and class_of(local) == class_of(remote)):
        fix = f"Give `afdm ue` --set waveform.kind=FILE.py:{class_of(remote)}" if is_plugin(remote) else "Leave it out"
        raise InputError(f"its waveform is {class_of(remote)}, and waveform.kind here is {class_of(local)}. {fix}.")
    return local
