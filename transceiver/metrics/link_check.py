"""Holds a run's errors against those that its measured SNR and its prediction promise."""

import heapq
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.metrics.causes import Evidence
from transceiver.metrics.expected_ber import expected_ber, joint_gains, power_gains
from transceiver.metrics.records import FrameRecord, Observer, SlotRecord
from transceiver.metrics.result import Diagnosis
from transceiver.phy.bursts import PrecodingProblem
from transceiver.phy.config import PhyConfig
from transceiver.support.plugin_files import is_plugin

# A link is broken if it has more errors than it would with this many times the noise and the prediction's error.
_BROKEN_NOISE = 4.0
# Below this BER it is still of use, and gets a note.
_BROKEN_BER = 0.01
# A slip or a burst of interference spoils up to this many frames. They are left out of that verdict.
_SPOILT_FRAMES = 24
# A note is given from this many times the errors that the noise explains, and this many more over all users.
_NOTED_FACTOR, _NOTED_ERRORS = 3.0, 20
# With several antennas, the promise is worked out for this many of a frame's slots.
_JOINT_SLOTS = 4
# It is worked out for each of the first frames, and then for about one in so many.
_FIRST_FRAMES, _LATER_EVERY = 48, 24
# So it is for any frame that has this share of the errors so far.
_NEVER_MISSED = 0.25
_FLAT = np.ones((1, 1))


class _ErrorBudget:
    """One direction's sums, over the delivered slots, of their BER and of the BERs that they should have had."""

    def __init__(self, kind: Literal["uplink", "downlink"], bits: int, users: int) -> None:
        self.kind, self._bits, self._users = kind, bits, users
        self._slots, self._measured, self._worst = 0, 0.0, list[float]()
        self._by_snr = self._when_broken = 0.0

    def add(self, slot: SlotRecord) -> float:
        """Take a delivered slot. Returns its BER over the mean so far, or 0 if it had no errors."""
        assert slot.counts is not None
        self._slots += 1
        if not slot.counts.errors:
            return 0.0
        received = max(1 - slot.counts.lost_slots / slot.slot.count, 1 / slot.slot.count)
        self._measured += (ber := slot.counts.errors / received / self._bits)
        (heapq.heappush if len(self._worst) < _SPOILT_FRAMES else heapq.heappushpop)(self._worst, ber)
        return ber * self._slots / self._measured

    def promise(self, by_snr: float, when_broken: float) -> None:
        self._by_snr, self._when_broken = self._by_snr + by_snr, self._when_broken + when_broken

    @property
    def is_broken(self) -> bool:
        spoilt = heapq.nlargest(left_out := min(self._slots // 4, _SPOILT_FRAMES), self._worst)
        excess = self._measured - sum(spoilt) - (1 - left_out / max(self._slots, 1)) * self._when_broken
        return self.is_poor and excess > 0 and self._measured - sum(spoilt) > _BROKEN_BER * self._slots

    @property
    def is_poor(self) -> bool:
        allowed = min(_NOTED_FACTOR * self._by_snr, self._when_broken)
        return (self._measured - allowed) * self._bits > _NOTED_ERRORS / self._users

    def __str__(self) -> str:
        allowed = self._by_snr / self._slots
        about = f"about {allowed:.1e}" if allowed > 1e-9 else "none"
        return f"the {self.kind}'s BER is {self._measured / self._slots:.1e}, where noise alone would give {about}."


class _Channels(NamedTuple):
    """A frame's: the antennas' in each uplink, and with several of them, what some downlinks were precoded for."""

    frame: int
    uplinks: Iterable[Sequence[TapChannel]]
    problems: list[PrecodingProblem]


_NO_CHANNELS = _Channels(-1, [], [])


class LinkCheck(Observer):
    """`bits` are those in which errors are counted, in a downlink slot and in an uplink slot. None turns it off.

    Every frame's errors are summed. Their promise takes far longer to work out, so it is summed over a sample, in which
    each frame is weighted by one over its chance to be there. That chance rises with the frame's errors, and a deep
    fade, which holds most of both sums, is never missed.
    """

    def __init__(self, config: PhyConfig, evidence: Evidence, bits: tuple[int, int] | None) -> None:
        self._config, self._evidence = config, evidence
        self._is_on, (down, up) = bits is not None, bits or (1, 1)
        self._downlink, self._uplink = (
            _ErrorBudget("downlink", down, config.users),
            _ErrorBudget("uplink", up, config.users),
        )
        self._open = deque[_Channels]()
        self._frames, self._chances = 0, 0.5

    def on_frame(self, record: FrameRecord) -> None:
        if not (self._is_on and record.planned):
            return
        slots = record.downlinks if self._config.antennas > 1 else ()
        problems = [slot.signals.problem for slot in slots if slot.signals.problem]
        self._open.append(_Channels(record.frame, record.uplink.signals.tracks, problems))

    def on_closed(self, record: FrameRecord) -> None:
        if not (self._is_on and record.planned):
            return
        uplink, downlink, channels = record.uplink, record.downlink, _NO_CHANNELS
        while self._open and self._open[0].frame <= record.frame:
            channels = self._open.popleft()
        has_uplink = bool(uplink.counts and uplink.levels)
        has_downlink = bool(downlink.counts and downlink.levels and downlink.sent and not downlink.late)
        errors = self._uplink.add(uplink) if has_uplink else 0.0
        errors += self._downlink.add(downlink) if has_downlink else 0.0
        self._frames += has_uplink or has_downlink
        chance = 1.0
        if self._frames > _FIRST_FRAMES:
            chance = min(max((1 + errors) / (3 * _LATER_EVERY), errors / self._frames / _NEVER_MISSED), 1.0)
        self._chances += chance
        if self._chances < 1:
            return
        self._chances -= 1
        _, uplinks, problems = channels if channels.frame == record.frame else _NO_CHANNELS
        slots = list(uplinks)
        gains = power_gains(self._config, slots, uplink.slot.length) if slots else _FLAT
        if has_uplink:
            self._promise(self._uplink, 1 / chance, gains, _white_noise(uplink), 0.0)
        if has_downlink:
            self._promise(self._downlink, 1 / chance, *self._downlink_conditions(record, gains, problems))

    def diagnosis(self) -> Diagnosis | None:
        """The likeliest cause, if a direction is far worse than promised and the user has not asked for that."""
        for budget in (self._downlink, self._uplink):
            if budget.is_broken and not self._baseline(budget):
                return self._explained(budget)
        return None

    def warnings(self) -> list[Diagnosis]:
        """One for each direction that has more errors than its SNR explains."""
        return [self._explained(budget) for budget in (self._downlink, self._uplink) if budget.is_poor]

    def _downlink_conditions(
        self, record: FrameRecord, gains: Array, problems: list[PrecodingProblem]
    ) -> tuple[Array, float, float]:
        """Its gains, and on their scale the noise and the prediction's error. `gains` are the uplink's."""
        config, prediction = self._config, record.uplink.prediction
        # The BS's own figure for the noise has the radios' distortion in it, which must not excuse any errors.
        white, levels = self._evidence.white_share, record.uplink.levels
        if problems and prediction and levels:
            noise = white * (1 - levels.tone) * prediction.noise / (prediction.error + prediction.noise + 1e-300)
            return joint_gains(config, problems[:: -(-len(problems) // _JOINT_SLOTS)]), noise, 1 - noise
        error = prediction.error / prediction.power if prediction and prediction.power else 0.0
        noise, error = _white_noise(record.downlink), error * config.traits.precodes
        if (config.cycle or config.antennas > 1) and prediction and levels:
            # The beacon shows the downlink's SNR at one moment and from one antenna, and the uplinks at all.
            noise = prediction.noise * (1 - levels.tone) / max(levels.signal, 1e-30)
            noise, error = white * noise, error + (1 - white) * noise
        return gains / config.antennas, noise, error

    def _promise(
        self, budget: _ErrorBudget, weight: float, gains: Array, noise: float, prediction_error: float
    ) -> None:
        levels = np.array([min(max(each, 1e-12), 1e6) for each in (noise, _BROKEN_NOISE * (noise + prediction_error))])
        precoded = budget is self._downlink and self._config.traits.precodes
        by_snr, when_broken = expected_ber(self._config, gains, levels, precoded).tolist()
        budget.promise(weight * by_snr, weight * when_broken)

    def _baseline(self, budget: _ErrorBudget) -> str | None:
        """Which of the user's choices makes no promise for this direction."""
        link, traits = self._config.link, self._config.traits
        if link.estimator not in ("sbl", "sbl-gaussian"):
            return f"The estimator is {link.estimator}, which may account for that."
        if budget is self._uplink or traits.conventional:
            return None if link.detector == "mmse" else f"The detector is {link.detector}, which may account for that."
        if is_plugin(link.predictor):
            return f"The predictor is {link.predictor}, which may account for that."
        if is_plugin(link.precoder) or not (traits.precodes and traits.regularised):
            return f"The precoder is {link.precoder}, which may account for that."
        return None if link.predict else "The last estimate is held, since link.predict is false."

    def _explained(self, budget: _ErrorBudget) -> Diagnosis:
        cause = self._evidence.likeliest_cause(uplink_is_poor=self._uplink.is_broken or budget is self._uplink)
        return Diagnosis(cause.stage, f"{budget} {self._baseline(budget) or cause.message}")


def _white_noise(slot: SlotRecord) -> float:
    """Over the signal. The estimator and the UE's sync take a tone for noise, but the link is not meant to have one."""
    return slot.levels.noise * (1 - slot.levels.tone) / max(slot.levels.signal, 1e-30) if slot.levels else 0.0
