"""The air between an emulated BS and its UEs: what each radio receives, given what all have sent."""

import math
from collections import Counter

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array, by_antenna
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.emulator.arrivals import Arrivals
from transceiver.emulator.channel.fading import GaussianFading
from transceiver.emulator.channel.propagation import OVERRUN, block_length
from transceiver.emulator.channel.users import UserChannel
from transceiver.emulator.faults import impairments_of
from transceiver.emulator.frontend import FILTER_REACH, MARGIN, Frontend, amplitude
from transceiver.emulator.route import Route
from transceiver.radio.base import Tuning, end_name
from transceiver.settings.schema import ChannelSettings, Settings, snr_db

# At a receive gain of 0 dB the mean of signal and noise is this far below full scale.
_RECEIVE_LEVEL = 0.1
_COMPLEX64 = np.dtype(np.complex64)
_NOT_OPEN = 0, None, 0
# The paths are worked out for a page at once. A long one serves many bursts, but fading taps are dear between bursts.
_PAGE_BLOCKS, _FADING_PAGE_BLOCKS = 512, 128


class Air:
    """Reciprocal channels whose time runs on whether or not anything is sent. The UEs do not hear each other.

    `tuning` is the BS's. A UE's differs in its gains, and in having one antenna. Times are in nominal samples.
    A burst goes through the channel as it is sent, so a read has only to add the noise and digitise.

    Attributes:
        radios: by name, which is bs or a UE's `end_name`.
        noise: the RMS of I and of Q at each radio, where the mean signal has unit power.
    """

    def __init__(self, settings: Settings, tuning: Tuning) -> None:
        self._settings, self.tuning, self.faults = settings, tuning, impairments_of(settings)
        band = tuning.frequency, tuning.oversampling / tuning.sample_rate, tuning.offset, tuning.spacing
        self._channels = {
            end_name(user): UserChannel(settings.channel, settings.run.seed, user, tuning.antennas, *band, together=8)
            for user in range(tuning.users)
        }
        channels = self._channels.values()
        block = block_length(max(each.profile.fastest_hz for each in channels) / tuning.sample_rate)
        self._page = block * (_FADING_PAGE_BLOCKS if any(each.profile.fades for each in channels) else _PAGE_BLOCKS)
        tunings = {"bs": tuning, **dict.fromkeys(self._channels, replace(tuning, antennas=1))}
        self.radios = {name: Frontend(name, own, settings, self.faults) for name, own in tunings.items()}
        self._arrivals = {
            name: Arrivals(len(self.peers(name)), own.antennas, self._page) for name, own in tunings.items()
        }
        self._routes: dict[str, dict[str, Route]] = {name: {} for name in tunings}
        for user, (ue, channel) in enumerate(self._channels.items()):
            for sender, receiver, place in (("bs", ue, 0), (ue, "bs", user)):
                ends, arrivals = (self.radios[sender], self.radios[receiver]), self._arrivals[receiver]
                self._routes[sender][receiver] = Route(*ends, channel, self.faults, block, arrivals, place)
        # The signal fills 1/oversampling of the band that the noise does.
        powers = {name: tuning.oversampling * 10 ** (-snr_db(settings.channel, name == "bs") / 10) for name in tunings}
        self.noise = {name: math.sqrt(power / 2) for name, power in powers.items()}
        self._scales = {name: _RECEIVE_LEVEL / math.sqrt(1 + power) for name, power in powers.items()}
        self._is_redrawn, self._forgotten_to = any(each.redraw for each in channels), -math.inf
        # Where on its clock each radio's open burst begins and ends, and the frame in which it began.
        self._open: dict[str, tuple[int, int, int]] = {}
        self._leakage = amplitude(self.faults.leakage)
        self._tunes = Counter[str]()

    def peers(self, name: str) -> list[str]:
        """The radios that this one hears, and that hear it."""
        return list(self._channels) if name == "bs" else ["bs"]

    def tune(self, name: str, tuning: Tuning) -> Frontend:
        """Give a radio the gains of `tuning`. From the second time on, it also gets new phases."""
        own = replace(self.radios[name].tuning, tx_gain=tuning.tx_gain, rx_gain=tuning.rx_gain)
        self.radios[name] = Frontend(name, own, self._settings, self.faults, self._tunes[name])
        self._tunes[name] += 1
        for sender, routes in self._routes.items():
            for receiver, route in routes.items():
                route.connect(self.radios[sender], self.radios[receiver])
        return self.radios[name]

    def send(self, name: str, start: int, samples: Array, more: bool = False) -> None:
        """Put a burst on the air at the transmit count `start`. It is (antennas, count), or (count,) for one.

        With `more` it is a part. The next one, if it begins where this ends, meets the same draw of the channel.
        """
        rows = by_antenna(samples)
        # Any other kind of array, even one that is only read-only, would have a kernel compiled again.
        if rows.dtype is not _COMPLEX64 or not rows.flags.carray:
            rows = np.array(rows, _COMPLEX64, order="C")
        self.send_rows(self.radios[name], int(start), rows, more)

    def send_rows(self, radio: Frontend, start: int, rows: Array, more: bool) -> None:
        """The same for contiguous and writable complex64 (antennas, count)."""
        name = radio.name
        began, open_end, frame = self._open.pop(name, _NOT_OPEN)
        for index, clock, count in radio.tx.pieces(start, rows.shape[1]):
            if clock != open_end:
                began, frame = clock, self._frame_at(radio.crystal.time(clock)) if self._is_redrawn else frame
            radio.transmit(rows, index, index + count, clock - began)
            for route in self._routes[name].values():
                route.carry(clock, count, frame)
            if self._leakage:
                self._leak(radio, clock, count)
            open_end = clock + count
        if more and open_end is not None:
            self._open[name] = began, open_end, frame

    def forget(self, time: float) -> None:
        """Drop what no radio can receive from `time` on."""
        if time > self._forgotten_to + self._page / 2:
            self._forgotten_to = time
            for name, arrivals in self._arrivals.items():
                arrivals.forget(self.radios[name].crystal.clock(time))

    def receive(self, name: str, start: int, count: int, room: Array | None = None) -> Array:
        """The samples of a radio from the receive count `start` on: (antennas, count), or (count,) for one.

        They are made at the beginning of `room`, if that is given.
        """
        radio, noise, start = self.radios[name], self.noise[name], int(start)
        shape, gain = (len(radio.antennas), count), self._scales[name] * 10 ** (radio.rx_gain / 20)
        rows = np.empty(shape, _COMPLEX64) if room is None else room[: shape[0] * count].reshape(shape)
        for row, antenna in enumerate(radio.antennas):
            antenna.noise.fill(start, rows[row])
        for index, clock, length in radio.rx.pieces(start, int(count)):
            for planes, at, run in self._arrivals[name].take(clock, length):
                if self._settings.channel.interferer is not None:
                    tone = amplitude(self._settings.channel.interferer) * self._tone(clock, run)
                    planes, at = planes[..., at : at + run] + tone, 0
                radio.digitise(planes, at, noise, gain, rows, index, index + run)
                index, clock = index + run, clock + run
        if radio.mirrored:
            np.conjugate(rows, out=rows)
        return rows[0] if len(rows) == 1 else rows

    def receive_scale(self, name: str) -> float:
        """The RMS amplitude that a radio's host sees of the mean signal, with both gains at 0 dB."""
        return self._scales[name]

    def true_paths(self, time: float, step: float, count: int, user: int = 0) -> tuple[Array, Array]:
        """`ArrayDraw.sample` from `time` on. This is for scoring, and never reaches the link."""
        (draw, first_frame), rate = self._channels[end_name(user)].at(self._frame_at(time)), self.tuning.sample_rate
        return draw.sample((time - first_frame * self.tuning.frame_samples) / rate, step / rate, count)

    def true_gains(self, time: float, step: float, count: int, user: int = 0, antenna: int = 0) -> Array:
        """Those of one antenna alone, (paths, count)."""
        return self.true_paths(time, step, count, user)[1][antenna]

    def _leak(self, radio: Frontend, clock: int, count: int) -> None:
        """Each antenna hears its own transmitter."""
        arrivals, (number, at) = self._arrivals[radio.name], divmod(clock - FILTER_REACH, self._page)
        while _add_leakage(radio.bursts, self._leakage, at, count + 2 * FILTER_REACH, arrivals.page(number)):
            number, at = number + 1, at - self._page

    def _tone(self, clock: int, count: int) -> Array:
        """The planes of the interferer, at unit power."""
        frequency = self.tuning.offset / self.tuning.sample_rate + 0.1 / self.tuning.oversampling
        angles = 2 * np.pi * frequency * (clock + np.arange(count))
        return np.array((np.cos(angles), np.sin(angles)), np.float32)

    def _frame_at(self, time: float) -> int:
        """Frames begin at multiples of their length on the BS's transmit counter."""
        bs = self.radios["bs"]
        return bs.tx.count(bs.crystal.clock(time)) // self.tuning.frame_samples


@inner_kernel
def _add_leakage(bursts: Array, gain: float, at: int, count: int, page: Array) -> bool:
    """`count` samples of the bursts are not zero. They begin `at` samples into the page. Returns whether they go on."""
    length = page.shape[3] - OVERRUN
    for antenna in range(len(bursts)):
        for part in range(2):
            source = bursts[antenna, part, MARGIN - FILTER_REACH + max(-at, 0) :]
            target = page[0, antenna, part, max(at, 0) :]
            for i in range(min(at + count, length) - max(at, 0)):
                target[i] += np.float32(gain) * source[i]
    return at + count > length


def warm_up() -> None:
    """Compile every kernel, so that no read has to wait for that."""
    air = Air(Settings(channel=ChannelSettings(frontend="usrp")), Tuning(4e6, 4e9, 0.0, 4, 4096, 0.25, None, None))
    air.send("bs", 0, np.zeros(64, np.complex64))
    air.receive("ue", 0, 64)
    GaussianFading([(1.0, "jakes")], 0).gains(np.zeros(1))
