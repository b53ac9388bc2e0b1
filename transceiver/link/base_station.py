"""The base station: one step for each frame, in the order of the signal."""

import time
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

from transceiver.dsp.arrays import Array, mean
from transceiver.link.antenna_calibration import AntennaCalibration
from transceiver.link.policy import Scheme, UserStages
from transceiver.link.sender import Sender
from transceiver.metrics.records import FrameRecord, PredictionQuality, Reception, SlotRecord
from transceiver.phy.bursts import Precoded, downlink_sounding
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import Addressee
from transceiver.phy.schedule import Schedule, Slot
from transceiver.phy.uplink_receiver import ChannelState, TrackedBurst


class UplinkSource(Protocol):
    """Where one user's uplinks come from: `UplinkTiming` on a radio, or a model with ideal timing."""

    @property
    def advance(self) -> int:
        """How many radio samples early the UE is to transmit."""

    def receive(self, frame: int, slot: Slot, steady: bool) -> Reception:
        """Wait for the slot's samples, and cut the burst out of them: if `steady`, just as the one before it."""


class _Uplink(NamedTuple):
    """One that was found, with the stages that handled it."""

    record: SlotRecord
    heard: Reception
    stages: UserStages
    burst: TrackedBurst


class BaseStation:
    """It learns of the channel only from `timings`, one for each user. It has no settings, seed or expected bits.

    While `antennas` are being calibrated, their soundings take the downlink's place.
    """

    def __init__(
        self,
        config: PhyConfig,
        timings: Sequence[UplinkSource],
        sender: Sender,
        antennas: AntennaCalibration | None = None,
    ) -> None:
        self._config, self.timings, self.sender, self.antennas = config, timings, sender, antennas
        self._steady, self._newest = [False] * len(timings), dict[int, _Uplink]()

    @property
    def calibrating(self) -> bool:
        return self.antennas is not None and not self.antennas.done

    def step(self, records: Sequence[FrameRecord], scheme: Scheme, bits: Sequence[Array]) -> None:
        """Run one frame, with each user's `bits` for all its downlink slots, and fill in each user's record."""
        frame, arrived_at = records[0].frame, 0.0
        waiting: list[list[_Uplink]] = [[] for _ in records]
        # Between two frames there is much else to do. So with cycles each user's slow work has a gap of its own.
        slots, users = len(records[0].downlinks), range(len(records))
        learners = {(user + 1) * slots // (len(users) + 1): user for user in users if slots > len(users) + 1}
        values = [scheme.transmitter.map(user, frame, own) for user, own in enumerate(bits)]
        for together in _order(tuple(record.schedule for record in records)):
            entry = records[together[0][0]].slots[together[0][1]]
            if (slot := entry.slot).kind == "uplink":
                heard = entry.take(self.timings[slot.user].receive(frame, slot, self._steady[slot.user]))
                arrived_at = heard.arrived_at
                if records[0].overrun:
                    break
                if heard.symbols is not None:
                    self._newest[slot.user] = uplink = _tracked(entry, heard, heard.symbols, scheme.users[slot.user])
                    waiting[slot.user].append(uplink)
            else:
                self._answer([records[user].slots[at] for user, at in together], scheme, values, arrived_at)
                if (user := learners.get(slot.index)) is not None:
                    self._steady[user] = scheme.users[user].receiver.learn()
        self.sender.send_beacon(frame + 1)
        # The uplinks' own data has no deadline, so it is equalised last.
        for uplinks in waiting:
            _decode(uplinks)
        if not learners:
            self._steady = [stages.receiver.learn() for stages in scheme.users]
        for record in records:
            record.pool()

    def _answer(self, entries: Sequence[SlotRecord], scheme: Scheme, values: Sequence[Array], since: float) -> None:
        """Send one downlink slot, to those users whose uplink was found within a frame's time before it."""
        frame, slot = entries[0].frame, entries[0].slot
        if not (gaps := self._gaps(frame, slot)):
            return
        users = [self._addressee(user, values[user][slot.index], gap) for user, gap in gaps.items() if values]
        if slot.sounding:
            burst = Precoded(downlink_sounding(slot, frame, self._config.antennas))
        elif self.antennas and self.calibrating:
            burst = self.antennas.sounding(frame, slot, users, self._strongest)
        else:
            burst = scheme.transmitter.precode(users, self.antennas.factors if self.antennas else None)
        # A precoded burst seems to a UE to start before its strongest path. Sent that much later, it is on time.
        delays = [self._strongest(user) + shift for user, shift in burst.window_shifts.items()]
        burst, sent, turnaround_s = self._send(frame, slot, burst, round(mean(delays or [0])), since)
        for entry in (entries[user] for user in burst.window_shifts or gaps):
            entry.sent, entry.late, entry.turnaround_s = sent, not sent, turnaround_s
            entry.written_at = since + turnaround_s
            entry.fallback, entry.signals.problem = burst.fallback, burst.problem
        for each in users:
            entries[each.user].prediction = _quality(each.states, self._newest[each.user].stages)

    def _send(self, frame: int, slot: Slot, burst: Precoded, delay: int, since: float) -> tuple[Precoded, bool, float]:
        """Write it part by part. Returns as much as was made, whether that was in time, and the turnaround.

        That is the lead that the burst needed: a later part counts less the air time of those before it.
        """
        turnaround_s = on_air_s = 0.0
        while True:
            sent = self.sender.send(frame, slot, burst, delay)
            turnaround_s = max(turnaround_s, time.perf_counter() - since - on_air_s)
            if not (sent and burst.more):
                return burst, sent, turnaround_s
            if self.sender.sends_parts:
                on_air_s = (burst.samples.shape[-1] - self._config.edge) / self._config.rate_hz
            burst = burst.more()

    def _gaps(self, frame: int, slot: Slot) -> dict[int, float]:
        """For each such user, the AFDM samples from the start of that uplink to the start of `slot`."""
        length, gaps = self._config.schedule.length, {}
        for user, (record, heard, _, _) in sorted(self._newest.items()):
            start = (frame - record.frame) * length + slot.start
            if start - record.slot.start < length:
                gaps[user] = heard.gap + start - self._config.downlink.start
        return gaps

    def _addressee(self, user: int, values: Array, gap: float) -> Addressee:
        _, _, stages, (states, _) = self._newest[user]
        noise = mean([state.noise_var for state in _with_a_channel(states)]) * stages.noise_ratio.value
        return Addressee(user, stages.receiver.predict(states, gap), values, gap, noise)

    def _strongest(self, user: int) -> int:
        return self._newest[user].heard.strongest


@lru_cache(16)
def _order(schedules: tuple[Schedule, ...]) -> list[list[tuple[int, int]]]:
    """The users' slots as the BS handles them: each uplink by itself, and each downlink for all users together.

    A slot is given by its schedule's number, and its own in that.
    """
    queues = [list(enumerate(each.slots))[::-1] for each in schedules]
    order = []
    while any(queues):
        uplinks = [user for user, queue in enumerate(queues) if queue and queue[-1][1].kind == "uplink"]
        users = [min(uplinks, key=lambda user: queues[user][-1][1].start)] if uplinks else range(len(queues))
        order.append([(user, queues[user].pop()[0]) for user in users])
    return order


def _tracked(entry: SlotRecord, heard: Reception, symbols: Array, stages: UserStages) -> _Uplink:
    states: Sequence[ChannelState] = ()
    if not entry.slot.sounding:
        snapshots = stages.receiver.estimate(symbols)
        entry.signals.snapshots, states = snapshots[0], stages.receiver.track(snapshots, heard.time, heard.window)
    return _Uplink(entry, heard, stages, TrackedBurst(states, symbols))


def _decode(uplinks: Sequence[_Uplink]) -> None:
    """Those of one user in one frame."""
    tracked = [each for each in uplinks if each.burst.states]
    for entry, _, stages, (states, _) in tracked:
        entry.signals.channels = [each.prediction.channel for each in states]
        entry.prediction = _quality(states, stages)
    if tracked and tracked[0].record.slot.bits:
        decoded = tracked[0].stages.receiver.equalise([each.burst for each in tracked])
        for uplink, own in zip(tracked, decoded, strict=True):
            uplink.record.signals.decoded = own


def _with_a_channel(states: Sequence[ChannelState]) -> Sequence[ChannelState]:
    """Or all, if none has one."""
    return states if len(states) == 1 else [state for state in states if state.prediction.power] or states


def _quality(states: Sequence[ChannelState], stages: UserStages) -> PredictionQuality:
    """The mean over the antennas that have a channel."""
    each = []
    for (_, power, error, spread, model), noise_var, tested, _ in _with_a_channel(states):
        noise, with_history = noise_var * stages.noise_ratio.value, model in ("paths with history", "recursive")
        each.append(PredictionQuality(power, error, noise, spread, with_history, *tested))
    return PredictionQuality.mean_of(each)
