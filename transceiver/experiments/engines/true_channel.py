"""The block model's true channel: the emulator's random draws, as taps on Doppler lines."""

import math

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.pulse import raised_cosine
from transceiver.emulator.channel.draws import Draw, DrawSequence
from transceiver.runtime.resolve import profile_of
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError

# Taps kept on each side for the pulse's tails, in the paper's frame.
_TAILS = 3
_MAX_LINES = 1000


class TrueChannel:
    """The channel of each frame. Time 0 is the first sample after the first uplink prefix.

    Attributes:
        max_delay: the last tap of the window that the paths lie in.
        max_doppler: of any path, in subcarrier spacings.
    """

    def __init__(self, settings: Settings) -> None:
        config = self._config = phy_config(settings)
        self._profile = profile_of(settings)
        self._draws = DrawSequence(self._profile, settings.channel, settings.run.seed)
        self._whole = self._profile.has_whole_delays
        self.max_doppler = self._profile.fastest_hz / config.spacing_hz
        spread = math.ceil(self._profile.longest_delay_s * config.rate_hz - 1e-6)
        self._first, self.max_delay = (config.taps - 1 - spread) // 2, config.taps - 1
        start, end = -config.waveform.prefix, config.downlink.start - config.uplink.start + config.downlink.length
        if settings.experiment.frame == "paper":
            self._first = 0 if self._whole else min(self._first, _TAILS)
            self.max_delay, start, end = spread + 2 * self._first, 0, config.waveform.n
        self._span = start / config.waveform.n, end / config.waveform.n
        if self._profile.kind == "taps":
            # A Jakes tap has dozens of rays. Over one frame, lines at Chebyshev nodes stand for any number.
            phase_span = math.pi * self.max_doppler * (self._span[1] - self._span[0])
            count = math.ceil(phase_span + 4 * phase_span ** (1 / 3)) + 1
            if count > _MAX_LINES:
                raise InputError(
                    "this channel changes too often within one frame for the block model. "
                    "Shorten --lead, lower --speed, or use --engine link."
                )
            self._dopplers = self.max_doppler * np.cos(np.pi * (np.arange(count) + 0.5) / count)
            self._times = np.linspace(*self._span, 3 * count + 1)
            self._fit = np.linalg.pinv(np.exp(2j * np.pi * np.outer(self._times, self._dopplers)), 1e-6)

    def of_frame(self, frame: int) -> TapChannel:
        drawn, first_frame = self._draws.at(frame)
        start_s = (frame - first_frame) * self._config.airtime_s
        return (self._fitted if self._profile.kind == "taps" else self._rays)(drawn, start_s)

    def _rays(self, drawn: Draw, start_s: float) -> TapChannel:
        """Each path is one ray, and keeps the Doppler that it has in the middle of the frame."""
        spacing, middle = self._config.spacing_hz, sum(self._span) / 2
        step = 0.1 / max(self.max_doppler, 1.0)
        delays, gains = drawn.sample(start_s + middle / spacing, step / spacing, 2)
        doppler = np.angle(gains[:, 1] * gains[:, 0].conj()) / (2 * np.pi * step)
        return self._lines(doppler, np.diag(gains[:, 0]), delays[:, 0]).advanced(-middle)

    def _fitted(self, drawn: Draw, start_s: float) -> TapChannel:
        spacing, times = self._config.spacing_hz, self._times
        delays, gains = drawn.sample(start_s + times[0] / spacing, (times[1] - times[0]) / spacing, len(times))
        return self._lines(self._dopplers, self._fit @ gains.T, delays[:, 0])

    def _lines(self, doppler: Array, gains: Array, delays_s: Array) -> TapChannel:
        """From each path's gain on each line, (lines, paths)."""
        delays = delays_s * self._config.rate_hz
        if np.abs(delays - np.rint(delays)).max() < 1e-6:
            shapes = np.rint(delays)[:, None] == np.arange(round(delays.max()) + 1)
            return TapChannel(doppler, gains @ shapes, self._first)
        offsets = np.arange(self.max_delay + 1) - self._first - delays[:, None]
        shapes = np.array([raised_cosine(offset) for offset in offsets.ravel()]).reshape(offsets.shape)
        # Each path keeps its power, so the SNR is the one that was asked for.
        return TapChannel(doppler, gains @ (shapes / np.linalg.norm(shapes, axis=1, keepdims=True)), 0)
