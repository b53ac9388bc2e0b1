"""The emulator's downlink as taps, in a form that a prediction can be held against. It never reaches the link."""

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.frontend.band import root_spectrum
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.emulator.air import Air
from transceiver.phy.config import PhyConfig
from transceiver.phy.schedule import Slot
from transceiver.radio.base import end_name

# A pulse is tabulated over so many AFDM samples, at so many points in each.
_PERIOD, _DENSITY = 64, 64
_TIMES = np.arange(-_PERIOD * _DENSITY // 2, _PERIOD * _DENSITY // 2) / _DENSITY
_FREQUENCIES = np.fft.fftfreq(_PERIOD * _DENSITY, 1 / _DENSITY)
# The timing is sought in these steps, in AFDM samples, and then in as many finer ones.
_COARSE, _FINER = 0.25, 32


class DownlinkTruth:
    """From each of the BS's antennas to each UE: the paths, both pulses, and the filters and phases of both radios.

    The oscillators' offsets and noise are left out, and so are the faults that are not linear.
    """

    def __init__(self, config: PhyConfig, air: Air, correction: Correction | None) -> None:
        self._config, self._air = config, air
        self._pulses = [
            [self._pulse(user, antenna, correction) for antenna in range(config.antennas)]
            for user in range(config.users)
        ]

    def of(self, frame: int, slot: Slot, user: int, predicted: Array | None) -> tuple[Array, Array | None]:
        """The taps (antennas, data symbols, prefix + 1) at the middle of each data symbol, and `predicted` beside them.

        A UE's sync chooses its own timing, and removes one gain, phase and frequency. So the truth is sampled at the
        timing that fits the prediction best, and the prediction is given the others. With none, the timing is that at
        which the taps hold the most energy.
        """
        delays, gains = self._paths(frame, slot, user)
        columns = np.arange(self._config.waveform.prefix + 1)

        def taps(timing: float) -> Array:
            offsets = columns + timing - delays[:, None]
            shapes = [np.interp(offsets, _TIMES, pulse, left=0, right=0) for pulse in self._pulses[user]]
            return gains @ np.array(shapes)

        def fit(timing: float) -> float:
            true = taps(timing)
            if predicted is None:
                return float((power(true) * (1 - 0.01 * np.linspace(-1, 1, len(columns)) ** 2)).sum())
            return float(np.abs((true * predicted.conj()).sum(axis=(0, 2))).sum())

        timing = max(np.arange(delays.min() - len(columns), delays.max() + 1, _COARSE), key=fit)
        true = taps(max(timing + _COARSE * np.linspace(-1, 1, _FINER + 1), key=fit))
        return true, None if predicted is None else _aligned(predicted, true, slot.data_rows)

    def _paths(self, frame: int, slot: Slot, user: int) -> tuple[Array, Array]:
        """Their delays in AFDM samples, and their gains (antennas, data symbols, paths)."""
        config, bs, length = self._config, self._air.radios["bs"], self._config.waveform.length
        middle = config.radio_count(frame, slot.start + config.waveform.prefix + config.waveform.n // 2)
        time, step = bs.crystal.time(bs.tx.clock(middle)), length * config.oversampling
        delays_s, gains = self._air.true_paths(time, step, slot.symbols, user)
        delays = delays_s[:, slot.symbols // 2] * config.rate_hz
        # The signal lies beside the oscillator, so a delay rotates it.
        rotations = np.exp(-2j * np.pi * config.centre * config.oversampling * delays)
        return delays, gains[:, :, slot.data_rows].swapaxes(1, 2) * rotations

    def _pulse(self, user: int, antenna: int, correction: Correction | None) -> Array:
        """The response to a path of gain 1, at the `_TIMES`."""
        sending, receiving = self._air.radios["bs"].antennas[antenna], self._air.radios[end_name(user)].antennas[0]
        root = root_spectrum(_FREQUENCIES).astype(complex)
        inside = np.flatnonzero(root)
        sent = root.copy()
        if correction:
            sent[inside] *= correction.pulse(antenna, _FREQUENCIES[inside])
        spectrum = root * sent * np.sqrt(power(root).sum() / power(sent).sum())
        frequencies = self._config.centre + _FREQUENCIES[inside] / self._config.oversampling
        for taps in (sending.filters[0], receiving.filters[1]):
            delays = np.arange(len(taps)) - len(taps) // 2
            spectrum[inside] *= np.exp(-2j * np.pi * np.outer(frequencies, delays)) @ taps
        phase = sending.phases[0] - receiving.phases[1]
        return np.fft.fftshift(np.fft.ifft(spectrum)) * _DENSITY * np.exp(1j * phase)


def _aligned(predicted: Array, true: Array, rows: Array) -> Array:
    """With the power of `true`, and the phase and frequency that fit it best."""
    products = np.zeros(64 * (rows[-1] + 1), complex)
    products[rows] = (true * predicted.conj()).sum(axis=(0, 2))
    spectrum = np.fft.fft(products)
    best = int(power(spectrum).argmax())
    phasors = np.exp(1j * (np.angle(spectrum[best]) + 2 * np.pi * best * rows / len(products)))
    return predicted * phasors[:, None] * np.sqrt(power(true).sum() / (power(predicted).sum() + 1e-300))
