"""The BS process: one session after another, until the frames that were asked for have been counted."""

import gc
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from functools import partial

from msgspec.structs import replace

from transceiver.link.control.bs import RETRY_S, BsControl, Quorum
from transceiver.link.control.messages import PayloadKind, Summary, Welcome
from transceiver.link.payload import Payload, packings
from transceiver.link.policy import Policy, make_scheme
from transceiver.metrics.audit import Auditor
from transceiver.metrics.records import Observer
from transceiver.metrics.result import Audit, Diagnosis, Result
from transceiver.metrics.run_statistics import INTERRUPTED, RunStatistics, after_outage
from transceiver.radio.base import Radio, RadioInfo
from transceiver.radio.emulated.wire import SessionId
from transceiver.radio.lead_in import with_lead_in
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.attendance import Attendance
from transceiver.runtime.auto_lead import Trial, with_auto_lead
from transceiver.runtime.bs_session import BsSession
from transceiver.runtime.calibration import calibration_of, correction_of
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.runtime.process import collect_garbage, frame_loop
from transceiver.runtime.radios import (
    awake_on,
    compiling_announced,
    hold_gain,
    priority_on,
    radio_faults_end_session,
    radio_warnings,
    require_transmit_permission,
    session_radio,
    timing_warnings,
    with_imposed_channel,
)
from transceiver.runtime.realtime import fitted_to_lead, warm_up
from transceiver.runtime.session_history import SessionHistory
from transceiver.runtime.traffic import TEST_PAYLOADS, open_payload, payload_kind, transfer_failure
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import signals
from transceiver.support.errors import LinkError, SessionLost

_PROGRESS_S = 0.5


class BsRun:
    """One run of the BS.

    Args:
        settings: resolved.
        control: already listening.
        on_progress: gets the result so far twice a second, between deadlines, and when a session is lost.
        options: the view, the recording and real data.
        policy: for a run that is not a plain link. It then carries `test_payload`, and has only one session.
        quorum: the users that the run cannot do without. A policy needs all.
    """

    _payloads: list[Payload]
    _attendance: Attendance

    def __init__(
        self,
        settings: Settings,
        control: BsControl,
        on_progress: Callable[[Result], None],
        options: RunOptions = NO_OPTIONS,
        policy: Policy | None = None,
        test_payload: PayloadKind = "test bits",
        quorum: Quorum = "any",
    ) -> None:
        require_transmit_permission(settings)
        self._calibration = calibration_of(settings)
        if self._calibration and settings.radio.rx_gain is None:
            settings = changed(settings, {"radio.rx_gain": self._calibration.bs.rx_gain})
        self._control, self._on_progress, self._policy, self._options = control, on_progress, policy, options
        self._payload_kind = test_payload if policy else payload_kind(settings, options)
        self._plan(settings, radio_warnings(settings) + (policy.notes if policy else []))
        self._name, self._has_worked = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(2)}", False
        self._quorum: Quorum = "all" if policy else quorum

    def run(self) -> Result:
        """Run to the end. A failure or an interruption is in the result's diagnosis, with the counts so far."""
        with closing(self._control) as control:
            try:
                with compiling_announced(self._settings, control):
                    result = self._result()
            except Exception as error:
                # The UEs transmit until they are told of this.
                control.leave(Diagnosis("radio", str(error) or type(error).__name__))
                raise
            if result.diagnosis == INTERRUPTED and signals.stopped_by_the_system():
                control.send(Summary(result, "running"))
                control.break_off(INTERRUPTED)
            else:
                control.finish(result)
            return result

    def _plan(self, settings: Settings, notes: list[str]) -> None:
        self._settings, config = settings, phy_config(settings)
        packets = None if self._payload_kind in TEST_PAYLOADS else packings(config, settings.link.fec)
        self._statistics, self._auditor = RunStatistics(config, packets), Auditor(config, settings.run.frames)
        self._history = SessionHistory(settings, self._statistics, notes, bool(self._calibration), self._options.udp)

    def _result(self) -> Result:
        audit, diagnosis = Audit(), None
        try:
            if not self._policy:
                settings, notes = fitted_to_lead(self._settings)
                if settings.link.lead is None:
                    settings, note = with_auto_lead(settings, self._trial)
                    notes.append(note)
                self._plan(settings, self._history.notes + notes)
            with ExitStack() as stack:
                self._open_payloads(stack)
                diagnosis = self._sessions()
            if diagnosis is None and self._policy:
                self._policy.conclude(self._history.radios)
            audit = self._auditor.run()
        except LinkError as error:
            diagnosis = after_outage(self._history.outage, Diagnosis(error.stage, str(error)))
        except KeyboardInterrupt:
            # A failure that is known already says more. A service manager's stop leaves the UE waiting for us.
            session = None if signals.stopped_by_the_system() else self._history.session
            diagnosis = diagnosis or (session and session.monitor.diagnosis_so_far()) or INTERRUPTED
        if diagnosis and diagnosis.aborts:
            self._history.abandon()
        return replace(self._history.result(diagnosis), audit=audit)

    def _trial(self, settings: Settings) -> Trial:
        self._on_progress(self._history.result(running=True))
        return _TrialRun(settings, self._control, self._quorum).timed()

    def _open_payloads(self, stack: ExitStack) -> None:
        self._payloads = [
            open_payload(stack, self._settings, config, "bs", self._payload_kind, self._options.traffic_of(config.user))
            for config in phy_config(self._settings).per_user
        ]
        self._attendance = Attendance(self._control, self._payloads, self._history)

    def _sessions(self) -> Diagnosis | None:
        """A lost session is followed by another, until the link has been down for `run.wait`."""
        history, run, downlink, down_since = self._history, self._settings.run, self._statistics.downlink, None
        while True:
            begun, delivered = history.sessions, downlink.delivered
            try:
                with history.noting_the_log():
                    return self._session()
            except SessionLost as lost:
                gained = downlink.delivered - delivered
                if gained and history.session and (history.session.monitor.worked or gained > run.patience):
                    self._has_worked, down_since = True, None
                down_since = down_since or time.monotonic()
                if (self._policy and history.sessions) or time.monotonic() - down_since > run.wait:
                    raise
                diagnosis = Diagnosis(lost.stage, str(lost))
            history.lose_session(diagnosis)
            self._attendance.end()
            if history.session and history.session.loop.finished:
                return diagnosis
            self._control.send(Summary(result := history.result(running=True), "running"))
            self._control.break_off(diagnosis)
            self._on_progress(result)
            # Collect now: `frame_loop` calls `gc.freeze()`, which would keep the lost session's objects.
            gc.collect()
            if history.sessions == begun:
                time.sleep(RETRY_S)

    def _session(self) -> Diagnosis | None:
        settings, history, control = self._settings, self._history, self._control
        welcome = self._welcome()
        quorum = "any" if self._quorum == "all to begin" and history.sessions else self._quorum
        control.welcome([self._welcome_of(user, welcome) for user in range(settings.link.users)], quorum)
        warm_up(phy_config(settings))
        with ExitStack() as stack:
            # The radio is silenced before a recording is waited for.
            afterwards = stack.enter_context(ExitStack())
            name = SessionId(control.session_name, welcome.number)
            radio = stack.enter_context(session_radio(settings, "bs", name, control, history.sessions > 0))
            history.follow(session := self._put_together(radio, welcome))
            afterwards.callback(session.instruments.close)
            for user, ue_radio in (ue_radios := control.await_ready()).items():
                history.follow_ue(user, ue_radio)
            history.note(*timing_warnings(settings, radio.info))
            self._compare_with_calibration()
            self._on_progress(history.result(running=True))
            diagnosis = self._frames(session, radio, ue_radios)
            control.send(Summary(history.result(diagnosis), "stopped"))
            return diagnosis

    def _welcome(self) -> Welcome:
        return Welcome(self._settings, payload=self._payload_kind, run=self._name, number=self._history.sessions + 1)

    def _welcome_of(self, user: int, welcome: Welcome) -> Welcome:
        """The settings as this user and its one antenna have them, and the receive gain at which it was calibrated."""
        own = {"link.user": user, "radio.antennas": 1} if self._settings.link.users > 1 else {"radio.antennas": 1}
        rx_gain = self._calibration.ue_of(user).rx_gain if self._calibration else None
        return replace(welcome, settings=changed(welcome.settings, own), rx_gain=rx_gain)

    def _compare_with_calibration(self) -> None:
        if self._calibration:
            self._history.note(*self._calibration.differences(tuning_of(self._settings), self._history.radios))

    def _put_together(self, radio: Radio, welcome: Welcome) -> BsSession:
        settings = changed(self._settings, {"run.frames": self._settings.run.frames - self._statistics.planned})
        correction = correction_of(self._calibration, settings)
        policy = self._policy or Policy(make_scheme(phy_config(settings), correction))
        radio = with_imposed_channel(with_lead_in(radio, phy_config(settings)), settings, welcome.number)
        history, links, options = self._history, self._control.links, self._options.of_session(welcome)
        observers: list[Observer] = [] if radio.info.lockstep else [history.stalls, history.lead]
        observers += [history, *([] if self._policy else [self._auditor])]
        return BsSession(
            settings, radio, correction, policy, self._payloads, links, options, self._statistics, observers
        )

    def _frames(self, session: BsSession, radio: Radio, ue_radios: dict[int, RadioInfo]) -> Diagnosis | None:
        """Run until the end of the run, and return why it failed if it did. Raises SessionLost or LinkError."""
        ending: Diagnosis | None = INTERRUPTED
        try:
            with (
                radio_faults_end_session(),
                frame_loop(),
                priority_on(radio, "bs", self._settings) as priority,
                awake_on(radio, self._settings) as self._history.awake,
            ):
                self._history.note_priority("bs", priority)
                self._history.note_priority("emulator", radio.info.details.get("priority"))
                self._attendance.begin(session, ue_radios)
                self._history.sessions += 1
                session.loop.station.chore = partial(next, self._chores())
                between = partial(self._between_frames, session, radio)
                ending = session.loop.run(partial(self._failure, session), between)
                return ending
        except LinkError as error:
            ending = Diagnosis(error.stage, str(error))
            if isinstance(error, SessionLost) and not ending.aborts:
                ending = Diagnosis("control", f"the session was given up, as {error}")
            raise
        finally:
            if session.instruments.capture:
                # A recorder that has failed says so again when it is closed.
                with suppress(LinkError):
                    session.instruments.capture.end(ending)

    def _between_frames(self, session: BsSession, radio: Radio) -> None:
        if session.needs_steady_gain:
            hold_gain(radio)
        if self._attendance.admit():
            self._compare_with_calibration()

    def _chores(self) -> Iterator[None]:
        """What is done now and then, in steps that are short enough to go between two slots."""
        while True:
            due = time.monotonic() + _PROGRESS_S
            while time.monotonic() < due:
                yield
            result = self._history.result(running=True)
            yield
            self._tell_ues(result)
            self._on_progress(result)
            yield
            collect_garbage()

    def _tell_ues(self, result: Result) -> None:
        self._control.send(Summary(result, "running"))

    def _failure(self, session: BsSession) -> Diagnosis | None:
        """Why the run fails. Raises SessionLost instead where a new session might do better."""
        settings, finished = self._settings, session.loop.finished
        # The few frames that are left for a last session are no ground to judge a run on.
        no_link = session.monitor.diagnosis(final=finished and self._history.sessions == 1)
        stalls, diagnosis = self._history.stalls, no_link
        # No part of a file is acknowledged during a stall.
        if not diagnosis and self._payload_kind == "file" and (finished or not stalls.recent):
            diagnosis = transfer_failure(self._payloads, settings, finished, self._attendance.away_s)
        if diagnosis is None:
            return None
        may_recover = stalls.in_session or (no_link and (self._has_worked or session.monitor.worked))
        # In lock-step a failure is the scenario's result, and another session would only draw an easier channel.
        if may_recover and not (finished or session.radio.info.lockstep):
            raise SessionLost(diagnosis.stage, diagnosis.message)
        return diagnosis


class _TrialRun(BsRun):
    """One session of test data, for `link.lead = auto`. Nothing of it is counted, shown or recorded."""

    def __init__(self, settings: Settings, control: BsControl, quorum: Quorum) -> None:
        super().__init__(settings, control, lambda _: None, quorum=quorum)
        self._payload_kind, self._lockstep = "test packets" if settings.link.fec else "test bits", False

    def timed(self) -> Trial:
        """Raises LinkError if the run cannot go on."""
        with ExitStack() as stack:
            self._open_payloads(stack)
            try:
                self._session()
            except SessionLost as lost:
                self._control.break_off(Diagnosis(lost.stage, str(lost)))
        gc.collect()
        return Trial(self._lockstep, self._history.lead)

    def _welcome(self) -> Welcome:
        return replace(super()._welcome(), trial=True)

    def _frames(self, session: BsSession, radio: Radio, ue_radios: dict[int, RadioInfo]) -> Diagnosis | None:
        self._lockstep = radio.info.lockstep
        if not self._lockstep and self._history.lead.latency_s < phy_config(self._settings).least_lead_s:
            super()._frames(session, radio, ue_radios)
        # To the UEs and an emulator it is a session that is lost, so they wait for the next.
        raise SessionLost("control", "the trial of a lead is over.")

    def _tell_ues(self, result: Result) -> None:
        """They would take these counts for the run's."""
