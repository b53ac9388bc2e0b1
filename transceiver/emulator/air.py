"""The air between an emulated BS and its UEs: what each radio receives, given what all have sent."""

from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array, by_antenna
from transceiver.emulator.channel.array import ArrayDraw
from transceiver.emulator.channel.fading import GaussianFading
from transceiver.emulator.channel.propagation import MAX_BLOCK, TAPS, block_length, propagate
from transceiver.emulator.channel.users import UserChannel
from transceiver.emulator.faults import impairments_of
from transceiver.emulator.frontend import FILTER_REACH, Frontend, amplitude
from transceiver.radio.base import Tuning, end_name
from transceiver.settings.schema import ChannelSettings, Settings, snr_db

LOOKAHEAD = 2 * FILTER_REACH + TAPS
"""A received sample depends on what is sent up to this many samples later, as the filters have no delay."""
_MARGIN = MAX_BLOCK + TAPS + FILTER_REACH
# A sent burst is padded with _MARGIN samples at each end. This many of them are still zero after all filters.
_SILENT = _MARGIN - LOOKAHEAD
# At a receive gain of 0 dB the mean of signal and noise is this far below full scale.
_RECEIVE_LEVEL = 0.1


class _SentBurst(NamedTuple):
    """`clock` is its start on the sender's clock, and `samples` has a row for each antenna.

    `heard` has its arrival and its end on the clock of each radio that hears it.
    """

    clock: int
    samples: list[Array]
    heard: dict[str, tuple[float, float]]


@dataclass
class _OpenBurst:
    """The parts of a burst so far. `on_air` stands in for it once a radio has listened before its last part came."""

    start: int
    samples: Array
    gain_db: float
    on_air: list[_SentBurst] | None = None


class Air:
    """Reciprocal channels whose time runs on whether or not anything is sent. The UEs do not hear each other.

    `tuning` is the BS's. A UE's differs in its gains, and in having one antenna. Times are in nominal samples.

    Attributes:
        radios: by name, which is bs or a UE's `end_name`.
    """

    def __init__(self, settings: Settings, tuning: Tuning) -> None:
        self._settings, self.tuning, self.faults = settings, tuning, impairments_of(settings)
        band = tuning.frequency, tuning.oversampling / tuning.sample_rate, tuning.offset
        self._channels = {
            end_name(user): UserChannel(settings.channel, settings.run.seed, user, tuning.antennas, *band)
            for user in range(tuning.users)
        }
        channels = self._channels.values()
        self._block = block_length(max(each.profile.fastest_hz for each in channels) / tuning.sample_rate)
        self._longest_delay = max(each.profile.longest_delay_s + each.delay_s for each in channels) * tuning.sample_rate
        tunings = {"bs": tuning, **dict.fromkeys(self._channels, replace(tuning, antennas=1))}
        self.radios = {name: Frontend(name, own, settings, self.faults) for name, own in tunings.items()}
        self._bursts: dict[str, deque[_SentBurst]] = {name: deque() for name in self.radios}
        self._open: dict[str, _OpenBurst] = {}
        self._tunes = Counter[str]()

    def peers(self, name: str) -> list[str]:
        """The radios that this one hears, and that hear it."""
        return list(self._channels) if name == "bs" else ["bs"]

    def tune(self, name: str, tuning: Tuning) -> Frontend:
        """Give a radio the gains of `tuning`. From the second time on, it also gets new phases."""
        self._end_open_burst(name)
        own = replace(self.radios[name].tuning, tx_gain=tuning.tx_gain, rx_gain=tuning.rx_gain)
        self.radios[name] = Frontend(name, own, self._settings, self.faults, self._tunes[name])
        self._tunes[name] += 1
        return self.radios[name]

    def send(self, name: str, start: int, samples: Array, more: bool = False) -> None:
        """Put a burst on the air at the transmit count `start`. It is (antennas, count), or (count,) for one.

        With `more` it is a part, which is joined by the next if that begins where it ends, at the same gain.
        """
        rows, gain_db = by_antenna(samples), self.radios[name].tx_gain
        if held := self._open.get(name):
            if (held.start + held.samples.shape[1], held.gain_db) == (start, gain_db):
                self._withdraw_open_burst(name)
                start, rows = held.start, np.concatenate((held.samples, rows), axis=1)
            else:
                self._end_open_burst(name)
        if more:
            self._open[name] = _OpenBurst(start, rows.copy(), gain_db)
        else:
            self._transmit(name, start, rows, gain_db)

    def forget(self, time: float) -> None:
        """Drop the bursts that no radio can receive from `time` on."""
        for name, bursts in self._bursts.items():
            before = self.radios[name].crystal.clock(time) - self._longest_delay - _MARGIN
            while bursts and bursts[0].clock + len(bursts[0].samples[0]) < before:
                bursts.popleft()

    def receive(self, name: str, start: int, count: int) -> Array:
        """The samples of a radio from the receive count `start` on: (antennas, count), or (count,) for one."""
        for sender, held in self._open.items():
            held.on_air = held.on_air or self._transmit(sender, held.start, held.samples, held.gain_db)
        radio, noise = self.radios[name], np.float32(np.sqrt(self._noise_power(name) / 2))
        rows = [antenna.noise.take(start, count) for antenna in radio.antennas]
        for row in rows:
            row *= noise
        for index, clock, length in radio.rx.pieces(start, count):
            piece = [row[index : index + length] for row in rows]
            for peer in self.peers(name):
                self._add_bursts(self.radios[peer], radio, clock, piece)
            self._add_interference(radio, clock, piece)
        return radio.digitise(rows, self.receive_scale(name))

    def receive_scale(self, name: str) -> float:
        """The RMS amplitude that a radio's host sees of the mean signal, with both gains at 0 dB."""
        return _RECEIVE_LEVEL / (1 + self._noise_power(name)) ** 0.5

    def true_gains(self, time: float, step: float, count: int, user: int = 0, antenna: int = 0) -> Array:
        """Each path's gain (paths, count) from `time` on. This is for scoring, and never reaches the link."""
        (draw, drawn_at), rate = self._draw_at(self._channels[end_name(user)], time), self.tuning.sample_rate
        return draw.at_antenna(antenna).sample((time - drawn_at) / rate, step / rate, count)[1]

    def _transmit(self, name: str, start: int, rows: Array, gain_db: float) -> list[_SentBurst]:
        """A slip of the transmit stream cuts a burst into several."""
        radio, bursts = self.radios[name], []
        for index, clock, length in radio.tx.pieces(start, rows.shape[1]):
            sent = radio.transmit(rows[:, index : index + length], _MARGIN, gain_db)
            departure, heard = radio.crystal.time(clock - _MARGIN), {}
            for peer in self.peers(name):
                arrival = self.radios[peer].crystal.clock(departure)
                heard[peer] = arrival, arrival + 1.001 * len(sent[0]) + self._longest_delay
            bursts.append(_SentBurst(clock - _MARGIN, sent, heard))
        self._bursts[name] += bursts
        return bursts

    def _end_open_burst(self, name: str) -> None:
        if (held := self._open.pop(name, None)) and not held.on_air:
            self._transmit(name, held.start, held.samples, held.gain_db)

    def _withdraw_open_burst(self, name: str) -> None:
        bursts = self._bursts[name]
        for stand_in in reversed(self._open.pop(name).on_air or []):
            if bursts and bursts[-1] is stand_in:
                bursts.pop()

    def _noise_power(self, name: str) -> float:
        """The signal has unit power, in 1/oversampling of the band that the noise fills."""
        return self.tuning.oversampling * 10 ** (-snr_db(self._settings.channel, uplink=name == "bs") / 10)

    def _add_bursts(self, sender: Frontend, radio: Frontend, clock: int, rows: list[Array]) -> None:
        read_end = clock + len(rows[0])
        earliest_end, latest_arrival = float(clock + _SILENT), float(read_end - _SILENT)
        for burst in self._bursts[sender.name]:
            arrival, end = burst.heard[radio.name]
            if end > earliest_end and arrival < latest_arrival:
                # Blocks lie on the receiver's own grid, so the result does not depend on how reads are cut.
                first = int(max(arrival, clock - FILTER_REACH) // self._block)
                stop = int(-(-min(end, read_end + FILTER_REACH) // self._block))
                received = self._propagate_burst(sender, radio, burst, first, stop - first)
                for row, antenna, samples in zip(rows, radio.antennas, received, strict=True):
                    _add(row, first * self._block - clock, antenna.filter_received(samples))

    def _add_interference(self, radio: Frontend, clock: int, rows: list[Array]) -> None:
        """Each antenna's own transmitter, and the tone."""
        count = len(rows[0])
        if leakage := amplitude(self.faults.leakage):
            for burst in self._bursts[radio.name]:
                if burst.clock < clock + count and burst.clock + len(burst.samples[0]) > clock:
                    for row, samples in zip(rows, burst.samples, strict=True):
                        _add(row, burst.clock - clock, samples, leakage)
        if self._settings.channel.interferer is not None:
            frequency = self.tuning.offset / self.tuning.sample_rate + 0.1 / self.tuning.oversampling
            tone = np.exp(2j * np.pi * frequency * (clock + np.arange(count)))
            for row in rows:
                row += amplitude(self._settings.channel.interferer) * tone

    def _propagate_burst(
        self, sender: Frontend, radio: Frontend, burst: _SentBurst, first: int, blocks: int
    ) -> list[Array]:
        """One burst after the channel and both oscillators, at each antenna, over blocks of the receiver's clock."""
        rate, block = self.tuning.sample_rate, self._block
        # Over one burst both clocks are linear in time.
        start, end = radio.crystal.time(first * block), radio.crystal.time((first + blocks) * block)
        is_downlink = sender.name == "bs"
        channel = self._channels[radio.name if is_downlink else sender.name]
        draw, drawn_at = self._draw_at(channel, sender.crystal.time(burst.clock + _MARGIN))
        delays, gains = draw.sample((start - drawn_at) / rate, (end - start) / (2 * blocks * rate), 2 * blocks + 1)
        delays += channel.delay_s
        sent, sent_end = sender.crystal.clock(start) - burst.clock, sender.crystal.clock(end) - burst.clock
        positions = sent + (sent_end - sent) / blocks * (np.arange(blocks) + 0.5) - rate * delays[:, 1::2]
        if self.faults.phase_walk:
            times_s = start / rate + (end - start) / (2 * blocks * rate) * np.arange(2 * blocks + 1)
            gains *= np.exp(1j * (sender.phase_walk.radians(times_s) - radio.phase_walk.radians(times_s)))
        if self.faults.phase_noise:
            # Two synthesisers' worth, independent from one half block to the next.
            jitter = radio.phase_noise.take(first, blocks + 1).view(np.float32)[:-1]
            gains *= np.exp(1j * np.sqrt(2) * np.radians(self.faults.phase_noise) * jitter)
        # The sender's carrier is delayed with its samples. Without this, an offset would break reciprocity.
        carrier, carrier_end = self._carrier(sender, start), self._carrier(sender, end)
        if offset := (carrier_end - carrier) / (end - start):
            gains *= np.exp(-2j * np.pi * offset * rate * delays[:, blocks, None])
        cycles, cycles_end = carrier - self._carrier(radio, start), carrier_end - self._carrier(radio, end)
        phase, phase_step = 2 * np.pi * (cycles % 1), 2 * np.pi * (cycles_end - cycles) / (blocks * block)

        def between(source: int, target: int, own_gains: Array) -> Array:
            own_phase = phase + sender.antennas[source].phases[0] - radio.antennas[target].phases[1]
            return propagate(burst.samples[source], positions, own_gains, block, own_phase, phase_step)

        if not is_downlink:
            return [between(0, antenna, own) for antenna, own in enumerate(gains)]
        total = between(0, 0, gains[0])
        for antenna in range(1, len(gains)):
            total += between(antenna, 0, gains[antenna])
        return [total]

    def _carrier(self, radio: Frontend, time: float) -> float:
        """How many cycles a radio's oscillators have gained."""
        return (
            radio.crystal.gained(time) * self.tuning.oscillator / self.tuning.sample_rate
            + radio.frequency_offset * time
        )

    def _draw_at(self, channel: UserChannel, time: float) -> tuple[ArrayDraw, int]:
        """The draw, and when it began. Frames begin at multiples of their length on the BS's transmit counter."""
        bs = self.radios["bs"]
        draw, first_frame = channel.at(bs.tx.count(bs.crystal.clock(time)) // self.tuning.frame_samples)
        return draw, first_frame * self.tuning.frame_samples


def warm_up() -> None:
    """Compile every kernel, so that no read has to wait for that."""
    air = Air(Settings(channel=ChannelSettings(frontend="usrp")), Tuning(4e6, 4e9, 0.0, 4, 4096, 0.25, None, None))
    air.send("bs", 0, np.zeros(64, np.complex64))
    air.receive("ue", 0, 64)
    GaussianFading([(1.0, "jakes")], 0).gains(np.zeros(1))


def _add(out: Array, at: int, samples: Array, gain: float = 1.0) -> None:
    """Add the part of `samples` that overlaps `out`, when they start at index `at`."""
    target = out[max(at, 0) : max(at + len(samples), 0)]
    part = samples[max(-at, 0) :][: len(target)]
    target += part if gain == 1 else part * np.float32(gain)
