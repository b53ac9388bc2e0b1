"""The BS process: one session after another, until the frames that were asked for have been counted."""

import gc
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import UTC, datetime

from msgspec.structs import replace

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.link.base_station import BaseStation
from transceiver.link.calibration import Calibrator
from transceiver.link.calibration_file import Calibration
from transceiver.link.control.bs import BsControl
from transceiver.link.control.messages import Cargo, Summary, Welcome
from transceiver.link.loop import BsFrames
from transceiver.metrics.audit import Auditor
from transceiver.metrics.reporting import INTERRUPTED, after_outage
from transceiver.metrics.result import Audit, Diagnosis, Result
from transceiver.phy.config import Plan
from transceiver.phy.uplink_receiver import Chain
from transceiver.radio.base import Radio
from transceiver.radio.emulated.wire import Session
from transceiver.runtime.instruments import Instruments
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.runtime.radios import radio_warnings, require_leave_to_transmit, timing_warnings, with_imposed_channel
from transceiver.runtime.realtime import fitted_to_lead
from transceiver.runtime.resolve import calibration_of
from transceiver.runtime.session_history import Books
from transceiver.runtime.sessions import recording_apart, session_radio
from transceiver.runtime.traffic import cargo_of, open_endpoint
from transceiver.runtime.warm_up import made_up_uplink, warm_radio_path
from transceiver.settings.schema import Settings
from transceiver.support import signals
from transceiver.support.addresses import is_hardware
from transceiver.support.errors import LinkError, SessionLost
from transceiver.traffic.endpoint import Endpoint

# Between tries at a radio that will not open.
_RETRY_S = 0.5


class BsRun:
    """One run of the BS, or one calibration.

    Args:
        settings: resolved.
        control: already listening.
        on_progress: gets the result so far a few times a second, between deadlines, and when a session is lost.
        station: makes what handles the frames. `Calibrator` sounds both directions and fits `made`. Only a
            plain `BaseStation` goes on in another session.
        extras: the view, the recording and real data.

    Attributes:
        made: the calibration, once a calibrating run has succeeded.
    """

    def __init__(
        self,
        settings: Settings,
        control: BsControl,
        on_progress: Callable[[Result], None],
        station: Callable[[Plan, Radio, Correction | None], BaseStation] = BaseStation,
        extras: RunOptions = NO_OPTIONS,
    ) -> None:
        require_leave_to_transmit(settings)
        if station is Calibrator:
            settings = replace(settings, radio=replace(settings.radio, impose_channel=None))
        self._calibration = None if station is Calibrator else calibration_of(settings)
        if self._calibration and settings.radio.rx_gain is None:
            settings = replace(settings, radio=replace(settings.radio, rx_gain=self._calibration.bs.rx_gain))
        self._control, self._on_progress, self._make_station, self._extras = control, on_progress, station, extras
        self._books = Books(Plan(settings), self._calibration is not None, extras.udp)
        self._books.notes += radio_warnings(settings)
        if station is Calibrator:
            self._books.notes.append("this is a calibration. Its frames carry no data, so they all count as lost.")
        self._name, self._has_worked = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(2)}", False
        self.made: Calibration | None = None

    def run(self) -> Result:
        """Run to the end. A failure or an interruption is in the result's diagnosis, with the counts so far."""
        with closing(self._control) as control:
            try:
                result = self._result()
            except Exception as error:
                # The UE transmits until it hears of this.
                control.leave(Diagnosis("radio", str(error) or type(error).__name__))
                raise
            if result.diagnosis == INTERRUPTED and signals.by_the_system():
                control.send(Summary(result, "running"))
                control.break_off(INTERRUPTED)
            else:
                control.finish(result)
            return result

    def _result(self) -> Result:
        books, audit = self._books, Audit()
        try:
            self._fit_to_lead()
            diagnosis = self._sessions()
            if diagnosis is None and isinstance(books.station, Calibrator):
                self.made = books.station.calibration(books.radios["bs"], books.radios["ue"])
            if books.station:
                audit = books.station.auditor.run()
        except LinkError as error:
            diagnosis = after_outage(books.outage, Diagnosis(error.stage, str(error)))
        except KeyboardInterrupt:
            diagnosis = INTERRUPTED
        if diagnosis and diagnosis.breaks_off:
            books.ledger.abandon()
        return books.result(diagnosis, audit)

    def _fit_to_lead(self) -> None:
        books = self._books
        if books.plan.settings.run.realtime or is_hardware(books.plan.settings.radio.device):
            settings, notes = fitted_to_lead(books.plan.settings)
            books.plan, books.notes = Plan(settings), books.notes + notes

    def _sessions(self) -> Diagnosis | None:
        """A lost session is followed by another, until the link has been down for `run.wait`."""
        books, run, down_since = self._books, self._books.plan.settings.run, None
        while True:
            begun, delivered = books.sessions, books.ledger.frames().delivered
            try:
                return self._session()
            except SessionLost as lost:
                gained = books.ledger.frames().delivered - delivered
                if gained and (books.ledger.judge.worked or gained > run.patience):
                    self._has_worked, down_since = True, None
                down_since = down_since or time.monotonic()
                resumable = self._make_station is BaseStation or not books.sessions
                if not resumable or time.monotonic() - down_since > run.wait:
                    raise
                diagnosis = Diagnosis(lost.stage, str(lost))
            books.lose_session(diagnosis)
            if books.ledger.finished:
                return diagnosis
            self._control.send(Summary(result := books.result(), "running"))
            self._control.break_off(diagnosis)
            self._on_progress(result)
            # The next session would freeze this one's garbage.
            gc.collect()
            if books.sessions == begun:
                time.sleep(_RETRY_S)

    def _session(self) -> Diagnosis | None:
        books, control, calibration, plan = self._books, self._control, self._calibration, self._books.plan
        cargo: Cargo = cargo_of(plan.settings, self._extras) if self._make_station is BaseStation else "test bits"
        rx_gain = calibration.ue.rx_gain if calibration else None
        welcome = Welcome(plan.settings, rx_gain, cargo, run=self._name, number=books.sessions + 1)
        with ExitStack() as stack:
            endpoint = None if cargo == "test bits" else open_endpoint(stack, plan, "bs", self._extras)
            control.welcome(welcome)
            _warm_up(plan)
            # The radio is silenced before a recording is waited for.
            afterwards = stack.enter_context(ExitStack())
            session = Session(control.session, welcome.number)
            radio = stack.enter_context(session_radio(plan, "bs", session, control.attend, books.sessions > 0))
            station, instruments = self._equipped(afterwards, radio, endpoint, welcome)
            books.radios = {"bs": radio.info, "ue": control.await_ready()}
            books.notes += timing_warnings(plan, radio.info)
            if calibration:
                books.notes += calibration.differences(plan.tuning(), radio.info, books.radios["ue"])
            self._on_progress(books.result())
            diagnosis = BsFrames(station, radio, instruments, control, books, self._has_worked).run(self._on_progress)
            control.send(Summary(books.result(diagnosis), "stopped"))
            return diagnosis

    def _equipped(
        self, stack: ExitStack, radio: Radio, endpoint: Endpoint | None, welcome: Welcome
    ) -> tuple[BaseStation, Instruments | None]:
        books, plan, instruments = self._books, self._books.plan, None
        radio, extras = with_imposed_channel(radio, plan, welcome.number), recording_apart(self._extras, welcome, False)
        if extras.view or extras.record:
            left = _with_frames(plan, plan.settings.run.frames - books.ledger.planned)
            instruments = stack.enter_context(closing(Instruments(extras, "bs", left, radio)))
            radio = instruments.radio
        station = self._make_station(plan, radio, self._calibration.correction() if self._calibration else None)
        if instruments and instruments.probe:
            station.chain.estimator = instruments.probe.around(station.chain.estimator)
        if endpoint and endpoint.sender:
            # The audit is spread over the frames that the file will need at least.
            least = endpoint.sender.counts().size // (endpoint.outgoing.slots * endpoint.outgoing.room) + 1
            station.auditor = Auditor(_with_frames(plan, min(least, plan.settings.run.frames)))
        books.hand_to(station)
        if endpoint:
            station.carry(endpoint)
        return station, instruments


def _with_frames(plan: Plan, frames: int) -> Plan:
    return Plan(replace(plan.settings, run=replace(plan.settings.run, frames=frames)))


def _warm_up(plan: Plan) -> None:
    warm_radio_path(plan)
    chain, symbols = Chain(plan), made_up_uplink(plan)
    estimate = chain.estimate(symbols)
    chain.equalise(estimate, symbols)
    if plan.settings.link.solver == "fast" or plan.waveform.n <= 256:
        chain.precode(estimate, 0, plan.payload("downlink", 0), 0.0, 1.0)
