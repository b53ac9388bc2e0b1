"""Calibration between the BS's antennas, at the start of each session and while the channel moves."""

from collections.abc import Callable, Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.antenna_factors import SoundingFit, antenna_factors, fit_sounding
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.link.control.messages import LAG
from transceiver.link.stream_reader import returned_baseband
from transceiver.metrics.intervals import decibels
from transceiver.metrics.records import FrameRecord, Observer, ReturnedSamples
from transceiver.metrics.result import AntennaResult
from transceiver.phy.bursts import Precoded, downlink_sounding
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import Addressee
from transceiver.phy.schedule import Slot

# It takes this many frames' soundings, and up to this many frames if the factors are less precise than this.
_MIN_FRAMES, _MAX_FRAMES, _PRECISION = 16, 64, 0.02
# The factors are solved for at most once in this many of them.
_SOLVE_EVERY = 4
# Before those, the trackers and a receive gain that is being found have this many frames to settle.
_SETTLING_FRAMES = 12
# Fewer usable frames than this give no factors, and a larger error than this is worth a note.
_FEWEST, _POOR = 4, 0.1
# Of a frame with cycles, only so many slots are fitted, so that the BS keeps up.
_SLOTS_PER_FRAME = 3


class _Sent(NamedTuple):
    """A sounding, and the channels that it should meet, whose strongest path has the delay 0."""

    slot: Slot
    channels: list[TapChannel]
    gap: float


class AntennaCalibration(Observer):
    """Holds the soundings that the UEs return against the trackers' channels. It must observe the loop.

    Attributes:
        done: whether the soundings are over.
        factors: each antenna's, if they have given any.
    """

    def __init__(self, config: PhyConfig, correction: Correction | None) -> None:
        self._config, self._correction = config, correction
        self._sent: dict[tuple[int, int], list[_Sent]] = {}
        self._fits: list[list[SoundingFit]] = []
        self._unfitted: list[tuple[int, list[_Sent], ReturnedSamples]] = []
        self._frames, self._errors, self.done = -_SETTLING_FRAMES, np.zeros(config.antennas), False
        # The sums of the predictions' expected errors, and of their powers.
        self._expected = np.zeros(2)
        self.factors: Array | None = None
        self._enough: float = _MIN_FRAMES
        self._every = -(-config.schedule.pooled("downlink").count // _SLOTS_PER_FRAME)

    @property
    def has_begun(self) -> bool:
        """From now on the gains must stay, since a radio's phases move with them."""
        return self._frames + LAG >= 0

    def sounding(self, frame: int, slot: Slot, users: Sequence[Addressee], strongest: Callable[[int], int]) -> Precoded:
        """The slot's burst. In each frame it is fitted for one of the `users`, in turn."""
        user = users[frame % len(users)]
        sent = self._sent.setdefault((frame, user.user), [])
        if slot.index % self._every == self._every // 2 and user.has_channel:
            channels = [state.prediction.channel for state in user.states]
            if self._correction:
                channels = [self._correction.apply(each, user.user, antenna) for antenna, each in enumerate(channels)]
            on_time = [each._replace(first=each.first - strongest(user.user)) for each in channels]
            self._expected += np.sum([(each.prediction.error, each.prediction.power) for each in user.states], axis=0)
            sent.append(_Sent(slot, on_time, user.gap))
        return Precoded(downlink_sounding(slot, frame, self._config.antennas))

    def on_closed(self, record: FrameRecord) -> None:
        if (sent := self._sent.pop((record.frame, record.user), None)) is None or self.done:
            return
        self._frames += 1
        if self._frames > 0 and record.report and (returned := record.report.sounding):
            in_time = [each for each in sent if not record.downlinks[each.slot.index].late]
            self._unfitted.append((record.frame, in_time, returned))
        # Between cycles there is no time for a fit, and the next soundings would be late. So they are fitted together.
        is_due = self._frames >= _MAX_FRAMES or len(self._fits) + len(self._unfitted) >= self._enough
        if is_due or not self._config.cycle:
            self._fits += filter(None, starmap(self._fitted, self._unfitted))
            self._unfitted.clear()
        if len(self._fits) >= (_FEWEST if self._frames >= _MAX_FRAMES else self._enough):
            # All frames get the mean error. Some frames expect far too little, and would take all the weight.
            error = self._expected[0] / (self._expected[1] + 1e-300)
            self.factors, self._errors = antenna_factors(self._fits, error)
            # The error falls as the root of the frames, so there is no use in solving again until it can be small.
            hopeful = len(self._fits) * (self._error / _PRECISION) ** 2
            self._enough = max(len(self._fits) + _SOLVE_EVERY, min(hopeful, 1.5 * len(self._fits)))
        self.done = self._frames >= _MAX_FRAMES or (self.factors is not None and self._error < _PRECISION)

    def described(self, antennas: Sequence[AntennaResult]) -> list[AntennaResult]:
        """The `antennas`, each with its factor."""
        if self.factors is None:
            return list(antennas)
        phases, errors = np.angle(self.factors, deg=True), np.degrees(self._errors / abs(self.factors))
        return [
            replace(each, phase_deg=phase, gain_db=decibels(abs(factor) ** 2), uncertainty_deg=min(error, 180.0))
            for each, factor, phase, error in zip(
                antennas, self.factors.tolist(), phases.tolist(), errors.tolist(), strict=True
            )
        ]

    def notes(self) -> list[str]:
        fix = "Raise the SNR in both directions, check each antenna's cable, or start while the channel is slower."
        if self.done and self.factors is None:
            return [
                f"the BS's antennas are not calibrated: {len(self._fits)} of {self._frames} soundings arrived. {fix}"
            ]
        if self.done and self._error > _POOR:
            return [f"the phase between the BS's antennas is known only to {np.degrees(self._error):.0f}°. {fix}"]
        return []

    @property
    def _error(self) -> float:
        """The RMS over the antennas but the first, which is their reference."""
        return (energy(self._errors) / (len(self._errors) - 1)) ** 0.5

    def _fitted(self, frame: int, sent: Sequence[_Sent], returned: ReturnedSamples) -> list[SoundingFit]:
        config, waveform, fits = self._config, self._config.waveform, []
        if (baseband := returned_baseband(config, returned)) is None:
            return []
        for slot, channels, gap in sent:
            known = downlink_sounding(slot, frame, config.antennas).reshape(config.antennas, slot.symbols, -1)
            starts = gap - waveform.prefix + waveform.length * np.arange(slot.symbols)
            expected = [
                each.convolve(rows, starts, waveform.n).ravel() for each, rows in zip(channels, known, strict=True)
            ]
            position = returned.position + (slot.start - config.downlink.start) * baseband.spacing
            fits.append(fit_sounding(baseband, position, np.array(expected), config.timing_reach))
        return [fit for fit in fits if fit]
