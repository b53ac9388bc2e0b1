"""What the BS keeps from one session to the next, and the result that it adds up to."""

import math
import time
from collections import Counter, deque

from msgspec.structs import astuple, replace

from transceiver.link.base_station import BaseStation
from transceiver.link.control.messages import Report
from transceiver.metrics.reporting import make_result
from transceiver.metrics.result import Audit, Diagnosis, Outage, Result, Transmission, ongoing
from transceiver.metrics.run_statistics import Ledger
from transceiver.phy.config import Plan
from transceiver.radio.base import RadioInfo
from transceiver.traffic.counts import Data, Datagrams

_MOST_OUTAGES = 100


class Books:
    """The counts of a whole run.

    Attributes:
        sessions: those in which frames began.
        radios: the present session's.
        notes: warnings for the result. One that is added twice is given once.
    """

    def __init__(self, plan: Plan, calibrated: bool, bridged: bool) -> None:
        self.plan, self.calibrated, self._bridged = plan, calibrated, bridged
        self.ledger, self.sessions = Ledger(plan), 0
        self.station: BaseStation | None = None
        self.radios: dict[str, RadioInfo] = {}
        self.notes: list[str] = []
        self._ue_udp = Datagrams()
        self._earlier: Result | None = None
        self._outages: deque[Outage] = deque(maxlen=_MOST_OUTAGES)
        self._down_at = 0.0

    @property
    def outage(self) -> Outage | None:
        """The one that is going on."""
        return ongoing(self._outages)

    def hand_to(self, station: BaseStation) -> None:
        """A new session's station goes on with the counts."""
        if self.station and self.sessions:
            self._earlier = self.result()
            self.ledger.begin_session()
            station.ledger, station.auditor = self.ledger, self.station.auditor
        self.station, self.ledger = station, station.ledger
        self.radios, self._ue_udp = {}, Datagrams()

    def take(self, report: Report) -> None:
        """Count the UE's report of a frame."""
        assert self.station is not None
        self.radios["ue"], self._ue_udp = report.radio or self.radios["ue"], report.udp or self._ue_udp
        self.station.take(report)
        if (outage := self.outage) and self.ledger.planned > outage.after_frames:
            self._outages[-1] = replace(outage, duration_s=time.monotonic() - self._down_at)

    def lose_session(self, diagnosis: Diagnosis) -> None:
        """The frames in the air are lost. An outage lasts until frames are counted again."""
        self.ledger.abandon()
        if self.sessions and not self.outage:
            self._outages.append(Outage(diagnosis.stage, diagnosis.message, self.ledger.planned))
            self._down_at = time.monotonic()

    def result(self, diagnosis: Diagnosis | None = None, audit: Audit | None = None) -> Result:
        """The counts so far."""
        station, earlier, transmit = self.station, self._earlier, {}
        if station:
            self.radios["bs"] = station.radio.info
            transmit = {"bs": station.cell.transmitter.summary(), "ue": self.ledger.ue_transmission}
        result = make_result(self.plan.settings, self.ledger, self.radios, diagnosis)
        result = replace(
            result,
            audit=audit or Audit(),
            transmit=transmit,
            data=self._data(result.data),
            calibrated=self.calibrated,
            notes=list(dict.fromkeys(self.notes + result.notes)),
            sessions=self.sessions,
            outages=list(self._outages),
        )
        return _with_earlier(result, earlier) if earlier else result

    def _data(self, packets: Data | None) -> Data | None:
        endpoint = self.station.endpoint if self.station else None
        if not (packets and endpoint and endpoint.bridge):
            return packets
        udp = {"bs": replace(endpoint.bridge.counts), "ue": self._ue_udp}
        used = self._bridged or self._ue_udp.taken
        return replace(packets, file=endpoint.sender.counts() if endpoint.sender else None, udp=udp if used else {})


def _with_earlier(result: Result, earlier: Result) -> Result:
    """Add what the radios, transmitters and bridges of the earlier sessions counted by themselves."""
    radios, data = dict(earlier.radios), result.data
    for role, radio in result.radios.items():
        if role in radios and "losses" in radio.details:
            losses = Counter(radio.details["losses"])
            losses.update(radios[role].details.get("losses", {}))
            radio = replace(radio, details={**radio.details, "losses": dict(losses)})
        radios[role] = radio
    if data and earlier.data:
        udp = dict(data.udp)
        for end, before in earlier.data.udp.items():
            udp[end] = Datagrams(*map(sum, zip(astuple(before), astuple(udp.get(end, Datagrams())), strict=True)))
        data = replace(data, udp=udp)
    transmit = {end: _both(sent, earlier.transmit[end]) for end, sent in result.transmit.items()}
    return replace(result, radios=radios, data=data, transmit=transmit)


def _both(*parts: Transmission) -> Transmission:
    def mean_db(name: str) -> float | None:
        known = [(part.samples, level) for part in parts if (level := getattr(part, name)) is not None]
        samples = sum(count for count, _ in known)
        return 10 * math.log10(sum(count * 10 ** (level / 10) for count, level in known) / samples) if samples else None

    samples, clipped = sum(part.samples for part in parts), sum(part.clipped for part in parts)
    return Transmission(samples, clipped, mean_db("papr_db"), mean_db("out_of_band_db"))
