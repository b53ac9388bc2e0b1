"""One emulated radio between its host and its antennas: converters, filters, mixers and clocks."""

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.kernels.jit import kernel
from transceiver.emulator.channel.propagation import filtered
from transceiver.emulator.clocks import Crystal, StreamCounter
from transceiver.emulator.faults import NONE_DB, Impairments, planned_slips
from transceiver.emulator.noise import WhiteNoise, generator
from transceiver.emulator.phase_walk import PhaseWalk
from transceiver.radio.base import Tuning
from transceiver.settings.schema import Settings

FILTER_REACH = 16
# The filters belong to the hardware and not to the run, so every seed gets the same radios.
_HARDWARE_SEED = 0


def amplitude(level_db: float) -> float:
    """The amplitude of a level in dB, and 0 for the level that stands for none."""
    return 0.0 if level_db <= NONE_DB else 10 ** (level_db / 20)


@kernel
def _mix_and_convert(samples: Array, gain: float, image: complex, dc: complex, steps: float) -> None:
    """Scale, add the mirror image and DC, and if `steps` is not 0 round and clip. I and Q are interleaved."""
    a, b = np.float32(gain * (1 + image.real)), np.float32(gain * image.imag)
    d, dc_real, dc_imag = np.float32(gain * (1 - image.real)), np.float32(dc.real), np.float32(dc.imag)
    for i in range(len(samples) // 2):
        x, y = samples[2 * i], samples[2 * i + 1]
        samples[2 * i], samples[2 * i + 1] = a * x + b * y + dc_real, b * x + d * y + dc_imag
    if steps:
        scale, step = np.float32(steps), np.float32(1 / steps)
        for i in range(len(samples)):
            samples[i] = min(max(np.rint(samples[i] * scale), -scale), scale - np.float32(1)) * step


def _chain_filter(faults: Impairments, tuning: Tuning, label: str, chain: str) -> Array | None:
    """The taps of a third-order Butterworth, one more pole, and smooth ripple. The signal's gain is 1."""
    if not (faults.filter_corner or faults.filter_ripple):
        return None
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
    return np.linalg.solve(basis.conj().T @ basis + 1e-5 * np.eye(basis.shape[1]), basis.conj().T @ response)


def _stream_counter(stream: str, offset: int, faults: Impairments, tuning: Tuning, seed: int) -> StreamCounter:
    planned = planned_slips(faults.slips)
    slips = [(round(frame * tuning.frame_samples), lost) for name, frame, lost in planned if name == stream]
    interval = faults.loss_interval * tuning.sample_rate
    return StreamCounter(offset, slips, interval, stream.endswith("tx"), generator(seed, stream))


class Antenna:
    """The transmit and the receive chain of one antenna.

    Args:
        label: tells it from every other antenna of every radio.
        turns: the random angles of its transmit phase, receive phase, image and DC, in half turns.

    Attributes:
        phases: of the transmit and the receive chain at time 0, in radians.
        filters: the taps of those two chains, or None.
    """

    def __init__(self, label: str, turns: list[float], tuning: Tuning, faults: Impairments, seed: int) -> None:
        self.phases = [np.pi * turn * faults.random_start for turn in turns[:2]]
        self.filters = [_chain_filter(faults, tuning, label, chain) for chain in ("tx", "rx")]
        self.noise = WhiteNoise(seed, f"{label}/noise")
        self._image = amplitude(faults.iq_image) * complex(np.exp(1j * np.pi * turns[2]))
        self._dc = amplitude(faults.dc_offset) * complex(np.exp(1j * np.pi * turns[3]))
        self._steps = float(2**faults.bits // 2)

    def transmit(self, samples: Array, margin: int, gain: float) -> Array:
        """What a burst is at the antenna, with `margin` samples added at each end."""
        burst = np.zeros(len(samples) + 2 * margin, np.complex64)
        burst[margin:-margin] = samples
        if self._steps:
            _mix_and_convert(burst.view(np.float32), 1.0, 0j, 0j, self._steps)
        if self.filters[0] is not None:
            burst = filtered(burst, self.filters[0])
        on_air = burst[margin - FILTER_REACH : FILTER_REACH - margin]
        _mix_and_convert(on_air.view(np.float32), gain, self._image, gain * self._dc, 0.0)
        return burst

    def filter_received(self, samples: Array) -> Array:
        """The receive filter. The first and last FILTER_REACH samples of the result are not to be used."""
        return samples if self.filters[1] is None else filtered(samples, self.filters[1])

    def digitise(self, samples: Array, gain: float) -> None:
        """Turn `samples` into what the converter gives."""
        _mix_and_convert(samples.view(np.float32), gain, self._image, self._dc, self._steps)


class Frontend:
    """One radio's impairments, drawn at random within `faults`. Its antennas share the crystal and the counters.

    `name` is bs, or a UE's `end_name`. `retunes` counts the times that it was tuned before: each has new phases.

    Attributes:
        phase_walk: what both oscillators add to the antennas' phases as time goes on.
        frequency_offset: of both oscillators apart from the crystal, in cycles per sample.
        latency: of each stream, in samples.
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
        # The first row of the first tune is the four numbers above.
        turns = generator(seed, f"{name}/frontend", retunes).uniform(-1, 1, (1 + tuning.antennas, 4))[1:]
        self.antennas = [
            Antenna(f"{name}/{index}" if index else name, own, tuning, faults, seed)
            for index, own in enumerate(turns.tolist())
        ]
        self.phase_walk = PhaseWalk(faults.phase_walk, seed, f"{name}/walk")
        self.phase_noise = WhiteNoise(seed, f"{name}/phase")
        self.frequency_offset = channel.frequency_offset / rate * is_ue
        self.latency = faults.latency * rate
        self.tx_gain, self.rx_gain = tuning.tx_gain or 0.0, tuning.rx_gain or 0.0
        self._mirrored = faults.mirrored and is_ue

    def transmit(self, samples: Array, margin: int, gain_db: float = 0.0) -> list[Array]:
        """What a burst (antennas, count) is at each antenna. The mean of their summed power is the gain."""
        gain = 10 ** (gain_db / 20) / self.tuning.level
        rows = samples.conj() if self._mirrored else samples
        return [antenna.transmit(row, margin, gain) for antenna, row in zip(self.antennas, rows, strict=True)]

    def digitise(self, rows: list[Array], scale: float) -> Array:
        """What the host gets of each antenna's samples, shaped as a `Radio` gives them. `rows` are changed."""
        for antenna, row in zip(self.antennas, rows, strict=True):
            antenna.digitise(row, scale * 10 ** (self.rx_gain / 20))
        samples = rows[0] if len(rows) == 1 else np.stack(rows)
        return samples.conj() if self._mirrored else samples
