"""The figures of a run's planned frames, and the result that is made from them."""

import time
from itertools import compress
from typing import TYPE_CHECKING

import msgspec
from msgspec.structs import replace

from transceiver import __version__
from transceiver.metrics.counter import ErrorCounter, frames_are_correlated
from transceiver.metrics.diagnosis import is_unpredictable
from transceiver.metrics.intervals import Durations, ErrorRate, decibels
from transceiver.metrics.records import FrameRecord, Observer
from transceiver.metrics.result import (
    Audit,
    Diagnosis,
    Direction,
    Frames,
    Outage,
    PredictionSummary,
    Result,
    Slots,
    Timing,
    UserResult,
)
from transceiver.phy.config import PhyConfig
from transceiver.radio.base import RadioInfo
from transceiver.radio.tuning import expected_source, imposed_profile
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import ChannelSettings, FrontendSettings, Settings, snr_db
from transceiver.support.addresses import is_hardware
from transceiver.traffic.counts import Data, Packets

if TYPE_CHECKING:
    from transceiver.traffic.packets import Packing
INTERRUPTED = Diagnosis("interrupted", "the run was stopped. The counts are those so far.")
# An emulated radio has these among its details, and a result has them elsewhere.
_OF_THE_EMULATOR = ("settings", "priority")
_STAGES = (
    "beacon_heard",
    "uplink_found",
    "downlink_sent",
    "late",
    "uplink_late",
    "unpredictable",
    "with_history",
    "bs_clipped",
    "ue_clipped",
)


class RunStatistics(Observer):
    """`packings` are the downlink's and the uplink's, with real data. Errors are then counted on the known bits.

    It pools all users, unless it is `of_one`.

    Attributes:
        users: each one's own.
    """

    def __init__(
        self, config: PhyConfig, packings: "tuple[Packing, Packing] | None" = None, of_one: bool = False
    ) -> None:
        self._config, self._packings = config, packings
        pools = config.users > 1 and not of_one
        self.users: list[RunStatistics] = (
            [RunStatistics(own, packings, of_one=True) for own in config.per_user] if pools else [self]
        )
        down, up = [each.known_bits for each in packings or ()] or [
            config.schedule.pooled(kind).bits for kind in ("downlink", "uplink")
        ]
        self.counted_bits = down, up
        self.downlink, self.uplink = (ErrorCounter(ErrorRate(each)) for each in self.counted_bits)
        self._stages = dict.fromkeys(_STAGES, 0)
        self._turnaround = Durations()
        self._timed_frames, self._wall_s, self._last_frame_at = 0, 0.0, 0.0
        self._error = self._power = self._tested_error = self._tested_power = 0.0
        self._planned_slots = self._delivered_slots = self._late_slots = self._fallback_slots = 0

    @property
    def planned(self) -> int:
        """The frames on the air that have been counted for every user."""
        return min(user.downlink.frames for user in self.users)

    def on_frame(self, record: FrameRecord) -> None:
        if record.user:
            return
        before, self._last_frame_at = self._last_frame_at, time.perf_counter()
        if record.planned:
            self._timed_frames += 1
            self._wall_s += self._last_frame_at - before

    def on_closed(self, record: FrameRecord) -> None:
        if not record.planned:
            return
        if len(self.users) > 1:
            self.users[record.user].on_closed(record)
        before = self.downlink.delivered
        self.downlink.add(record.downlink)
        self.uplink.add(record.uplink)
        if (counts := record.downlink.counts) and self.downlink.delivered > before:
            self._delivered_slots += max(len(record.downlinks) - counts.lost_slots, 1)
        self._planned_slots += len(record.downlinks)
        for slot in record.downlinks:
            self._late_slots += slot.late
            self._fallback_slots += slot.fallback
            if slot.turnaround_s is not None:
                self._turnaround.add(slot.turnaround_s)
        if prediction := record.uplink.prediction:
            self._error += prediction.error
            self._power += prediction.power
            self._tested_error += prediction.tested_error
            self._tested_power += prediction.tested_power
        for name in compress(_STAGES, self._stages_of(record)):
            self._stages[name] += 1

    def frames(self) -> Frames:
        downlink = self.downlink
        return Frames(downlink.frames, downlink.delivered, downlink.lost, self._stages["late"], downlink.fallback)

    def slots(self) -> Slots:
        planned, delivered = self._planned_slots, self._delivered_slots
        return Slots(planned, delivered, planned - delivered, int(self._late_slots), int(self._fallback_slots))

    def stages(self) -> dict[str, int]:
        """How many planned frames passed, or met, each stage."""
        return {**self._stages, "downlink_locked": self.downlink.delivered, "fallback": self.downlink.fallback}

    def direction(self, counter: ErrorCounter, correlated: bool) -> Direction:
        """The figures of `downlink` or `uplink`. `correlated` says that frames close in time may fade together."""
        planned, errors, frame_bits = counter.frames, counter.rate.errors, counter.rate.bits_per_frame
        return Direction(
            bits=counter.bits,
            errors=errors,
            ber=counter.ber if counter.bits else None,
            ber_ci95=counter.ber_interval(correlated),
            ber_all=(errors + (planned * frame_bits - counter.bits) / 2) / (planned * frame_bits) if planned else None,
            goodput_bps=len(self.users) * counter.clean_bits / (planned * self._config.airtime_s) if planned else 0.0,
            snr_db=decibels(counter.signal / counter.noise) if counter.noise else None,
            noise_dbfs=decibels(counter.noise / counter.measured) if counter.measured else None,
            evm_db=decibels(counter.error_power / counter.delivered) if counter.bits else None,
        )

    def data(self) -> Data | None:
        if self._packings is None:
            return None
        return Data(
            _packets(self.downlink, self._packings[0].packets_per_burst),
            _packets(self.uplink, self._packings[1].packets_per_burst),
        )

    def timing(self) -> Timing:
        factor = self._timed_frames * self._config.airtime_s / self._wall_s if self._wall_s else None
        return Timing(factor, self._turnaround.milliseconds(), self._config.least_lead_s)

    def summary(self, correlated: bool) -> UserResult:
        down, up = (self.direction(counter, correlated) for counter in (self.downlink, self.uplink))
        return UserResult(self.frames(), self.slots(), down, up, self.prediction(correlated), self.data())

    def prediction(self, correlated: bool = True) -> PredictionSummary:
        """The error that the tracker has expected of itself so far, and that which later pilots have shown.

        They show nothing unless the frames are `correlated`.
        """
        error_db = decibels(self._error / self._power) if self._power else None
        measured_db = decibels(self._tested_error / self._tested_power) if self._tested_power and correlated else None
        return PredictionSummary(error_db, self._stages["unpredictable"], self._stages["with_history"], measured_db)

    def _stages_of(self, record: FrameRecord) -> tuple[object, ...]:
        """Whether it passed, or met, each of `_STAGES`."""
        uplink, downlink = record.uplink, record.downlink
        return (
            record.beacon_found,
            uplink.found,
            downlink.sent and not downlink.late,
            downlink.late,
            uplink.late,
            is_unpredictable(self._config, uplink.prediction),
            uplink.prediction and uplink.prediction.with_history,
            uplink.levels and uplink.levels.clipped,
            downlink.levels and downlink.levels.clipped,
        )


def _packets(counter: ErrorCounter, per_burst: int) -> Packets:
    sent = counter.frames * per_burst
    failed = sent - counter.packets
    return Packets(sent, failed, failed / sent if sent else None, counter.corrected, counter.clean_bits // 8)


def make_result(
    settings: Settings, statistics: RunStatistics, radios: dict[str, RadioInfo], diagnosis: Diagnosis | None
) -> Result:
    """The counts so far. If an emulator made the channel, its settings replace ours, unless we imposed one."""
    bs = radios.get("bs")
    imposed = imposed_profile(settings) if bs is None or "imposed" in bs.details else None
    if bs and "settings" in bs.details:
        emulated = bs.details["settings"]
        channel = msgspec.convert(emulated["channel"], ChannelSettings)
        if imposed:
            channel = replace(settings.channel, profile=channel.profile, frontend=channel.frontend)
        settings = replace(
            settings,
            run=replace(settings.run, realtime=not bs.lockstep),
            channel=channel,
            frontend=msgspec.convert(emulated["frontend"], FrontendSettings),
        )
    source = bs.source if bs else expected_source(settings)
    drawn = source == "emulated" and not is_hardware(settings.radio.device)
    correlated = frames_are_correlated(settings.channel if drawn or imposed else None, imposed)
    users = [user.summary(correlated) for user in statistics.users]
    pooled = users[0] if len(users) == 1 else statistics.summary(correlated)
    return Result(
        version=__version__,
        source=source,
        settings=settings,
        frames=pooled.frames,
        slots=pooled.slots,
        downlink=pooled.downlink,
        uplink=pooled.uplink,
        timing=statistics.timing(),
        audit=Audit(),
        diagnosis=diagnosis,
        stages=statistics.stages(),
        prediction=pooled.prediction,
        transmit={},
        radios={
            role: replace(info, details={k: v for k, v in info.details.items() if k not in _OF_THE_EMULATOR})
            for role, info in radios.items()
        },
        calibrated=False,
        notes=_cable_notes(settings, bs) + _loss_notes(radios),
        imposed_channel=imposed,
        data=pooled.data,
        users=users,
    )


def _cable_notes(settings: Settings, bs: RadioInfo | None) -> list[str]:
    """The cable's own noise goes through an imposed channel and fades with it, so it has to be small."""
    cable_db = bs.details.get("imposed", {}).get("cable_snr_db") if bs else None
    wanted_db = snr_db(settings.channel, uplink=True)
    if cable_db is None or cable_db >= wanted_db + 10:
        return []
    return [
        f"the cable's uplink SNR is under {wanted_db + 10:g} dB, so some of the noise fades with the imposed channel. "
        "Raise the UE's --tx-gain, or lower --snr."
    ]


def _loss_notes(radios: dict[str, RadioInfo]) -> list[str]:
    return [
        f"the {role.upper()}'s radio reports {', '.join(counts)}."
        for role, radio in radios.items()
        if (counts := [f"{name.replace('_', ' ')}: {n}" for name, n in radio.details.get("losses", {}).items() if n])
    ]


def cut_short(settings: Settings, latest: Result | None, diagnosis: Diagnosis | None) -> Result:
    """The result of a run whose BS could not give one: its latest counts, or none."""
    if latest:
        return replace(latest, diagnosis=diagnosis)
    return replace(make_result(settings, RunStatistics(phy_config(settings)), {}, diagnosis), sessions=0)


def after_outage(outage: Outage | None, diagnosis: Diagnosis) -> Diagnosis:
    """Why a run gave up, led by what took the link down in the first place."""
    if outage is None or outage.message == diagnosis.message:
        return diagnosis
    return replace(diagnosis, message=f"{outage.message} After that, {diagnosis.message}")
