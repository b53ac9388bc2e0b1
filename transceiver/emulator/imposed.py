"""A moving channel and its noise, put on what the BS sends and receives over a flat, clean cable."""

import math

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array, by_antenna
from transceiver.dsp.frontend.band import ROLL_OFF
from transceiver.dsp.frontend.full_scale import FULL_SCALE
from transceiver.emulator.channel.propagation import MAX_BLOCK, TAPS, block_length, propagate
from transceiver.emulator.channel.users import UserChannel
from transceiver.emulator.noise import WhiteNoise, generator
from transceiver.radio.base import Event, Late, Radio, RadioInfo, Tuning
from transceiver.radio.driver import BURST_GAP
from transceiver.radio.joiner import Joiner
from transceiver.radio.own_bursts import OwnBursts
from transceiver.settings.schema import ChannelSettings, snr_db

# Headroom for the paths to add up, so that the radio is seldom driven harder than it would be without them.
_HEADROOM = 0.5
_PAD = MAX_BLOCK + TAPS
_NOISE_TABLE = 1 << 20
# A read holds an uplink if enough of its blocks are this many times stronger than its quiet ones.
_CONTRAST, _MIN_BLOCKS = 4, 2
_QUIET_BLOCKS, _REMEMBERED_FRAMES = 4, 4


class ImposedChannel:
    """A `Radio` around the BS's own. The draws are those that the emulator makes from the same seed.

    Each antenna's stream goes through that antenna's channel. Several users therefore share the imposed channels, and
    only the flat paths from the antennas to each of them tell them apart.

    Noise is added after the channel in both directions, so it does not fade. On the uplink its level follows
    from the power that arrives over the cable. On the downlink it is sent along, around each burst. A burst that
    is written in parts is sent once it is whole.

    With cycles both ends measure their noise in one silent slot, after the beacon. The UE's is sent there as a burst
    of its own. That leaks into the BS's receiver, so there the cable's noise takes the place of what is received.

    Args:
        channel: the profile to impose, with its speed, SNRs and redraw.
        quiet: how many radio samples before a burst the UE may look for its noise.
        silent_slot: with cycles, the radio samples of each frame in which it does.
        lead_in: with cycles, the radio samples of zeros before each burst. The BS's silent slot is so much later.
    """

    def __init__(
        self,
        radio: Radio,
        channel: ChannelSettings,
        seed: int,
        tuning: Tuning,
        quiet: int,
        silent_slot: range | None = None,
        lead_in: int = 0,
    ) -> None:
        self._radio, self._channel, self._seed, self._tuning = radio, channel, seed, tuning
        rate = tuning.sample_rate
        shared = replace(channel, user_loss=None, user_speed=None, user_delay=None)
        band = tuning.frequency, tuning.oversampling / rate, tuning.offset, tuning.spacing
        self._draws = UserChannel(shared, seed, 0, tuning.antennas, *band)
        self._block = block_length(self._draws.profile.fastest_hz / rate)
        self._memory = math.ceil(self._draws.profile.longest_delay_s * rate) + TAPS
        self._quiet, self._silent_slot, self._lead_in = quiet + TAPS, silent_slot, lead_in
        self._own = OwnBursts(tuning, radio.info.timestamps)
        labels = [f"imposed/{antenna}" if antenna else "imposed" for antenna in range(tuning.antennas)]
        self._uplink_noise = [WhiteNoise(seed, f"{label}/uplink") for label in labels]
        self._cable_noise = [WhiteNoise(seed, f"{label}/cable") for label in labels]
        self._downlink_noise = _noise_in_band(tuning, generator(seed, "imposed/downlink"))
        self._raw, self._raw_end = self._silence(0), radio.now()
        self._joiner, self._written_to = Joiner(self._write_whole), -(2**62)
        self._starts: dict[int, int] = {}
        self._signal = self._floor = 0.0
        self._clipped = 0
        self._apply_channel(self._silence(1), 0, 0, 1, 0)

    @property
    def info(self) -> RadioInfo:
        info = self._radio.info
        # The signal fills only 1/oversampling of the band in which the floor is measured.
        ratio = self._signal * self._tuning.oversampling / self._floor if self._floor else 0
        imposed = {"cable_snr_db": round(10 * math.log10(ratio), 1) if ratio else None, "clipped": self._clipped}
        return replace(info, details={**info.details, "imposed": imposed}, sends_parts=False)

    def read(self, start: int, count: int) -> Array:
        first, stop = start - self._memory, start + count + TAPS
        if silent := self._silent_slot_in(start, start + count):
            # The cable is quiet only between the beacon and the silent slot.
            first = min(first, max(silent.start - _QUIET_BLOCKS * self._own.block - self._own.lag, self._raw_end))
        raw = self._silence(stop - first)
        # The radio cannot go back, so what this read shares with the last is taken from that.
        shared = self._raw[:, max(self._raw.shape[1] - max(self._raw_end - first, 0), 0) :]
        fresh = max(first, self._raw_end)
        raw[:, fresh - first - shared.shape[1] : fresh - first] = shared
        raw[:, fresh - first :] = self._radio.read(fresh, stop - fresh)
        self._raw, self._raw_end = raw, stop
        if silent:
            self._take_silent_slot(raw, first, silent)
        elif not self._silent_slot:
            self._measure(self._powers_elsewhere(first, raw))

        noise_ratio = self._tuning.oversampling * 10 ** (-snr_db(self._channel, uplink=True) / 10)
        received = self._apply_channel(raw, first, start, count, start + count // 2)
        missing = max(self._signal * noise_ratio - self._floor, 0)
        for row, noise in zip(received, self._uplink_noise, strict=True):
            row += noise.take(start, count) * np.float32(math.sqrt(missing / 2))
        received *= np.float32(_HEADROOM / math.sqrt(1 + noise_ratio))
        return _as_a_radio_has_them(received)

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        self._joiner.write(start, samples, more)

    def now(self) -> int:
        return self._radio.now()

    def earliest(self) -> int:
        return self._radio.earliest() + self._quiet

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        self._radio.set_gains(tx_gain, rx_gain)

    def set_snr(self, snr: float) -> None:
        """Change `channel.snr`, for what is written and read from now on. The paths go on as they were."""
        self._channel = replace(self._channel, snr=snr)

    def events(self) -> list[Event]:
        return [
            Late(self._starts.get(event.start, event.start)) if isinstance(event, Late) else event
            for event in self._radio.events()
        ]

    def close(self) -> None:
        self._radio.close()

    def _write_whole(self, start: int, samples: Array) -> None:
        # The noise before a burst leaves room for a USRP to end the last.
        first = max(start - self._quiet, min(self._written_to + BURST_GAP, start), self._written_to)
        count = start + samples.shape[-1] + self._memory - first
        self._send(first, self._apply_channel(by_antenna(samples), start, first, count, start), start)
        oldest = start - _REMEMBERED_FRAMES * self._tuning.frame_samples
        self._starts = {sent: asked for sent, asked in self._starts.items() if asked > oldest} | {first: start}
        frame_start = self._written_to - self._written_to % self._tuning.frame_samples
        if (silent := self._silent_slot) and self._written_to < frame_start + silent.stop:
            # That was the beacon.
            first = max(frame_start + silent.start, self._written_to)
            self._send(first, self._silence(frame_start + silent.stop - first), first)

    def _send(self, first: int, burst: Array, start: int) -> None:
        """Add the noise, which is chosen by the count `start`, and send it from the count `first` on."""
        antennas, count = burst.shape
        noise_ratio = (1 + ROLL_OFF) * 10 ** (-self._channel.snr / 10)
        offsets, table = generator(self._seed, "imposed/offset", start), self._downlink_noise
        for antenna, row in enumerate(burst):
            at = int(offsets.integers(max(_NOISE_TABLE - count, 1)))
            noise = table[at : at + count]
            if count >= _NOISE_TABLE:
                noise = np.resize(np.roll(table, antenna * _NOISE_TABLE // antennas), count)
            # The antennas' noises are independent, so a UE hears the sum of their powers.
            row += noise * np.float32(self._tuning.level * math.sqrt(noise_ratio / antennas))
        burst *= np.float32(_HEADROOM / math.sqrt(1 + noise_ratio))
        values = burst.view(np.float32)
        if not -FULL_SCALE <= values.min() <= values.max() <= FULL_SCALE:
            self._clipped += int(np.count_nonzero(np.abs(values) > FULL_SCALE))
            np.clip(values, -FULL_SCALE, FULL_SCALE, out=values)
        self._radio.write(first, _as_a_radio_has_them(burst))
        self._own.add(first, count)
        self._written_to = first + count

    def _silent_slot_in(self, start: int, stop: int) -> range | None:
        """The counts from our noise's lead-in to the end of the BS's silent slot, if that lies between these two."""
        if not self._silent_slot:
            return None
        slot = range(self._silent_slot.start - self._lead_in, self._silent_slot.stop + self._lead_in)
        frame_start = (stop - slot.stop) // self._tuning.frame_samples * self._tuning.frame_samples
        return range(frame_start + slot.start, frame_start + slot.stop) if frame_start + slot.stop > start else None

    def _take_silent_slot(self, raw: Array, first: int, silent: range) -> None:
        """Measure the cable around it, and replace our own noise in `raw`, which begins at the count `first`."""
        start, stop = (
            max(silent.start - self._own.lag - first, 0),
            min(silent.stop + self._own.lag - first, raw.shape[1]),
        )
        quiet = self._powers_elsewhere(first, raw[:, :start])
        # Where a cycle leaves no room after the beacon, the cable is taken to have no noise.
        self._measure(np.append(quiet if len(quiet) else 0.0, self._powers_elsewhere(first + stop, raw[:, stop:])))
        for row, noise in zip(raw, self._cable_noise, strict=True):
            row[start:stop] = noise.take(first + start, stop - start) * np.float32(math.sqrt(self._floor / 2))

    def _powers_elsewhere(self, first: int, raw: Array) -> Array:
        """The antennas' mean power in each block that is clear of our own bursts."""
        return np.mean([self._own.powers_elsewhere(first, row) for row in raw], axis=0)

    def _silence(self, count: int) -> Array:
        return np.zeros((self._tuning.antennas, count), np.complex64)

    def _measure(self, powers: Array) -> None:
        """Take the cable's signal and noise from a read that holds an uplink. Others leave them as they were."""
        if not len(powers):
            return
        floor = float(powers[powers <= 2 * max(powers.min(), 0)].mean())
        bursts = powers[powers > max(_CONTRAST * floor, powers.max() / 2)]
        if len(bursts) >= _MIN_BLOCKS:
            self._signal, self._floor = float(np.median(bursts)) - floor, floor

    def _apply_channel(self, samples: Array, samples_start: int, start: int, count: int, draw_at: int) -> Array:
        """Each antenna's `count` samples from `start` on, for its `samples` and the draw in force at `draw_at`."""
        rate, block, frame_samples = self._tuning.sample_rate, self._block, self._tuning.frame_samples
        draw, first_frame = self._draws.at(draw_at // frame_samples)
        first = start // block * block
        blocks = -(-(start + count - first) // block)
        delays, gains = draw.sample((first - first_frame * frame_samples) / rate, block / 2 / rate, 2 * blocks + 1)
        middles = first + block * (np.arange(blocks) + 0.5) - samples_start + _PAD
        positions, out = middles - rate * delays[:, 1::2], self._silence(count)
        for row, own, own_gains in zip(out, samples, gains, strict=True):
            padded = np.pad(np.asarray(own, np.complex64), _PAD)
            row[:] = propagate(padded, positions, own_gains, block, 0.0, 0.0)[start - first :][:count]
        return out


def _as_a_radio_has_them(rows: Array) -> Array:
    return rows[0] if len(rows) == 1 else rows


def _noise_in_band(tuning: Tuning, rng: np.random.Generator) -> Array:
    """Cyclic noise of unit power that is flat over the signal's band and has nothing outside it."""
    distance = np.abs((np.fft.fftfreq(_NOISE_TABLE) - tuning.offset / tuning.sample_rate + 0.5) % 1 - 0.5)
    spectrum = rng.standard_normal(2 * _NOISE_TABLE, np.float32).view(np.complex64)
    spectrum[distance > (1 + ROLL_OFF) / (2 * tuning.oversampling)] = 0
    noise = np.fft.ifft(spectrum)
    return (noise / noise.std()).astype(np.complex64)
