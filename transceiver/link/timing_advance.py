"""Keeps the BS's window on the uplink, and the uplink in its place in the frame.

When a stream slips, the uplink jumps in the BS's samples, and those do not show which end it was. The UE is moved
back by the jump, which is right if its stream slipped. If the downlink is then far worse than before, it was one of
the BS's streams, and the move is undone.
"""

from collections import deque
from statistics import median
from typing import NamedTuple

from transceiver.link.control.messages import LAG
from transceiver.metrics.records import FrameRecord, Observer
from transceiver.phy.config import PhyConfig

# A UE without timestamps is moved when its uplink is off by more than this many AFDM samples.
_TOLERATED = 128
# With cycles or several users every UE is, and sooner.
_TOLERATED_BY_SHORT_GUARDS = 8
# A move is judged on this many downlinks. It has failed if their error power is this many times that of before.
_TRIAL_FRAMES, _WORSE = 5, 3.0
# The frames whose reports show the downlink as it was before a slip. Most of them are older than the slip.
_REMEMBERED = 48


class _Move(NamedTuple):
    """From `frame` on the uplink comes `samples` radio samples earlier. `of_slip` says that it repairs one."""

    frame: int
    samples: int
    of_slip: bool


class TimingAdvance(Observer):
    """Positions are in radio samples from the uplink's nominal start. It must observe the loop.

    Attributes:
        offset: where the next uplink is due.
        advance: how early the UE is to transmit.
        moved: how much of that has taken effect.
        aligns_ue: whether to move an uplink that is out of its place from the start.
        ue_is_sending: whether its latest report says that it has sent any.
    """

    def __init__(self, config: PhyConfig) -> None:
        self._config, self._least_slip = config, 2 * config.taps * config.oversampling
        self._tolerated = (_TOLERATED_BY_SHORT_GUARDS if config.has_short_guards else _TOLERATED) * config.oversampling
        self.reset(aligns_ue=False)

    def reset(self, aligns_ue: bool) -> None:
        """For a UE that has just joined."""
        self.offset, self.advance, self.moved, self.aligns_ue, self.ue_is_sending = 0.0, 0, 0, aligns_ue, False
        self._move: _Move | None = None
        self._on_trial: _Move | None = None
        self._errors, self._error_before = deque[float](maxlen=_REMEMBERED), 1.0
        self._has_found = False
        self._slip = self._slip_at_bs = 0

    @property
    def gap_change(self) -> float:
        """How many AFDM samples longer than nominal the time from the uplink to the downlink is, on the air."""
        at_ue = self._slip + (self._move.samples if self._move and self._move.of_slip else 0)
        # The rest is a round trip. Half of it has made the uplink late, and the other half will the downlink.
        return -(at_ue + (self.offset - self._slip_at_bs - at_ue) / 2) / self._config.oversampling

    def begin_frame(self, frame: int) -> None:
        if self._move and frame >= self._move.frame:
            self.offset, self.moved = self.offset - self._move.samples, self.moved + self._move.samples
            self._move = None

    def follow(self, frame: int, sought: float, found: float, is_sure: bool = True) -> bool:
        """Take an uplink that was `found` near where it was `sought`, and return whether a stream has slipped.

        The UE is not moved for one that may be off by whole symbols (not `is_sure`).
        """
        if slipped := self._has_found and abs(sought - self.offset) > self._least_slip:
            # A search can reach the uplink of the frame before, or after.
            length = self._config.frame_samples
            found -= length * round((found - self._slip_at_bs) / length)
            self._slip += round(found - self.offset)
            sought = found
        self.offset, self._has_found = sought + 0.1 * (found - sought), True
        if self._move is None and is_sure:
            self._plan_move(frame)
        return slipped

    def on_closed(self, record: FrameRecord) -> None:
        if record.user != self._config.user:
            return
        downlink, sent = record.downlink, record.report and record.report.transmit
        self.ue_is_sending = bool(sent and sent.samples)
        if record.uplink.found and not (self._on_trial and record.frame < self._on_trial.frame):
            self._errors.append(downlink.counts.error_power if downlink.counts and not downlink.late else 1.0)

    def _plan_move(self, frame: int) -> None:
        if self._slip:
            move = self._order(frame, of_slip=True)
            if self._on_trial:
                move = move._replace(samples=move.samples + self._on_trial.samples)
            else:
                self._error_before = median(self._errors or [1.0])
            self._on_trial = move
            self._errors.clear()
        elif self.aligns_ue and abs(self.offset - self._slip_at_bs) > self._tolerated:
            self._order(frame, of_slip=False)
        elif self._on_trial and len(self._errors) >= _TRIAL_FRAMES:
            trial, self._on_trial = self._on_trial, None
            if median(self._errors) > _WORSE * self._error_before:
                self._slip_at_bs, self._slip = self._slip_at_bs + trial.samples, -trial.samples
                self._order(frame, of_slip=True)
                self._errors.clear()

    def _order(self, frame: int, of_slip: bool) -> _Move:
        samples, self._slip = self._slip if of_slip else round(self.offset - self._slip_at_bs), 0
        # It goes into the next tick, and the UE writes each uplink a frame ahead.
        self._move = _Move(frame + LAG + 2, samples, of_slip)
        self.advance += samples
        return self._move
