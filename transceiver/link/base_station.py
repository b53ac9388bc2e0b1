"""The base station: one step for each frame, in the order of the signal."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Protocol

from transceiver.dsp.arrays import Array
from transceiver.link.antenna_calibration import AntennaCalibration
from transceiver.link.fast_cycles import FastCycles
from transceiver.link.fast_uplinks import FastUplinks
from transceiver.link.policy import Scheme, UserStages
from transceiver.link.sender import Sender
from transceiver.link.uplink import Uplink, quality_of
from transceiver.metrics.records import FrameRecord, Reception, SlotRecord
from transceiver.phy.bursts import Precoded, among_lost, downlink_sounding
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import Addressee
from transceiver.phy.schedule import Schedule, Slot
from transceiver.phy.uplink_receiver import TrackedBurst


class UplinkSource(Protocol):
    """Where one user's uplinks come from: `UplinkTiming` on a radio, or a model with ideal timing."""

    @property
    def advance(self) -> int:
        """How many radio samples early the UE is to transmit."""

    def receive(self, frame: int, slot: Slot, steady: bool) -> Reception:
        """Wait for the slot's samples, and cut the burst out of them: if `steady`, just as the one before it."""


class BaseStation:
    """It learns of the channel only from `timings`, one for each user. It has no settings, seed or expected bits.

    While `antennas` are being calibrated, their soundings take the downlink's place. `fast` takes over the
    cycles that it can.

    Attributes:
        chore: a short job of the caller's. It is done once in each frame, where it holds up least.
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
        self._fast, self._steady, self._newest = fast, [False] * len(timings), dict[int, Uplink]()
        self.chore: Callable[[], None] = lambda: None

    @property
    def calibrating(self) -> bool:
        return self.antennas is not None and not self.antennas.done

    def step(self, records: Sequence[FrameRecord], scheme: Scheme, bits: Sequence[Array]) -> None:
        """Run one frame, with each user's `bits` for all its downlink slots, and fill in each user's record."""
        frame, arrived_at = records[0].frame, 0.0
        fast = self._fast if self._fast and self._fast.scheme is scheme else None
        for each in fast.uplinks if fast else ():
            each.begin_frame(frame)
        found: list[list[Uplink]] = [[] for _ in records]
        gaps = _work_in_gaps(len(records), len(records[0].downlinks))
        learning = [partial(next, stages.receiver.learn_in_steps(), None) for stages in scheme.users if gaps]
        values = [scheme.transmitter.map(user, frame, own) for user, own in enumerate(bits)]
        downlinks = zip(*[record.downlinks for record in records], strict=True)
        for user, place in _order(tuple([record.schedule for record in records])):
            if user is None:
                self._answer(next(downlinks), scheme, fast, values, arrived_at)
                for learner in gaps.get(place, ()):
                    (self.chore if learner is None else learning[learner])()
                continue
            arrived_at, uplink = self._hear(records[user].uplinks[place], scheme.users[user], fast)
            if records[0].overrun:
                break
            if uplink:
                self._newest[user] = uplink
                found[user].append(uplink)
        self.sender.send_beacon(frame + 1)
        # The uplinks' own data has no deadline, so it is equalised last.
        for record, uplinks in zip(records, found, strict=True):
            record.pool()
            _decode(record, uplinks, fast.uplinks[record.user] if fast else None)
        if not gaps:
            self._steady = [stages.receiver.learn() for stages in scheme.users]
            self.chore()

    def _hear(self, entry: SlotRecord, stages: UserStages, fast: FastCycles | None) -> tuple[float, Uplink | None]:
        """Wait for an uplink slot, and return when it came. If it is found, estimate and track its channel."""
        frame, slot = entry.frame, entry.slot
        if fast:
            own = fast.uplinks[slot.user]
            if uplink := own.hear(entry, read := own.timing.read(frame, slot)):
                return read.arrived_at, uplink
            heard = own.timing.examine(frame, slot, read, steady=True)
        else:
            heard = self.timings[slot.user].receive(frame, slot, self._steady[slot.user])
        if (symbols := entry.take(heard).symbols) is None:
            return heard.arrived_at, None
        if not slot.sounding:
            snapshots = stages.receiver.estimate(symbols)
            states = stages.receiver.track(snapshots, heard.time, heard.window)
            entry.signals.snapshots, entry.signals.burst = snapshots[0], TrackedBurst(states, symbols)
            entry.prediction = quality_of(states, stages)
        start = frame * self._config.schedule.length
        times = start + slot.start, start + self._config.downlink.start, heard.gap, heard.strongest
        return heard.arrived_at, Uplink(slot.index, *times, entry.prediction, entry.signals, stages)

    def _answer(
        self,
        entries: Sequence[SlotRecord],
        scheme: Scheme,
        fast: FastCycles | None,
        values: Sequence[Array],
        since: float,
    ) -> None:
        """Send one downlink slot, to those users whose uplink was found within a frame's time before it."""
        frame, slot, length = entries[0].frame, entries[0].slot, self._config.schedule.length
        start, antennas = frame * length + slot.start, self.antennas
        if not (users := {user: own for user, own in sorted(self._newest.items()) if start - own.start < length}):
            return
        burst = None
        if fast and fast.downlinks and (not antennas or antennas.done):
            burst = fast.downlinks.precode(entries, start, users, values, antennas.factors if antennas else None)
        burst = burst or self._precode(entries, start, users, values, scheme)
        # A precoded burst seems to a UE to start before its strongest path. Sent that much later, it is on time.
        delays = [users[user].strongest + shift for user, shift in burst.window_shifts.items()]
        burst, sent, turnaround_s = self._send(frame, slot, burst, round(sum(delays) / (len(delays) or 1)), since)
        for user in burst.window_shifts or users:
            entry = entries[user]
            entry.sent, entry.late, entry.turnaround_s = sent, not sent, turnaround_s
            entry.written_at, entry.fallback = since + turnaround_s, burst.fallback
            entry.signals.problem, entry.signals.transmitted = burst.problem, burst.samples

    def _precode(
        self,
        entries: Sequence[SlotRecord],
        start: int,
        users: Mapping[int, Uplink],
        values: Sequence[Array],
        scheme: Scheme,
    ) -> Precoded:
        """Predict each user's channel over the slot at `start`, note that in its entry, and make the burst."""
        frame, slot = entries[0].frame, entries[0].slot
        if slot.sounding:
            return Precoded(downlink_sounding(slot, frame, self._config.antennas))
        addressees = []
        for user, uplink in users.items():
            states = uplink.stages.receiver.predict(uplink.states, gap := uplink.gap + (start - uplink.answer))
            noise = uplink.quality.noise if uplink.quality else 0.0
            addressees.append(Addressee(user, states, values[user][slot.index], gap, noise))
            entries[user].prediction = quality_of(states, uplink.stages)
        if self.antennas and self.calibrating:
            return self.antennas.sounding(frame, slot, addressees, lambda user: users[user].strongest)
        return scheme.transmitter.precode(addressees, self.antennas.factors if self.antennas else None)

    def _send(self, frame: int, slot: Slot, burst: Precoded, delay: int, since: float) -> tuple[Precoded, bool, float]:
        """Write it part by part. Returns as much as was made, whether that was in time, and the turnaround.

        That is the lead that the burst needed: a later part counts less the air time of those before it.
        """
        sent, turnaround_s = self.sender.send(frame, slot, burst, delay), time.perf_counter() - since
        while sent and burst.more:
            on_air_s = (burst.samples.shape[-1] - self._config.edge) / self._config.rate_hz * self.sender.sends_parts
            sent = self.sender.send(frame, slot, burst := burst.more(), delay)
            turnaround_s = max(turnaround_s, time.perf_counter() - since - on_air_s)
        return burst, sent, turnaround_s


@lru_cache(16)
def _order(schedules: tuple[Schedule, ...]) -> list[tuple[int | None, int]]:
    """The users' slots as the BS handles them, each by its number among those of its kind in its schedule.

    An uplink comes with its user, and a downlink with None.
    """
    queues, counts = [list(each.slots[::-1]) for each in schedules], Counter[int | None]()
    order: list[tuple[int | None, int]] = []
    while any(queues):
        uplinks = [user for user, queue in enumerate(queues) if queue and queue[-1].kind == "uplink"]
        user = min(uplinks, key=lambda user: queues[user][-1].start, default=None)
        for queue in queues if user is None else [queues[user]]:
            queue.pop()
        order.append((user, counts[user]))
        counts[user] += 1
    return order


@lru_cache(16)
def _work_in_gaps(users: int, slots: int) -> dict[int, list[int | None]]:
    """After which downlink slots each user takes a step of learning, and where the chore (None) goes.

    Each is about as long as a cycle, so two together would make a slot late. Between two frames there is much else to
    do, but a frame with few slots has no other place.
    """
    gaps: dict[int, list[int | None]] = {}
    if slots > users + 1:
        apart = max(slots // (3 * users), 1)
        for user in range(users):
            fit = (user + 1) * slots // (users + 1)
            # A fit ages until its filter is made, so that comes soon.
            for place in (max(fit - apart, 0), fit, min(fit + min(apart, 2), slots - 1)):
                gaps.setdefault(place, []).append(user)
        gaps.setdefault(min(fit + max(apart, 3), slots - 1), []).append(None)
    return gaps


def _decode(record: FrameRecord, uplinks: Sequence[Uplink], fast: FastUplinks | None) -> None:
    """Those of one user in one frame."""
    whole, has_data = record.uplink.signals, record.uplink.slot.bits
    if fast and fast.took_all:
        whole.tracks = map(fast.log.channels, range(len(uplinks)))
        whole.decoded = fast.equalise() if has_data else None
        return
    whole.tracks = [each.signals.channels for each in uplinks if each.quality and each.quality.power]
    if has_data and (bursts := {each.index: each.signals.burst for each in uplinks if each.signals.burst}):
        decoded = uplinks[0].stages.receiver.equalise(list(bursts.values()))
        whole.decoded = among_lost(decoded, list(bursts), len(record.uplinks))
