"""The time base on which the UE sends and receives: no step in its phase, and none in its timing.

Each beacon has its own channel's delay and Doppler, and the BS's tracker would take every correction for a change of
the channel. So the timing follows the beacons by its rate alone, and the carrier does not follow them at all.

It is steered by the downlink. If it is off by δ, the BS takes δ for Doppler and precodes for it, and the sync symbols
arrive at −2δ, whatever the Doppler is.
"""

from collections import deque
from statistics import median
from typing import NamedTuple

from transceiver.dsp.sync.beacon import RemoteClock
from transceiver.phy.config import PhyConfig

# The share of a timing error that is made up in one frame. One of over so many AFDM samples is a slip, and is stepped.
_TIMING_GAIN, _SLIP = 0.05, 4.0
# The carrier is the mean of this many frames' measurements.
_CARRIER_FRAMES = 32
# After this many frames without a downlink, the carrier follows the beacons.
_UNSTEERED_FRAMES = 16
# With cycles, the carrier changes by at most this many cycles a frame, per frame. A larger error is stepped out at
# once, since the tracker needs a few frames after each step.
_SLEW, _STEP_ABOVE, _FRAMES_AFTER_STEP = 0.03, 2.0, 4
# A downlink that was precoded badly shows the Doppler too. So this many must agree, to this share of a subcarrier.
_FRAMES_TO_AGREE, _AGREEMENT = 3, 0.004


class FrameTiming(NamedTuple):
    """One frame on the UE's counter, in radio samples. The carrier is exp(j2π(frequency · count + phase))."""

    frame: int
    beacon: float
    stretch: float
    frequency: float
    phase: float


class SteadyClock:
    """Follows `remote`, which follows the beacons. Unless it is `enabled`, it takes over each of that one's steps."""

    def __init__(self, config: PhyConfig, remote: RemoteClock, enabled: bool) -> None:
        self._config, self.remote, self._enabled = config, remote, enabled
        self._recent = deque[FrameTiming](maxlen=4)
        self._measured = deque[float](maxlen=_FRAMES_TO_AGREE)
        self._agreement = _AGREEMENT / (config.waveform.n * config.oversampling)
        self._target: float | None = None
        self._steered = self._unsteered = self._valid_from = 0

    def of(self, frame: int) -> FrameTiming:
        """Once a frame has been asked for, its timing stays as it is."""
        for timing in self._recent:
            if timing.frame == frame:
                return timing
        remote, config = self.remote, self._config
        beacon, stretch, frequency, phase = remote.position(frame), remote.stretch, self._next_frequency(frame), 0.0
        if self._recent:
            last = self._recent[-1]
            steady = last.beacon + (frame - last.frame) * config.frame_samples * last.stretch
            if abs(error := beacon - steady) < _SLIP * config.oversampling and self._target is not None:
                beacon, stretch = steady, stretch + _TIMING_GAIN * error / config.frame_samples
            change_at = beacon + (config.uplink.start - config.schedule.beacon_start) * config.oversampling * stretch
            phase = (last.phase + (last.frequency - frequency) * change_at) % 1
        timing = FrameTiming(frame, beacon, stretch, frequency, phase)
        if self._enabled:
            self._recent.append(timing)
        return timing

    def position(self, timing: FrameTiming, start: int) -> float:
        """The count at `start` AFDM samples into a frame."""
        config = self._config
        return timing.beacon + (start - config.schedule.beacon_start) * config.oversampling * timing.stretch

    def hold(self) -> None:
        """The uplinks begin, so from now on nothing may jump."""
        if self._target is None:
            self._target = self.remote.frequency

    def steer(self, timing: FrameTiming, frequency_error: float | None) -> None:
        """Take the frequency at which a frame's sync symbols arrived, or None if they did not."""
        if self._target is None:
            return
        self._unsteered = self._unsteered + 1 if frequency_error is None else 0
        if frequency_error is not None and timing.frame >= self._valid_from:
            self._measured.append(timing.frequency + frequency_error / 2)
            if len(self._measured) == _FRAMES_TO_AGREE and max(self._measured) - min(self._measured) < self._agreement:
                self._steered += 1
                self._target += (median(self._measured) - self._target) / min(self._steered, _CARRIER_FRAMES)
        if self._unsteered > _UNSTEERED_FRAMES:
            self._target, self._steered = self.remote.frequency, 0

    def _next_frequency(self, frame: int) -> float:
        config, beacon = self._config, self.remote.frequency
        if self._target is None or not self._recent:
            return beacon
        # The beacons are off by no more than the Doppler.
        reach = config.doppler_reach / (config.waveform.n * config.oversampling)
        target, last = min(max(self._target, beacon - reach), beacon + reach), self._recent[-1].frequency
        change = (target - last) * config.frame_samples
        if not config.cycle:
            return target
        if abs(change) < _STEP_ABOVE or frame < self._valid_from:
            return last + min(max(change, -_SLEW), _SLEW) / config.frame_samples
        self._measured.clear()
        self._steered, self._valid_from = 0, frame + _FRAMES_AFTER_STEP
        return target
