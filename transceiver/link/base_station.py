"""The base station: one step for each frame, in the order of the signal."""

import time
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from msgspec import Struct

from transceiver.dsp.arrays import Array, mean
from transceiver.link.antenna_calibration import AntennaCalibration
from transceiver.link.fast_cycles import FastCycles
from transceiver.link.policy import Scheme, UserStages
from transceiver.link.sender import Sender
from transceiver.metrics.records import FrameRecord, PredictionQuality, Reception, SlotRecord
from transceiver.phy.bursts import Precoded, among_lost, downlink_sounding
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


class _Uplink(Struct):
    """One that was found, with the stages that handled it."""

    record: SlotRecord
    heard: Reception
    stages: UserStages
    burst: TrackedBurst


class BaseStation:
    """It learns of the channel only from `timings`, one for each user. It has no settings, seed or expected bits.

    While `antennas` are being calibrated, their soundings take the downlink's place. `fast` takes over the
    cycles that it can.
    """

    def __init__(
        self,
        config: PhyConfig,
        timings: Sequence[UplinkSource],
        sender: Sender,
        antennas: AntennaCalibration | None = None,
        fast: FastCycles | None = None,
    ) -> None:
        self._config, self.timings, self.sender, self.antennas = config, timings, sender, antennas
        self._fast, self._steady, self._newest = fast, [False] * len(timings), dict[int, _Uplink]()

    @property
    def calibrating(self) -> bool:
        return self.antennas is not None and not self.antennas.done

    def step(self, records: Sequence[FrameRecord], scheme: Scheme, bits: Sequence[Array]) -> None:
        """Run one frame, with each user's `bits` for all its downlink slots, and fill in each user's record."""
        frame, arrived_at, fast = (
            records[0].frame,
            0.0,
            self._fast if self._fast and self._fast.scheme is scheme else None,
        )
        waiting: list[list[_Uplink]] = [[] for _ in records]
        # Between two frames there is much else to do. So with cycles each user's slow work has a gap of its own.
        slots, users = len(records[0].downlinks), range(len(records))
        learners = {(user + 1) * slots // (len(users) + 1): user for user in users if slots > len(users) + 1}
        values = [scheme.transmitter.map(user, frame, own) for user, own in enumerate(bits)]
        for user, places in _order(tuple(record.schedule for record in records)):
            if user is not None:
                heard, uplink = self._hear(records[user].slots[places[0]], scheme.users[user], fast)
                arrived_at = heard.arrived_at
                if records[0].overrun:
                    break
                if uplink:
                    self._newest[user] = uplink
                    waiting[user].append(uplink)
            else:
                entries = [record.slots[at] for record, at in zip(records, places, strict=True)]
                self._answer(entries, scheme, fast, values, arrived_at)
                if (user := learners.get(entries[0].slot.index)) is not None:
                    self._steady[user] = scheme.users[user].receiver.learn()
        self.sender.send_beacon(frame + 1)
        # The uplinks' own data has no deadline, so it is equalised last.
        for record, uplinks in zip(records, waiting, strict=True):
            _decode(record, uplinks)
        if not learners:
            self._steady = [stages.receiver.learn() for stages in scheme.users]
        for record in records:
            record.pool()

    def _hear(self, entry: SlotRecord, stages: UserStages, fast: FastCycles | None) -> tuple[Reception, _Uplink | None]:
        """Wait for an uplink slot. If it is found, estimate and track its channel."""
        frame, slot = entry.frame, entry.slot
        states: Sequence[ChannelState] = ()
        if not fast:
            heard = self.timings[slot.user].receive(frame, slot, self._steady[slot.user])
        elif at_once := fast.uplinks[slot.user].hear(frame, slot, read := fast.timings[slot.user].read(frame, slot)):
            heard, entry.signals.snapshots, states = at_once
        else:
            heard = fast.timings[slot.user].examine(frame, slot, read, steady=True)
        if (symbols := entry.take(heard).symbols) is None:
            return heard, None
        if not (states or slot.sounding):
            snapshots = stages.receiver.estimate(symbols)
            entry.signals.snapshots, states = snapshots[0], stages.receiver.track(snapshots, heard.time, heard.window)
        return heard, _Uplink(entry, heard, stages, TrackedBurst(states, symbols))

    def _answer(
        self,
        entries: Sequence[SlotRecord],
        scheme: Scheme,
        fast: FastCycles | None,
        values: Sequence[Array],
        since: float,
    ) -> None:
        """Send one downlink slot, to those users whose uplink was found within a frame's time before it."""
        frame, slot = entries[0].frame, entries[0].slot
        if not (gaps := self._gaps(frame, slot)):
            return
        users: list[Addressee] = []
        if at_once := fast and self._precode_fast(fast, slot, gaps, values):
            burst, qualities = at_once
        else:
            users = [self._addressee(user, values[user][slot.index], gap) for user, gap in gaps.items() if values]
            burst = self._precode(frame, slot, scheme, users)
        # A precoded burst seems to a UE to start before its strongest path. Sent that much later, it is on time.
        delays = [self._newest[user].heard.strongest + shift for user, shift in burst.window_shifts.items()]
        burst, sent, turnaround_s = self._send(frame, slot, burst, round(mean(delays or [0])), since)
        for user in burst.window_shifts or gaps:
            entry = entries[user]
            entry.sent, entry.late, entry.turnaround_s = sent, not sent, turnaround_s
            entry.written_at, entry.fallback = since + turnaround_s, burst.fallback
            entry.signals.problem, entry.signals.transmitted = burst.problem, burst.samples
        if not at_once:
            qualities = [_quality(each.states, self._newest[each.user].stages) for each in users]
        for user, quality in zip(gaps, qualities, strict=False):
            entries[user].prediction = quality

    def _precode(self, frame: int, slot: Slot, scheme: Scheme, users: Sequence[Addressee]) -> Precoded:
        if slot.sounding:
            return Precoded(downlink_sounding(slot, frame, self._config.antennas))
        if self.antennas and self.calibrating:
            return self.antennas.sounding(frame, slot, users, lambda user: self._newest[user].heard.strongest)
        return scheme.transmitter.precode(users, self.antennas.factors if self.antennas else None)

    def _precode_fast(
        self, fast: FastCycles, slot: Slot, gaps: Mapping[int, float], values: Sequence[Array]
    ) -> tuple[Precoded, list[PredictionQuality]] | None:
        if not fast.downlinks or self.calibrating:
            return None
        users, rows = {}, []
        for user, gap in gaps.items():
            if not (state := (uplink := self._newest[user]).burst.states[0]).prediction.power:
                return None
            users[user] = gap, _noise_at_ue(uplink), state.tested
            rows.append(values[user][slot.index])
        stacked = np.array(rows) if len(rows) > 1 else rows[0][None]
        return fast.downlinks.precode(users, stacked, self.antennas.factors if self.antennas else None)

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
        for user in range(len(self.timings)):
            if uplink := self._newest.get(user):
                start = (frame - uplink.record.frame) * length + slot.start
                if start - uplink.record.slot.start < length:
                    gaps[user] = uplink.heard.gap + start - self._config.downlink.start
        return gaps

    def _addressee(self, user: int, values: Array, gap: float) -> Addressee:
        uplink = self._newest[user]
        return Addressee(
            user, uplink.stages.receiver.predict(uplink.burst.states, gap), values, gap, _noise_at_ue(uplink)
        )


@lru_cache(16)
def _order(schedules: tuple[Schedule, ...]) -> list[tuple[int | None, list[int]]]:
    """The users' slots as the BS handles them, each by its number in its schedule.

    An uplink comes with its user. A downlink has None, and its number for each user.
    """
    queues = [list(enumerate(each.slots))[::-1] for each in schedules]
    order: list[tuple[int | None, list[int]]] = []
    while any(queues):
        uplinks = [user for user, queue in enumerate(queues) if queue and queue[-1][1].kind == "uplink"]
        user = min(uplinks, key=lambda user: queues[user][-1][1].start, default=None)
        order.append((user, [queue.pop()[0] for queue in (queues if user is None else [queues[user]])]))
    return order


def _decode(record: FrameRecord, uplinks: Sequence[_Uplink]) -> None:
    """Those of one user in one frame."""
    tracked = [each for each in uplinks if each.burst.states]
    for each in tracked:
        each.record.signals.channels = [state.prediction.channel for state in each.burst.states]
        each.record.prediction = _quality(each.burst.states, each.stages)
    if tracked and record.uplink.slot.bits:
        decoded = tracked[0].stages.receiver.equalise([each.burst for each in tracked])
        received = [each.record.slot.index for each in tracked]
        record.uplink.signals.decoded = among_lost(decoded, received, len(record.uplinks))


def _noise_at_ue(uplink: _Uplink) -> float:
    """On the scale of its uplink."""
    states = uplink.burst.states
    noise_var = states[0].noise_var if len(states) == 1 else mean([each.noise_var for each in _with_a_channel(states)])
    return noise_var * uplink.stages.noise_ratio.value


def _with_a_channel(states: Sequence[ChannelState]) -> Sequence[ChannelState]:
    """Or all, if none has one."""
    return states if len(states) == 1 else [state for state in states if state.prediction.power] or states


def _quality(states: Sequence[ChannelState], stages: UserStages) -> PredictionQuality:
    """The mean over the antennas that have a channel."""
    each = []
    for state in _with_a_channel(states):
        (_, power, error, spread, model), noise = state.prediction, state.noise_var * stages.noise_ratio.value
        with_history = model in ("paths with history", "recursive")
        each.append(PredictionQuality(power, error, noise, spread, with_history, *state.tested))
    return each[0] if len(each) == 1 else PredictionQuality.mean_of(each)
