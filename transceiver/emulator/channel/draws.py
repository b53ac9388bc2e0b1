"""Random draws of a profile: each path's delay and gain at any time. The mean power is 1."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.emulator.channel.fading import GaussianFading, cross_fade
from transceiver.emulator.channel.profiles import LIGHT_M_S, TRACKS, Profile

JAKES_SINUSOIDS = 64
# In periods of a tap's highest Doppler, on either side of time 0.
_SINUSOID_PERIODS, _HANDOVER_PERIODS = 40, 60


class Draw(Protocol):
    """One channel. It is the same in both directions."""

    def sample(self, start_s: float, step_s: float, count: int) -> tuple[Array, Array]:
        """Delays in seconds and complex gains, each (paths, count), at start_s + i·step_s, where step_s ≥ 0."""


@inner_kernel
def _sum_rays(
    amplitudes: Array, dopplers: Array, ends: Array, start_s: float, step_s: float, rays: Array, out: Array
) -> None:
    """out[p, i] = Σ amplitudes · exp(j2π·dopplers·(start_s + i·step_s)) over the rays of path p. `rays` is scratch."""
    x, y, c, s, first = rays[0], rays[1], rays[2], rays[3], 0
    for path in range(len(ends)):
        count = ends[path] - first
        for ray in range(count):
            rate = 2 * math.pi * dopplers[first + ray]
            gain = amplitudes[first + ray] * complex(math.cos(rate * start_s), math.sin(rate * start_s))
            x[ray], y[ray], c[ray], s[ray] = gain.real, gain.imag, math.cos(rate * step_s), math.sin(rate * step_s)
        if count == 1:
            # Four chains of products, so that none waits for the one before.
            row, gain, rotation = out[path], complex(x[0], y[0]), complex(c[0], s[0])
            for i in range(min(4, len(row))):
                row[i], gain = gain, gain * rotation
            rotation *= rotation
            rotation *= rotation
            later = row[4:]
            for i in range(len(later)):
                later[i] = row[i] * rotation
        else:
            for i in range(out.shape[1]):
                in_phase = quadrature = 0.0
                for ray in range(count):
                    in_phase += x[ray]
                    quadrature += y[ray]
                    x[ray], y[ray] = x[ray] * c[ray] - y[ray] * s[ray], x[ray] * s[ray] + y[ray] * c[ray]
                out[path, i] = complex(in_phase, quadrature)
        first += count


class Rays:
    """Paths of fixed delay, each a sum of rays. `rays` holds (amplitudes, Dopplers in Hz) for each path."""

    def __init__(self, delays_s: Array, rays: list[tuple[Array, Array]]) -> None:
        self._delays = np.asarray(delays_s, float)[:, None]
        amplitudes, dopplers = zip(*rays, strict=True)
        self._amplitudes, self._dopplers = (
            np.concatenate(amplitudes, dtype=complex),
            np.concatenate(dopplers, dtype=float),
        )
        self._ends = np.cumsum([len(amplitudes) for amplitudes, _ in rays])

    def sample(self, start_s: float, step_s: float, count: int) -> tuple[Array, Array]:
        gains, scratch = np.empty((len(self._ends), count), complex), np.empty((4, len(self._dopplers)))
        _sum_rays(self._amplitudes, self._dopplers, self._ends, float(start_s), float(step_s), scratch, gains)
        return self._delays.repeat(count, axis=1), gains


class FadingTaps:
    """The taps of `profile`, of which some fade. `rays` holds (amplitudes, Dopplers in Hz) for each.

    A fading tap starts as the sum of its rays, which is quick to draw. Before a predictor has seen enough to learn
    them, it is cross-faded into a Gaussian process with the same spectrum and power.
    """

    def __init__(self, profile: Profile, rays: list[tuple[Array, Array]]) -> None:
        self._profile, self._rays = profile, rays
        self._delays = np.array([tap.delay_s for tap in profile.taps])
        self._all_rays = Rays(self._delays, rays)
        self._rows_by_doppler: dict[float, list[int]] = {}
        for row, tap in enumerate(profile.taps):
            if tap.doppler_hz is None and (highest_hz := profile.highest_doppler_hz(tap)):
                self._rows_by_doppler.setdefault(highest_hz, []).append(row)
        self._slowest_hz = min(self._rows_by_doppler, default=0.0)
        self._fastest_hz = max(self._rows_by_doppler, default=0.0)

    def sample(self, start_s: float, step_s: float, count: int) -> tuple[Array, Array]:
        end_s = start_s + step_s * (count - 1)
        if max(-start_s, end_s) * self._fastest_hz <= _SINUSOID_PERIODS:
            return self._all_rays.sample(start_s, step_s, count)
        handed_over = max(start_s, -end_s) * self._slowest_hz >= _SINUSOID_PERIODS + _HANDOVER_PERIODS
        delays, gains = (self._steady_rays if handed_over else self._all_rays).sample(start_s, step_s, count)
        times_s = start_s + step_s * np.arange(count)
        for highest_hz, rows, process in self._processes:
            periods = highest_hz * times_s
            if handed_over:
                gains[rows] = process.gains(periods)
            else:
                falling, rising = cross_fade((np.abs(periods) - _SINUSOID_PERIODS) / _HANDOVER_PERIODS)
                gains[rows] = falling * gains[rows] + rising * process.gains(periods)
        return delays, gains

    @cached_property
    def _steady_rays(self) -> Rays:
        """Without the rays of the taps that fade."""
        rays = list(self._rays)
        for _, rows, _ in self._processes:
            for row in rows:
                rays[row] = np.zeros(0, complex), np.zeros(0)
        return Rays(self._delays, rays)

    @cached_property
    def _processes(self) -> list[tuple[float, Array, GaussianFading]]:
        """One for each highest Doppler, with the rows of its taps. A ray's random Doppler is its seed."""
        processes = []
        for highest_hz, rows in self._rows_by_doppler.items():
            taps = [(float(power(self._rays[row][0]).sum()), self._profile.taps[row].spectrum) for row in rows]
            seed = round(2**40 * abs(self._rays[rows[0]][1][JAKES_SINUSOIDS // 2]) / highest_hz)
            processes.append((highest_hz, np.array(rows), GaussianFading(taps, seed)))
        return processes


class Train:
    """A train that passes masts, from a random position on the track."""

    def __init__(self, profile: Profile, speed_m_s: float, rng: np.random.Generator) -> None:
        self._spacing, self._offset = TRACKS[profile.kind]
        self._single_frequency = profile.kind == "hst-sfn"
        self._speed = speed_m_s
        self._cycles_per_m = profile.max_doppler_hz / speed_m_s if speed_m_s else 0.0
        self._start = rng.uniform(0, 4 * self._spacing)
        self._phases = rng.uniform(size=(4, 1))

    def sample(self, start_s: float, step_s: float, count: int) -> tuple[Array, Array]:
        position, spacing = self._start + self._speed * (start_s + step_s * np.arange(count)), self._spacing
        if self._single_frequency:
            # Each of four paths belongs to every fourth mast, whichever is nearest.
            along = (position - spacing * np.arange(4)[:, None] + 2 * spacing) % (4 * spacing) - 2 * spacing
            distance = np.hypot(along, self._offset)
            amplitudes = 1 / distance / np.linalg.norm(1 / distance, axis=0)
            cycles = self._phases - self._cycles_per_m * distance
            return (distance - self._offset) / LIGHT_M_S, amplitudes * np.exp(2j * np.pi * cycles)
        # The standard's Doppler is mirrored in time at every other mast, so that it has no jump.
        nearer = np.hypot(spacing / 2, self._offset) - np.hypot(spacing / 2 - position % spacing, self._offset)
        cycles = self._phases[:1] + self._cycles_per_m * np.where(position // spacing % 2, -nearer, nearer)
        return np.zeros((1, count)), np.exp(2j * np.pi * cycles)


def draw(profile: Profile, speed_m_s: float, rng: np.random.Generator, index: int | None = None) -> Draw:
    """One random channel of `profile`. Of a measured one it is the frame `index`, or else any frame."""
    if measured := profile.measured:
        count = len(measured.frames)
        dopplers, taps = measured.frames[rng.integers(count) if index is None else index % count]
        return Rays(measured.tap_spacing_s * np.arange(taps.shape[1]), [(tap, dopplers) for tap in taps.T])
    if profile.kind in TRACKS:
        return Train(profile, speed_m_s, rng)
    if profile.kind == "awgn":
        return Rays(np.zeros(1), [(np.ones(1, complex), np.zeros(1))])
    if profile.kind != "taps":
        paths = profile.model_paths
        gains = rng.normal(size=(paths, 2)).view(complex) / np.sqrt(2 * paths)
        spread = rng.uniform(-1, 1, (paths, 1))
        dopplers = profile.max_doppler_hz * spread
        if step := profile.doppler_step_hz:
            dopplers = step * np.floor(spread * (profile.max_doppler_hz / step + 0.5) + 0.5)
        delays = np.arange(paths) + rng.uniform(size=paths) * (profile.kind == "paper-fractional")
        return Rays(delays * profile.sample_s, list(zip(gains, dopplers, strict=True)))
    powers = 10 ** (np.array([tap.power_db for tap in profile.taps]) / 10)
    rays = []
    for tap, share in zip(profile.taps, powers / powers.sum(), strict=True):
        if tap.doppler_hz is None:
            # One ray from a random position in each equal sector: even, and with no two Dopplers alike.
            angles = np.pi * (np.arange(JAKES_SINUSOIDS) + rng.uniform(size=JAKES_SINUSOIDS)) / JAKES_SINUSOIDS
            shape = np.cos(angles) if tap.spectrum == "jakes" else 1 - 2 * angles / np.pi
            dopplers = profile.highest_doppler_hz(tap) * shape
        else:
            dopplers = np.array([tap.doppler_hz])
        cycles = rng.uniform(size=len(dopplers)) if tap.phase_rad is None else np.array([tap.phase_rad / (2 * np.pi)])
        rays.append((np.sqrt(share / len(dopplers)) * np.exp(2j * np.pi * cycles), dopplers))
    return FadingTaps(profile, rays)
