"""What the BS keeps from one session to the next, and the result that it adds up to."""

import logging
import math
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from msgspec.structs import replace

from transceiver.link.payload import RealData
from transceiver.metrics.lead_meter import LeadMeter
from transceiver.metrics.records import FrameRecord, Observer
from transceiver.metrics.result import Diagnosis, Outage, Result, Transmission, ongoing
from transceiver.metrics.run_statistics import RunStatistics, make_result
from transceiver.metrics.stalls import Stalls
from transceiver.radio.base import RadioInfo, end_name
from transceiver.runtime.bs_session import BsSession
from transceiver.runtime.traffic import udp_notes
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.traffic.counts import Datagrams, pooled_traffic, summed_datagrams

_MAX_OUTAGES = 100
# A run that is longer than this says so once while it runs, if many of its frames are late.
_WARN_AFTER_S = 90.0


class _OwnCounts(NamedTuple):
    """What one end counts by itself. It begins afresh whenever that end opens its radio."""

    radio: RadioInfo | None = None
    transmit: Transmission = Transmission()
    udp: Datagrams | None = None

    def after(self, earlier: "_OwnCounts | None") -> "_OwnCounts":
        """With the `earlier` counts of the same end added."""
        if earlier is None:
            return self
        radio = self.radio or earlier.radio
        if self.radio and earlier.radio and "losses" in self.radio.details:
            losses = Counter(self.radio.details["losses"])
            losses.update(earlier.radio.details.get("losses", {}))
            radio = replace(self.radio, details={**self.radio.details, "losses": dict(losses)})
        return _OwnCounts(radio, _combined(self.transmit, earlier.transmit), summed_datagrams([self.udp, earlier.udp]))


class SessionHistory(Observer):
    """A run's outages, and what its radios, transmitters and bridges say of themselves. `statistics` has the frames.

    Attributes:
        sessions: those in which frames began.
        session: the latest one.
        notes: warnings for the result.
        awake: whether the BS's cores are kept awake, if it has asked.
        stalls, lead: they must observe the loop of each session that is on a real clock, in this order.
    """

    def __init__(
        self, settings: Settings, statistics: RunStatistics, notes: list[str], calibrated: bool, bridged: bool
    ) -> None:
        self._settings, self._statistics, self._calibrated, self._bridged = settings, statistics, calibrated, bridged
        self.notes, self.sessions = notes, 0
        self.session: BsSession | None = None
        self.awake: bool | None = None
        self._latest: dict[str, _OwnCounts] = {}
        self._earlier: dict[str, _OwnCounts] = {}
        self._outages: deque[Outage] = deque(maxlen=_MAX_OUTAGES)
        self._down_at, self._priority = 0.0, dict[str, bool]()
        config = phy_config(settings)
        self._warn_after, self._has_warned = _WARN_AFTER_S / config.airtime_s, False
        self.stalls, self.lead = Stalls(config, settings.run.patience, settings.run.timeout), LeadMeter(config)

    @property
    def radios(self) -> dict[str, RadioInfo]:
        """The latest of each end that has had one, by its name."""
        return {name: counts.radio for name, counts in self._totals().items() if counts.radio}

    @property
    def outage(self) -> Outage | None:
        """The one that is going on."""
        return ongoing(self._outages)

    @contextmanager
    def noting_the_log(self) -> Iterator[None]:
        """In this context a warning that a stage logs becomes a note."""
        handler, logger = logging.Handler(logging.WARNING), logging.getLogger("transceiver")
        handler.emit = lambda record: self.note(record.getMessage())  # type: ignore[method-assign]
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)

    def note(self, *notes: str) -> None:
        """Add those that are new."""
        self.notes += [note for note in notes if note not in self.notes]

    def note_priority(self, name: str, given: bool | None) -> None:
        """What an end or the emulator was told, if it has asked for real-time priority."""
        if given is not None:
            self._priority[name] = given

    def follow(self, session: BsSession) -> None:
        self.stalls.begin_session()
        self.lead.follow(session.radio)
        session.monitor.setup.lead_remedy = self.lead.remedy
        if self.sessions:
            self._earlier = self._totals()
        self.session, self._latest = session, {}

    def follow_ue(self, user: int, radio: RadioInfo) -> None:
        """This user's UE is about to begin, with the radio that it has just opened."""
        if before := self._latest.get(name := end_name(user)):
            self._earlier[name] = before.after(self._earlier.get(name))
        self._latest[name] = _OwnCounts(radio)

    def on_closed(self, record: FrameRecord) -> None:
        if (report := record.report) is None or (known := self._latest.get(name := end_name(record.user))) is None:
            return
        self._latest[name] = _OwnCounts(
            report.radio or known.radio, report.transmit or known.transmit, report.udp or known.udp
        )
        if (outage := self.outage) and self._statistics.planned > outage.after_frames:
            self._outages[-1] = replace(outage, duration_s=time.monotonic() - self._down_at)

    def abandon(self) -> None:
        """The frames that the UE has not reported are lost."""
        if self.session:
            self.session.loop.abandon()

    def lose_session(self, diagnosis: Diagnosis) -> None:
        """Begin an outage, which lasts until frames are counted again."""
        self.abandon()
        if self.sessions and not self.outage:
            self._outages.append(Outage(diagnosis.stage, diagnosis.message, self._statistics.planned))
            self._down_at = time.monotonic()

    def result(self, diagnosis: Diagnosis | None = None, running: bool = False) -> Result:
        """A `running` one has no notes on the errors so far, which later frames may prove wrong."""
        totals, session = self._totals(), self.session
        result = make_result(self._settings, self._statistics, self.radios, diagnosis)
        result = self._with_traffic(session.completed(result), totals) if session else result
        link_notes = session.monitor.notes(diagnosis) if session and not running else []
        if not running:
            link_notes += self.stalls.notes() + self.lead.notes() + udp_notes(result.data, self._settings)
        elif not self._has_warned and self._statistics.planned > self._warn_after and (late := self.lead.notes()):
            self._has_warned = True
            self.note(f"in the first {self._statistics.planned} frames, {late[0]}")
        return replace(
            result,
            transmit={name: counts.transmit for name, counts in totals.items()},
            timing=replace(result.timing, priority=dict(self._priority), awake=self.awake),
            calibrated=self._calibrated,
            notes=list(dict.fromkeys(self.notes + result.notes + link_notes)),
            sessions=self.sessions,
            outages=list(self._outages),
        )

    def _totals(self) -> dict[str, _OwnCounts]:
        """Of the whole run, by the end's name."""
        latest = dict(self._latest)
        if self.session:
            latest["bs"] = _OwnCounts(self.session.radio.info, self.session.sender.transmitter.summary())
        totals = self._earlier | {name: counts.after(self._earlier.get(name)) for name, counts in latest.items()}
        return dict(sorted(totals.items()))

    def _with_traffic(self, result: Result, totals: dict[str, _OwnCounts]) -> Result:
        """Add the counts of files and datagrams to those of the packets."""
        if not (self.session and result.data):
            return result
        at_ues = [totals.get(end_name(user), _OwnCounts()).udp or Datagrams() for user in range(len(result.users))]
        bridged, users = self._bridged or any(udp.taken for udp in at_ues), []
        for user, (counts, payload) in enumerate(zip(result.users, self.session.payloads, strict=True)):
            udp = {"bs": summed_datagrams([payload.datagrams]), end_name(user): at_ues[user]} if bridged else {}
            file = payload.sender.counts() if isinstance(payload, RealData) and payload.sender else None
            users.append(replace(counts, data=counts.data and replace(counts.data, file=file, udp=udp)))
        return replace(
            result, users=users, data=pooled_traffic(result.data, [user.data for user in users if user.data])
        )


def _combined(*parts: Transmission) -> Transmission:
    def mean_db(name: str) -> float | None:
        known = [(part.samples, level) for part in parts if (level := getattr(part, name)) is not None]
        samples = sum(count for count, _ in known)
        return 10 * math.log10(sum(count * 10 ** (level / 10) for count, level in known) / samples) if samples else None

    samples, clipped = sum(part.samples for part in parts), sum(part.clipped for part in parts)
    return Transmission(samples, clipped, mean_db("papr_db"), mean_db("out_of_band_db"))
