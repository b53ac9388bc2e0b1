"""One emulated radio between its host and its antennas: converters, filters, mixers and clocks."""

import math
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.emulator.channel.propagation import PADDING, add_filtered, clear
from transceiver.emulator.clocks import Crystal, StreamCounter
from transceiver.emulator.faults import NONE_DB, Impairments, planned_slips
from transceiver.emulator.noise import WhiteNoise, generator
from transceiver.emulator.phase_walk import PhaseWalk
from transceiver.radio.base import Tuning
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError

FILTER_REACH = 16
MARGIN = PADDING + FILTER_REACH
"""A sent burst has this many samples added at each end. All but FILTER_REACH of them are zero."""
# The filters belong to the hardware and not to the run, so every seed gets the same radios.
_HARDWARE_SEED = 0
# After this many time constants a rise is complete in single precision.
_SETTLED = 16
# Rapp's p, as IEEE 802.11 takes it for its comparisons.
_SMOOTHNESS = 3


def amplitude(level_db: float) -> float:
    """The amplitude of a level in dB, and 0 for the level that stands for none."""
    return 0.0 if level_db <= NONE_DB else 10 ** (level_db / 20)


@inner_kernel
def _converted(value: np.float32, steps: np.float32) -> np.float32:
    """Rounded and clipped to so many steps on either side of zero. With no steps it is left as it is."""
    return min(max(np.rint(value * steps), -steps), steps - np.float32(1)) / steps if steps else value


@inner_kernel
def _mixer(gain: float, image: complex, dc: complex) -> tuple[Any, Any, Any, Any, Any]:
    """(a, b, d, p, q), so that a·I + b·Q + p and b·I + d·Q + q are scaled, and have a mirror image and DC."""
    a, b, d = gain * (1 + image.real), gain * image.imag, gain * (1 - image.real)
    return np.float32(a), np.float32(b), np.float32(d), np.float32(dc.real), np.float32(dc.imag)


@inner_kernel
def _settle(burst: Array, count: int, sent: int, rise: Array) -> None:
    """Give the `count` samples of a `burst` the amplifier's `rise`, which began `sent` samples before them.

    The amplifier comes after the filter, whose output begins FILTER_REACH samples early.
    """
    for i in range(-FILTER_REACH, min(len(rise) - sent, count + FILTER_REACH) if len(rise) else -FILTER_REACH):
        for plane in burst:
            plane[MARGIN + i] *= rise[sent + i] if sent + i >= 0 else np.float32(0)


@inner_kernel
def _transmit_chain(
    samples: Array,
    steps: float,
    taps: Array,
    gain: float,
    image: complex,
    dc: complex,
    sent: int,
    rise: Array,
    converted: Array,
    out: Array,
) -> float:
    """Converter, filter, mixer and amplifier. `converted` and `out` are planes with margins. Returns the energy.

    The mixer's DC lasts as long as the filter's output. A part `sent` before has brought it where they overlap.
    """
    in_phase, quadrature, scale = converted[0][MARGIN:], converted[1][MARGIN:], np.float32(steps)
    energy = np.float32(0)
    for i in range(len(samples)):
        x, y = samples[i].real, samples[i].imag
        in_phase[i], quadrature[i], energy = _converted(x, scale), _converted(y, scale), energy + x * x + y * y
    clear(converted, len(samples) + MARGIN, MARGIN)
    clear(out, 0, len(samples) + 2 * MARGIN)
    start, count = MARGIN - FILTER_REACH, len(samples) + 2 * FILTER_REACH
    add_filtered(converted, start + len(taps) // 2, taps, out, start, start + count)
    in_phase, quadrature = out[0][start:], out[1][start:]
    (a, b, d, p, q), dc_from = _mixer(gain, image, gain * dc), 2 * FILTER_REACH * (sent > 0)
    for i in range(count):
        x, y, on = in_phase[i], quadrature[i], np.float32(i >= dc_from)
        in_phase[i], quadrature[i] = a * x + b * y + p * on, b * x + d * y + q * on
    _settle(out, len(samples), sent, rise)
    return float(energy)


@inner_kernel
def _transmit(
    rows: Array,
    first: int,
    stop: int,
    gain: float,
    sent: int,
    steps: float,
    filters: Array,
    mixers: Array,
    rise: Array,
    planes: Array,
) -> float:
    """These columns of each antenna's row, into its own `planes`. The last ones are room to work in."""
    energy = 0.0
    for antenna in range(len(rows)):
        taps, image, dc = filters[antenna, 0], mixers[antenna, 0], mixers[antenna, 1]
        samples = rows[antenna, first:stop]
        energy += _transmit_chain(samples, steps, taps, gain, image, dc, sent, rise, planes[-1], planes[antenna])
    return energy


@inner_kernel
def _digitise(
    planes: Array, at: int, noise: float, gain: float, mixers: Array, steps: float, rows: Array, first: int, stop: int
) -> None:
    """Mixer and converter, for each antenna's `planes` from `at` on plus `noise` times these columns of its row."""
    level, scale = np.float32(noise), np.float32(steps)
    for antenna in range(len(rows)):
        a, b, d, p, q = _mixer(gain, mixers[antenna, 0], mixers[antenna, 1])
        in_phase, quadrature, out = planes[antenna, 0, at:], planes[antenna, 1, at:], rows[antenna, first:stop]
        for i in range(len(out)):
            x, y = in_phase[i] + level * out[i].real, quadrature[i] + level * out[i].imag
            out[i] = complex(_converted(a * x + b * y + p, scale), _converted(b * x + d * y + q, scale))


def compressed(samples: Array, saturation: float) -> Array:
    """Behind a Rapp amplifier whose gain is 1 for small samples. It has no memory, so a burst's parts do not matter."""
    drive = np.abs(samples).astype(float) / saturation
    return (samples / (1 + drive ** (2 * _SMOOTHNESS)) ** (0.5 / _SMOOTHNESS)).astype(np.complex64)


def _chain_filter(faults: Impairments, tuning: Tuning, label: str, chain: str) -> Array:
    """The taps of a third-order Butterworth, one more pole, and smooth ripple. The signal's gain is 1."""
    if not (faults.filter_corner or faults.filter_ripple):
        return np.ones(1, np.complex64)
    chain = chain if faults.filter_mismatch else "rx"
    frequency = np.linspace(-0.46, 0.46, 369)
    in_band = np.abs(frequency - tuning.offset / tuning.sample_rate) < 0.5 / tuning.oversampling
    response = np.ones(len(frequency), complex)
    if faults.filter_corner:
        # The AD936x puts its corners at 1.4 and 2.5 times the bandwidth to receive, and 1.6 and 5 to transmit.
        corner, pole = (faults.filter_corner * ratio / 1.4 for ratio in ((1.4, 2.5) if chain == "rx" else (1.6, 5.0)))
        s = 1j * frequency / corner
        response /= (s + 1) * (s * s + s + 1) * (1 + 1j * frequency / pole)
    echoes = generator(_HARDWARE_SEED, f"{label}/{chain}/ripple").normal(size=(7, 2)).view(complex)[:, 0]
    ripple = np.exp(-2j * np.pi * np.outer(frequency, np.arange(-3, 4))) @ echoes
    # A linear phase is only a delay, so it does not count as ripple.
    ripple -= ripple[in_band].mean() + 1j * np.polyfit(frequency[in_band], ripple[in_band].imag, 1)[0] * (
        frequency - frequency[in_band].mean()
    )
    # Away from the signal the ripple is held to what it is near it, as an analogue stage's would be.
    ripple /= np.sqrt(power(ripple[in_band]).mean() / 2)
    ripple *= np.exp(-(((frequency - frequency[in_band].mean()) * tuning.oversampling / 1.1) ** 4))
    response *= np.exp(ripple * faults.filter_ripple * np.log(10) / 20)
    response /= np.sqrt(power(response[in_band]).mean())
    basis = np.exp(-2j * np.pi * np.outer(frequency, np.arange(-FILTER_REACH, FILTER_REACH + 1)))
    taps = np.linalg.solve(basis.conj().T @ basis + 1e-5 * np.eye(basis.shape[1]), basis.conj().T @ response)
    return taps.astype(np.complex64)


def _stream_counter(stream: str, offset: int, faults: Impairments, tuning: Tuning, seed: int) -> StreamCounter:
    planned = planned_slips(faults.slips)
    slips = [(round(frame * tuning.frame_samples), lost) for name, frame, lost in planned if name == stream]
    interval = faults.loss_interval * tuning.sample_rate
    return StreamCounter(offset, slips, interval, stream.endswith("tx"), generator(seed, stream))


class Antenna(NamedTuple):
    """Its rows of a `Frontend`'s `phases` and `filters`, and its receiver's noise."""

    phases: Array
    filters: Array
    noise: WhiteNoise


class Frontend:
    """One radio's impairments, drawn at random within `faults`. Its antennas share the crystal and the counters.

    `name` is bs, or a UE's `end_name`. `retunes` counts the times that it was tuned before: each has new phases.

    Attributes:
        phases: of each antenna's transmit and receive chain at time 0, in radians, (antennas, 2).
        filters: the taps of those chains, (antennas, 2, taps). The middle one has no delay.
        bursts: each antenna's planes. They begin with the latest burst as it is there, with MARGIN samples at each end.
        phase_walk: what both oscillators add to the antennas' phases as time goes on.
        frequency_offset: of both oscillators apart from the crystal, in cycles per sample.
        latency: of each stream, in samples.
        mirrored: whether its I and Q give the conjugate of what is on the air.
    """

    def __init__(self, name: str, tuning: Tuning, settings: Settings, faults: Impairments, retunes: int = 0) -> None:
        self.name, self.tuning, self.serial = name, tuning, f"emulated-{settings.channel.frontend}-{name}"
        seed, channel, rate, is_ue = settings.run.seed, settings.channel, tuning.sample_rate, name != "bs"
        ppm, wander, fraction, stream_offset = generator(seed, f"{name}/frontend").uniform(-1, 1, 4).tolist()
        fixed_ppm = faults.ue_ppm if is_ue else faults.bs_ppm
        ahead = channel.timing_offset * tuning.oversampling * is_ue + fraction * faults.random_start
        self.crystal = Crystal(
            ppm * faults.ppm if fixed_ppm is None else fixed_ppm,
            faults.drift,
            np.pi * wander,
            ahead % 1,
            rate,
        )
        self.stream_offset = 0 if faults.timestamps else round(stream_offset * faults.stream_offset * rate)
        self.tx = _stream_counter(f"{name}.tx", int(ahead // 1), faults, tuning, seed)
        self.rx = _stream_counter(f"{name}.rx", int(ahead // 1) + self.stream_offset, faults, tuning, seed)
        self._make_antennas(faults, seed, retunes)
        self.phase_walk = PhaseWalk(faults.phase_walk, seed, f"{name}/walk")
        self.phase_noise = WhiteNoise(seed, f"{name}/phase")
        self.frequency_offset = channel.frequency_offset / rate * is_ue
        self._cycles_per_sample = tuning.oscillator / rate
        self.latency = faults.latency * rate
        self._nominal_gain, self.rx_gain = faults.nominal_tx_gain, tuning.rx_gain or 0.0
        self.tx_gain = self._nominal_gain if tuning.tx_gain is None else tuning.tx_gain
        # Each antenna has an amplifier, and its share of the power.
        backoff = faults.amplifier_backoff
        self._saturation = None if backoff is None else 10 ** (backoff / 20) / math.sqrt(tuning.antennas)
        self.mirrored = faults.mirrored and is_ue

    def carrier(self, time: float) -> float:
        """How many cycles its oscillators have gained at a true time."""
        return self.crystal.gained(time) * self._cycles_per_sample + self.frequency_offset * time

    def transmit(self, samples: Array, first: int, stop: int, sent: int) -> None:
        """Bring these columns of a burst (antennas, count) to the antennas. Their mean summed power is the gain.

        `sent` samples of the same burst have gone before them, since the transmitter was switched on.
        """
        gain = 10 ** ((self.tx_gain - self._nominal_gain) / 20) / self.tuning.level
        rows = samples.conj() if self.mirrored else samples
        if self._saturation is not None:
            rows, first, stop = compressed(rows[:, first:stop], self._saturation / gain), 0, stop - first
        if (room := stop - first + 2 * MARGIN) > self._room:
            self._make_room(room)
        if not _transmit(rows, first, stop, gain, sent, *self._transmitter) < math.inf:
            raise InputError("a burst holds NaN or infinity.")

    def digitise(self, planes: Array, at: int, noise: float, gain: float, rows: Array, first: int, stop: int) -> None:
        """What the converters give of `planes` from `at` on, plus `noise` times what these columns of `rows` hold."""
        _digitise(planes, at, noise, gain, self._mixers, self._steps, rows, first, stop)

    def _make_antennas(self, faults: Impairments, seed: int, retunes: int) -> None:
        name, tuning = self.name, self.tuning
        labels = [f"{name}/{index}" if index else name for index in range(tuning.antennas)]
        # The angles of each one's two chains, image and DC. The first row of the first tune is the crystal's draw.
        angles = np.pi * generator(seed, f"{name}/frontend", retunes).uniform(-1, 1, (1 + tuning.antennas, 4))[1:]
        self.phases = angles[:, :2] * faults.random_start
        self._mixers = np.exp(1j * angles[:, 2:]) * (amplitude(faults.iq_image), amplitude(faults.dc_offset))
        self.filters = np.array(
            [[_chain_filter(faults, tuning, own, chain) for chain in ("tx", "rx")] for own in labels]
        )
        noises = (WhiteNoise(seed, f"{label}/noise") for label in labels)
        self.antennas = list(map(Antenna, self.phases, self.filters, noises))
        self._steps, settling = float(2**faults.bits // 2), faults.tx_settling * tuning.sample_rate
        self._rise = -np.expm1(-np.arange(math.ceil(_SETTLED * settling), dtype=np.float32) / (settling or 1))
        self._make_room(0)

    def _make_room(self, samples: int) -> None:
        planes = np.zeros((len(self.antennas) + 1, 2, samples), np.float32)
        self.bursts, self._room = planes[:-1], samples
        self._transmitter = self._steps, self.filters, self._mixers, self._rise, planes
