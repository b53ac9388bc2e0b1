"""The tracker's channel over one frame at one antenna, as a list of rays and as a map of delay and Doppler."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light
from scipy.optimize import leastsq

from transceiver.dsp.arrays import Array, energy, power
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.pilots import MIN_PILOTS
from transceiver.phy.config import PhyConfig
from transceiver.view.feed import TrackedSlot

_DOPPLER_BINS, _CLEAN_STEPS, _OVERSAMPLING, _MAX_PARTS = 129, 24, 8, 63
# A ray is listed if it has this share of the strongest one's power, and delays count from the first that has this.
_LISTED, _FIRST_PATH = 0.003, 0.03
# A further path of the same Doppler must have this share of the power. The radios' filters leave weaker echoes.
_PATH_SHARE, _MOST_PATHS = 0.01, 5
# Pulses that are fewer samples apart fit a distorted one, and are no two paths.
_CLOSEST = 0.6
# Doppler lines are rays unless two correlate by more than this, or they miss this share of the frame's channel.
_MOST_CORRELATION, _MOST_MISSED = 0.8, 0.02


class _Ray(NamedTuple):
    """In AFDM samples, and in subcarrier spacings."""

    delay: float
    doppler: float
    power: float


def channel_picture(slots: Sequence[TrackedSlot], config: PhyConfig, carrier_offset_hz: float) -> dict[str, Any]:
    """Delays count from the first path, and the UE's `carrier_offset_hz` is taken out of the Dopplers.

    The map has a row for each tap of the estimator's window, and the first is at `first_us`. Its columns span
    ±`reach_hz` about −`carrier_offset_hz`. `rays` is empty where the channel fades.
    """
    n, pilots = config.waveform.n, pilot_times(config)
    channels = [slot.channel().window(0, config.taps) for slot in slots]
    taps = np.array([channel.at(pilots) for channel in channels]).reshape(-1, config.taps)
    if not 0 < energy(taps) < np.inf:
        return {"map": None, "rays": []}
    times = np.concatenate([pilots + (slot.start - slots[-1].start) / n for slot in slots])
    reach, tap_us = config.doppler_reach, 1e6 / config.rate_hz
    if not (lines := _steady_lines(channels[-1], taps, times)):
        delays, gains = _paths(taps, _PATH_SHARE * energy(taps))
        lines = _steady_lines(_slow_lines(delays, gains, times, config.taps), taps, times)
    if lines:
        rays, levels = _rays(lines), _line_levels(lines, reach)
        first = _first_path(*np.array([(ray.delay, ray.power) for ray in rays]).T)
    else:
        rays, levels, first = [], delay_doppler(taps, times, reach), _first_path(delays, power(gains).sum(axis=1))
    # So few pilots tell nothing of Doppler.
    if not (has_doppler := bool(config.cycle) or len(times) >= MIN_PILOTS):
        levels = np.abs(taps[0, :, None]).repeat(_DOPPLER_BINS, axis=1)
    levels = np.array([np.convolve(row, [0.2, 0.7, 1, 0.7, 0.2], "same") for row in levels])
    listed = []
    for ray in rays:
        doppler_hz = ray.doppler * config.spacing_hz - carrier_offset_hz
        listed.append(
            {
                "delay_us": (ray.delay - first) * tap_us,
                "doppler_hz": doppler_hz if has_doppler else None,
                "speed_km_h": 3.6 * speed_of_light * doppler_hz / config.carrier_hz if has_doppler else None,
                "power_db": float(10 * np.log10(ray.power / max(each.power for each in rays))),
            }
        )
    db = np.rint(20 * np.log10(np.maximum(levels / levels.max(), 1e-5))).clip(-99).astype(int).tolist()
    axes = {"reach_hz": reach * config.spacing_hz, "tap_us": tap_us, "first_us": -first * tap_us}
    return {"map": {"db": db, **axes, "carrier_offset_hz": carrier_offset_hz}, "rays": listed}


def pilot_times(config: PhyConfig) -> Array:
    """The middle of each of an uplink's pilots on the tracker's clock, in units of N samples."""
    waveform = config.waveform
    return (config.uplink.known_rows * waveform.length + (waveform.n - 1) / 2) / waveform.n


def _steady_lines(lines: TapChannel, taps: Array, times: Array) -> TapChannel | None:
    """These Doppler `lines`, fitted to `taps` at all `times`, if they explain those and stand apart."""
    phasors = np.exp(2j * np.pi * np.outer(times, lines.doppler))
    # The least change that fits, so that rays of one Doppler stay as the tracker divided them.
    fitted = lines.taps + np.linalg.lstsq(phasors, taps - lines.at(times), rcond=0.01)[0]
    powers = power(fitted).sum(axis=1)
    kept = powers > _LISTED * powers.max()
    units = fitted[kept] / np.sqrt(powers[kept, None])
    correlations = (phasors[:, kept].T @ phasors[:, kept].conj() / len(times)) * (units @ units.conj().T)
    explains = energy(taps - phasors @ fitted) < _MOST_MISSED * energy(taps)
    stand_apart = np.abs(np.triu(correlations, 1)).max() < _MOST_CORRELATION
    return TapChannel(lines.doppler[kept], fitted[kept]) if explains and stand_apart else None


def _slow_lines(delays: Array, gains: Array, times: Array, width: int) -> TapChannel:
    """One for each path, at the slope of its phase. Over a short slot the tracker does not tell slow rays apart."""
    centred = times - times.mean()
    doppler = np.unwrap(np.angle(gains)) @ centred / (2 * np.pi * (energy(centred) or 1.0))
    steady = (gains * np.exp(-2j * np.pi * np.outer(doppler, times))).mean(axis=1)
    return TapChannel(doppler, (_pulses(delays, width) * steady).T)


def _rays(lines: TapChannel) -> list[_Ray]:
    """By delay. One line can hold several."""
    least = _PATH_SHARE * energy(lines.taps)
    rays = [
        _Ray(float(delay), float(doppler), energy(gain))
        for doppler, taps in zip(lines.doppler, lines.taps, strict=True)
        for delay, gain in zip(*_paths(taps[None], least), strict=True)
    ]
    return sorted(ray for ray in rays if ray.power >= _LISTED * max(each.power for each in rays))


def _paths(taps: Array, least: float) -> tuple[Array, Array]:
    """The few pulses that explain `taps` (times, width): their delays in samples, and gains (paths, times).

    Each after the first must explain the `least` energy.
    """
    # The pulses are real, so a few real vectors can stand for the taps at all times.
    vectors, amplitudes, _ = np.linalg.svd(np.ascontiguousarray(taps.T).view(float), full_matrices=False)
    width, modes = len(vectors), (vectors * amplitudes)[:, : 2 * _MOST_PATHS]

    def rest(delays: Array) -> Array:
        pulses = _pulses(delays, width)
        return modes - pulses @ np.linalg.solve(pulses.T @ pulses + 1e-9 * np.eye(len(delays)), pulses.T @ modes)

    def refined(guess: Array) -> Array:
        return np.sort(leastsq(lambda x: rest(x).ravel(), guess, full_output=True, ftol=0.01, maxfev=40)[0])

    strongest = np.argsort(-power(taps).sum(axis=0)).astype(float)
    delays = refined(strongest[:1])
    for count in range(2, min(_MOST_PATHS, width) + 1):
        if (left := energy(rest(delays))) < least:
            break
        further = np.append(delays, power(rest(delays)).sum(axis=1).argmax())
        fits = [each for each in map(refined, (further, strongest[:count])) if np.diff(each).min() > _CLOSEST]
        if fits and energy(rest(best := min(fits, key=lambda each: energy(rest(each))))) < left - least:
            delays = best
    return delays, np.linalg.lstsq(_pulses(delays, width), taps.T)[0]


def _pulses(delays: Array, width: int) -> Array:
    """Raised cosines, (width, delays)."""
    lags = np.arange(width)[:, None] - delays
    return np.sinc(lags) * np.pi / 4 * (np.sinc(ROLL_OFF * lags + 0.5) + np.sinc(ROLL_OFF * lags - 0.5))


def _first_path(delays: Array, powers: Array) -> float:
    return float(delays[powers >= _FIRST_PATH * powers.max()].min())


def _line_levels(lines: TapChannel, reach: float) -> Array:
    """Their amplitudes, (width, Dopplers)."""
    levels = np.zeros((_DOPPLER_BINS, lines.taps.shape[1]))
    columns = np.rint((lines.doppler / reach + 1) / 2 * (_DOPPLER_BINS - 1)).astype(int)
    np.add.at(levels, columns.clip(0, _DOPPLER_BINS - 1), power(lines.taps))
    return np.sqrt(levels.T)


def delay_doppler(taps: Array, times: Array, reach: float) -> Array:
    """Each tap's spectrum over the pilots (pilots, width), as amplitudes (width, Dopplers) within ±`reach`.

    The gaps between pilots would give each path ghosts, so the spectrum is built peak by peak (Högbom's CLEAN).
    """
    # Pilots that span a long time resolve more than the picture does, so each of its bins is searched in parts.
    step = 2 * reach / (_DOPPLER_BINS - 1)
    parts = min(2 * int(_OVERSAMPLING * step * np.ptp(times) / 2) + 1, _MAX_PARTS)
    doppler = (np.arange(_DOPPLER_BINS * parts) - parts // 2) * step / parts - reach
    unambiguous = np.abs(doppler) * np.diff(times).min(initial=np.ptp(times)) <= 0.5
    steering = np.exp(2j * np.pi * np.outer(doppler, times)) * unambiguous[:, None]
    left, rows = taps.T.astype(complex), np.arange(taps.shape[1])
    lines = np.zeros((len(rows), len(steering)), complex)
    for _ in range(_CLEAN_STEPS):
        spectra = left @ steering.conj().T / len(taps)
        peaks = power(spectra).argmax(axis=1)
        lines[rows, peaks] += (taken := 0.7 * spectra[rows, peaks])
        left -= taken[:, None] * steering[peaks]
    return np.abs(lines).reshape(len(rows), -1, parts).sum(axis=2)
