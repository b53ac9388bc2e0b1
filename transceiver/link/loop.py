"""The BS's loop over the frames of one session."""

import gc
import time
from collections.abc import Callable
from contextlib import suppress

from transceiver.link.base_station import BaseStation
from transceiver.link.control.bs import BsControl
from transceiver.link.control.messages import Summary, Tick
from transceiver.link.control.session import LAG
from transceiver.metrics.reporting import INTERRUPTED
from transceiver.metrics.result import Diagnosis, Result
from transceiver.radio.base import Radio
from transceiver.runtime.instruments import Instruments
from transceiver.runtime.process import frame_loop
from transceiver.runtime.radios import hold_gain
from transceiver.runtime.session_history import Books
from transceiver.runtime.sessions import radio_faults_lose_the_session
from transceiver.runtime.traffic import transfer_verdict
from transceiver.support.errors import LinkError, SessionLost

_PROGRESS_S = 0.25
# A silence of this share of run.patience is enough to explain a verdict.
_STALL = 0.25


class BsFrames:
    """`radio` is the one under any instruments. `has_worked` says that the link did in an earlier session."""

    def __init__(
        self,
        station: BaseStation,
        radio: Radio,
        instruments: Instruments | None,
        control: BsControl,
        books: Books,
        has_worked: bool,
    ) -> None:
        self._station, self._radio, self._instruments = station, radio, instruments
        self._control, self._books, self._has_worked = control, books, has_worked
        self._sender = station.endpoint.sender if station.endpoint else None

    def run(self, on_progress: Callable[[Result], None]) -> Diagnosis | None:
        """Run until the end of the run, and return why it failed if it did. Raises SessionLost or LinkError."""
        ending: Diagnosis | None = INTERRUPTED
        try:
            with radio_faults_lose_the_session(), frame_loop():
                return (ending := self._loop(self._begin(), on_progress))
        except LinkError as error:
            ending = Diagnosis(error.stage, str(error))
            if isinstance(error, SessionLost) and not ending.breaks_off:
                ending = Diagnosis("control", f"the session was given up, as {error}")
            raise
        finally:
            if self._instruments:
                # A recorder that has failed says so again when it is closed.
                with suppress(LinkError):
                    self._instruments.end_bs(ending)

    def _begin(self) -> int:
        station, books = self._station, self._books
        start = station.begin(books.radios["ue"].timestamps)
        self._control.start(start)
        books.sessions += 1
        if self._instruments:
            self._instruments.begin(start, books.radios, station.endpoint is not None, books.calibrated)
        return start.frame

    def _loop(self, frame: int, on_progress: Callable[[Result], None]) -> Diagnosis | None:
        station, control, instruments = self._station, self._control, self._instruments
        ledger, shown, counting = station.ledger, time.monotonic(), False
        while True:
            counting |= ledger.counts(frame + LAG)
            control.send(Tick(frame, station.cell.advance, counting))
            if ledger.counts(frame):
                hold_gain(self._radio)
            for report in control.due(frame, self._radio.info.lockstep):
                self._books.take(report)
                if instruments:
                    instruments.took(report)
            if (diagnosis := self._verdict()) or ledger.finished:
                return diagnosis
            station.step(frame)
            if last := bool(self._sender and self._sender.whole):
                ledger.end_with(frame)
            if instruments:
                instruments.after_bs(station.record, last, ledger.judge.verdict)
            frame += 1
            if time.monotonic() - shown > _PROGRESS_S:
                shown, result = time.monotonic(), self._books.result()
                control.send(Summary(result, "running"))
                on_progress(result)
                gc.collect()

    def _verdict(self) -> Diagnosis | None:
        """Why the run fails. Raises SessionLost instead where a new session might do better."""
        ledger, plan = self._station.ledger, self._station.plan
        # The few frames that are left for a last session are no ground to judge a run on.
        no_link = diagnosis = ledger.judge.verdict(final=ledger.finished and self._books.sessions == 1)
        if self._sender and not diagnosis:
            diagnosis = transfer_verdict(self._sender, plan.settings, ledger.finished)
        # In lock-step a verdict is the scenario's result, and another session would only draw an easier channel.
        if diagnosis and not (ledger.finished or self._radio.info.lockstep):
            stalled = self._control.longest_silence_s > _STALL * plan.settings.run.patience * plan.airtime_s
            if stalled or (no_link and (self._has_worked or ledger.judge.worked)):
                raise SessionLost(diagnosis.stage, diagnosis.message)
        return diagnosis
