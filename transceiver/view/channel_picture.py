"""The tracker's channel over one frame at one antenna, as a list of rays and as a map of delay and Doppler."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from transceiver.dsp.arrays import Array, energy, power
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.pilots import MIN_PILOTS
from transceiver.metrics.causes import doppler_moments
from transceiver.phy.config import PhyConfig
from transceiver.view.feed import TrackedSlot

_DOPPLER_BINS, _CLEAN_STEPS, _OVERSAMPLING, _MAX_PARTS = 129, 24, 8, 63
# A ray is listed if it has this share of the strongest one's power.
_LISTED = 0.003
# Among taps of one Doppler, a further path must have this share of the power. The radios' filters leave weaker echoes.
_PATH_SHARE, _MOST_PATHS = 0.02, 6
_DELAY_STEPS, _REFINEMENTS = 32, 8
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
    if lines := _steady_lines(channels[-1], taps, times):
        rays, levels = _rays(lines), _line_levels(lines, reach)
        first = rays[0].delay
    else:
        rays, levels, first = [], delay_doppler(taps, times, reach), min(path_delays(taps)[0])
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
    axes = {"reach_hz": reach * config.spacing_hz, "tap_us": tap_us, "first_us": -float(first) * tap_us}
    return {"map": {"db": db, **axes, "carrier_offset_hz": carrier_offset_hz}, "rays": listed}


def pilot_times(config: PhyConfig) -> Array:
    """The middle of each of an uplink's pilots on the tracker's clock, in units of N samples."""
    waveform = config.waveform
    return (config.uplink.known_rows * waveform.length + (waveform.n - 1) / 2) / waveform.n


def _steady_lines(latest: TapChannel, taps: Array, times: Array) -> TapChannel | None:
    """Doppler lines that stand apart and give `taps` at all `times`: those of the `latest` slot, or else just one."""
    level, moment, _ = doppler_moments(latest, times[-1:])
    one = TapChannel(np.array([moment / (level or 1.0)]), np.zeros_like(taps[:1]))
    for lines in (latest, one):
        phasors = np.exp(2j * np.pi * np.outer(times, lines.doppler))
        # The least change that fits, so that rays of one Doppler stay as the tracker divided them.
        fitted = lines.taps + np.linalg.lstsq(phasors, taps - lines.at(times), rcond=0.01)[0]
        powers = power(fitted).sum(axis=1)
        kept = powers > _LISTED * powers.max()
        units = fitted[kept] / np.sqrt(powers[kept, None])
        correlations = (phasors[:, kept].T @ phasors[:, kept].conj() / len(times)) * (units @ units.conj().T)
        missed = energy(taps - phasors @ fitted) / energy(taps)
        if missed < _MOST_MISSED and np.abs(np.triu(correlations, 1)).max() < _MOST_CORRELATION:
            return TapChannel(lines.doppler[kept], fitted[kept])
    return None


def _rays(lines: TapChannel) -> list[_Ray]:
    """By delay. One line can hold several."""
    rays = [
        _Ray(float(delay), float(doppler), float(level))
        for doppler, taps in zip(lines.doppler, lines.taps, strict=True)
        for delay, level in zip(*path_delays(taps[None]), strict=True)
    ]
    return sorted(ray for ray in rays if ray.power >= _LISTED * max(each.power for each in rays))


def path_delays(taps: Array) -> tuple[Array, Array]:
    """The delays, in samples, and the powers of the few raised-cosine pulses that explain `taps` (times, width)."""
    delays = np.arange((taps.shape[1] - 1) * _DELAY_STEPS + 1) / _DELAY_STEPS
    lags = np.arange(taps.shape[1]) - delays[:, None]
    pulses = np.sinc(lags) * np.pi / 4 * (np.sinc(ROLL_OFF * lags + 0.5) + np.sinc(ROLL_OFF * lags - 0.5))
    covariance = (taps.T @ taps.conj()).real

    def best_beside(others: list[int]) -> tuple[int, float]:
        """The pulse that explains most of what the `others` leave, and how much. It is half a sample from each."""
        basis = np.linalg.qr(pulses[others].T)[0]
        rest = pulses - pulses @ basis @ basis.T
        explained = ((rest @ covariance) * rest).sum(axis=1) / (power(rest).sum(axis=1) + 1e-9)
        explained[(np.abs(delays[:, None] - delays[others]) < 0.5).any(axis=1)] = 0
        return int(explained.argmax()), float(explained.max())

    chosen = [best_beside([])[0]]
    while len(chosen) < _MOST_PATHS and (further := best_beside(chosen))[1] > _PATH_SHARE * np.trace(covariance):
        chosen.append(further[0])
        for _ in range(_REFINEMENTS * len(chosen)):
            chosen = [*chosen[1:], best_beside(chosen[1:])[0]]
    gains = np.linalg.lstsq(pulses[chosen].T, taps.T)[0]
    return delays[chosen], power(gains).mean(axis=1)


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
