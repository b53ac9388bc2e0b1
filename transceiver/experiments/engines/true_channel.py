"""The block model's true channel: the emulator's random draws, as taps on Doppler lines."""

import math

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.emulator.channel.draws import Draw
from transceiver.emulator.channel.profiles import TRACKS
from transceiver.emulator.channel.users import UserChannel
from transceiver.experiments.engines.true_pulse import best_timing, sampled
from transceiver.experiments.key_use import NOT_IN_PAPER_FRAME, values_of
from transceiver.experiments.paper_frame import tap_window
from transceiver.runtime.resolve import profile_of
from transceiver.settings.load import changed
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError

_MAX_LINES = 1000
# At this many times in a frame, a train's Doppler is measured and the receiver's timing sees the paths.
_PROBES = 17


class TrueChannel:
    """Each user's channel in each frame. Time 0 is the first sample after the first uplink prefix of any user.

    Delay 0 is the start of that user's estimator's window. The tails of a path between two samples reach beyond that
    window, and beyond the prefix, on both sides.

    Attributes:
        origin: where in the frame that first uplink starts, in samples.
        max_delay: the last tap of the window.
        max_doppler: of any path, in subcarrier spacings.
    """

    def __init__(self, settings: Settings) -> None:
        config = self._config = phy_config(settings)
        self._profile = profile_of(settings)
        band = config.carrier_hz, 1 / config.rate_hz, 0.0, config.spacing_hz
        self._users = [
            UserChannel(settings.channel, settings.run.seed, user, config.antennas, *band)
            for user in range(config.users)
        ]
        self.origin = config.whole_schedule.of_kind("uplink")[0].start
        self.max_doppler, self._frame_s = self._profile.fastest_hz / config.spacing_hz, config.airtime_s
        self._first, self.max_delay = tap_window(settings)
        start, end = -config.waveform.prefix, config.schedule.slots[-1].start - self.origin + config.downlink.length
        self._lines = self._train if self._profile.kind in TRACKS else self._rays
        if settings.experiment.frame == "paper":
            # No train's Doppler moves within one symbol.
            start, end, self._lines = 0, config.waveform.n, self._rays
            # A draw that runs on is met once in each of the link's frames, with the default lead, uplink and guard.
            usual = values_of(Settings())
            self._frame_s = phy_config(changed(settings, {name: usual[name] for name in NOT_IN_PAPER_FRAME})).airtime_s
        self._span = start / config.waveform.n, end / config.waveform.n
        if self._profile.kind == "taps":
            self._lines, self._jakes_fit = self._jakes, _LineFit(-self.max_doppler, self.max_doppler, self._span)

    def of_frame(self, frame: int, user: int = 0) -> list[TapChannel]:
        """At each antenna. They share the user's timing."""
        drawn, first_frame = self._users[user].at(frame)
        start_s = (frame - first_frame) * self._frame_s
        antennas = [drawn.at_antenna(antenna) for antenna in range(self._config.antennas)]
        delays, _ = self._probe(antennas[:1], start_s)
        if np.abs(delays - np.rint(delays)).max() < 1e-6:
            shapes, first = np.rint(delays)[:, None] == np.arange(round(delays.max()) + 1), self._first
        else:
            # The receiver holds its timing for as long as a draw lasts, unless a train's delays move on.
            timed_at = start_s if self._profile.kind in TRACKS and not self._config.cycle else 0.0
            shapes, first = sampled(delays, *best_timing(*self._probe(antennas, timed_at), self.max_delay + 1))
        lines = (self._lines(own, start_s) for own in antennas)
        return [TapChannel(doppler, gains @ shapes, first) for doppler, gains in lines]

    def _probe(self, antennas: list[Draw], start_s: float) -> tuple[Array, Array]:
        """The paths' delays in samples, and their gains (antennas · probes, paths)."""
        samples = [self._sample(drawn, start_s, np.linspace(*self._span, _PROBES)) for drawn in antennas]
        return samples[0][0][:, _PROBES // 2] * self._config.rate_hz, np.vstack([gains.T for _, gains in samples])

    def _rays(self, drawn: Draw, start_s: float) -> tuple[Array, Array]:
        """Each path is one ray of constant Doppler. Returns the lines, and each path's gain on them (lines, paths)."""
        middle = sum(self._span) / 2
        doppler, gains = self._doppler_at(drawn, start_s, middle)
        return doppler, np.diag(gains * np.exp(-2j * np.pi * doppler * middle))

    def _jakes(self, drawn: Draw, start_s: float) -> tuple[Array, Array]:
        """A Jakes tap has dozens of rays, and all taps share the lines that stand for them."""
        fit = self._jakes_fit
        return fit.doppler, fit.matrix @ self._sample(drawn, start_s, fit.times)[1].T

    def _train(self, drawn: Draw, start_s: float) -> tuple[Array, Array]:
        """Each path has lines of its own, around the Dopplers that it goes through in this frame."""
        seen = np.array([self._doppler_at(drawn, start_s, time)[0] for time in np.linspace(*self._span, _PROBES)])
        margin = 0.5 / (self._span[1] - self._span[0])
        dopplers, gains = [], []
        for path, own in enumerate(seen.T):
            fit = _LineFit(own.min() - margin, own.max() + margin, self._span)
            dopplers.append(fit.doppler)
            on_lines = fit.matrix @ self._sample(drawn, start_s, fit.times)[1][path]
            gains.append(np.outer(on_lines, np.arange(seen.shape[1]) == path))
        return np.concatenate(dopplers), np.concatenate(gains)

    def _doppler_at(self, drawn: Draw, start_s: float, time: float) -> tuple[Array, Array]:
        """Each path's Doppler and gain."""
        step = 0.1 / max(self.max_doppler, 1.0)
        gains = self._sample(drawn, start_s, np.array([time, time + step]))[1]
        return np.angle(gains[:, 1] * gains[:, 0].conj()) / (2 * np.pi * step), gains[:, 0]

    def _sample(self, drawn: Draw, start_s: float, times: Array) -> tuple[Array, Array]:
        """Delays in seconds and gains, each (paths, times), at evenly spaced `times` in units of N samples."""
        spacing = self._config.spacing_hz
        return drawn.sample(start_s + times[0] / spacing, (times[1] - times[0]) / spacing, len(times))


class _LineFit:
    """Over the time `span`, lines at Chebyshev nodes stand for any spectrum between two Dopplers.

    Attributes:
        matrix: turns a gain at `times` into its gains on the lines `doppler`.
    """

    def __init__(self, lowest: float, highest: float, span: tuple[float, float]) -> None:
        centre, reach = (highest + lowest) / 2, (highest - lowest) / 2
        phase_span = math.pi * reach * (span[1] - span[0])
        count = math.ceil(phase_span + 4 * phase_span ** (1 / 3)) + 1
        if count > _MAX_LINES:
            raise InputError(
                "this channel changes too often within one frame for the block model. "
                "Shorten --lead, lower --speed, or use --engine link."
            )
        self.doppler = centre + reach * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        self.times = np.linspace(*span, 3 * count + 1)
        self.matrix = np.linalg.pinv(np.exp(2j * np.pi * np.outer(self.times, self.doppler)), 1e-6)
