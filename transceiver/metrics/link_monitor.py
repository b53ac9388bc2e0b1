"""Watches every user's link, and decides when the run has failed."""

from collections import Counter

from msgspec.structs import replace

from transceiver.metrics.causes import Setup
from transceiver.metrics.diagnosis import UserMonitor
from transceiver.metrics.records import FrameRecord, Observer
from transceiver.metrics.result import Diagnosis
from transceiver.metrics.slow_rise import SlowRise
from transceiver.phy.config import PhyConfig

# A first pilot that is too weak is rejected, or taken for a channel that moves fast.
_SYMPTOMS_OF_A_SLOW_RISE = ("uplink estimate", "prediction", "downlink sync")


class LinkMonitor(Observer):
    """Once the frames count, one user's failure does not end the others' run. It is named at the end.

    A user is not judged while it has no UE, nor while a UE that has joined is given `patience` frames to come up. Nor
    is a frame that is `stalled`. The other arguments are `UserMonitor`'s.
    """

    def __init__(self, config: PhyConfig, patience: int, bits: tuple[int, int] | None, tolerant: bool = False) -> None:
        self.setup, self._patience = Setup(), patience
        self._users = [UserMonitor(own, self.setup, patience, bits, tolerant) for own in config.per_user]
        self._rises = [SlowRise(own) for own in config.per_user]
        self._coming_up, self._away, self._counting = [0] * config.users, Counter[int](), False
        self._failing = [False] * config.users

    @property
    def worked(self) -> bool:
        """Whether the link has shown that it can work as it is set up."""
        return any(user.worked for user in self._users)

    def on_frame(self, record: FrameRecord) -> None:
        if not record.absent:
            self._users[record.user].on_frame(record)
            self._rises[record.user].on_frame(record)

    def on_closed(self, record: FrameRecord) -> None:
        user, self._counting = record.user, self._counting or record.planned
        if record.absent:
            self._coming_up[user] = self._patience
        elif self._coming_up[user]:
            self._coming_up[user] = 0 if record.downlink.counts else self._coming_up[user] - 1
        if self._coming_up[user]:
            self._away[user] += record.planned
        # The soundings end by themselves, provided that there are uplinks.
        elif not (record.stalled or (record.calibrating and record.downlink.sent)):
            self._users[user].on_closed(record)
            self._failing[user] = self._users[user].is_failing

    def diagnosis(self, final: bool = False) -> Diagnosis | None:
        """Why there is no link, if there is none. At the `final` call a short run is judged too."""
        if not (final or any(self._failing)):
            return None
        judged = [user for user in range(len(self._users)) if final or not self._coming_up[user]]
        failures = [(user, found) for user in judged if (found := self._users[user].diagnosis(final))]
        if not failures or (self._counting and not final and len(failures) < len(judged)):
            return None
        user, found = failures[0]
        if found.stage in _SYMPTOMS_OF_A_SLOW_RISE:
            found = self._rises[user].diagnosis() or found
        return replace(found, message=self._named(user, found.message))

    def diagnosis_so_far(self) -> Diagnosis | None:
        """The same without waiting for `patience` frames, once the link has had its time to come up."""
        return self.diagnosis(final=any(user.has_had_time for user in self._users))

    def notes(self, diagnosis: Diagnosis | None) -> list[str]:
        """Why more frames or bits were lost than the noise explains, apart from what the `diagnosis` says."""
        notes = [
            f"UE {user} was away or still joining in {frames} frames, which count as lost."
            for user, frames in sorted(self._away.items())
            if frames
        ]
        for user, monitor in enumerate(self._users):
            is_named = diagnosis and diagnosis.message.startswith(self._named(user, ""))
            own = monitor.notes(diagnosis if is_named else None)
            if own and (rise := self._rises[user].diagnosis()) and not (diagnosis and diagnosis.stage == rise.stage):
                own.insert(0, rise.message)
            notes += [self._named(user, note) for note in own]
        return notes

    def _named(self, user: int, message: str) -> str:
        return f"UE {user}: {message}" if len(self._users) > 1 else message
