"""The BS's transmitter: bits → points → predicted channel → calibration → precoder → inverse DAFT."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, mean
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.modulation import inner_gain
from transceiver.dsp.precoding.precoders import (
    MIN_FALLBACK_RIDGE,
    LinearPrecoder,
    MultiUserPrecoder,
    Precoder,
    at_full_power,
)
from transceiver.dsp.stacked import Channels, StackedChannel, scaled_noise
from transceiver.dsp.stacker import NO_FILTER, Stacker
from transceiver.dsp.waveform.afdm import apply_channels
from transceiver.dsp.waveform.simd_daft import SimdDaft
from transceiver.phy.bursts import Precoded, PrecodingProblem, downlink_values
from transceiver.phy.config import PhyConfig
from transceiver.phy.fallback import is_better_left_plain
from transceiver.phy.fast_slots import FastSlots
from transceiver.phy.guard import Guard
from transceiver.phy.plugins import PluginPrecoder
from transceiver.phy.uplink_receiver import ChannelState
from transceiver.support.errors import NumericalError
from transceiver.support.plugin_files import is_plugin


def make_precoder(config: PhyConfig) -> Precoder | None:
    """The precoder that `config` names, if the downlink has one."""
    name, order, traits = config.link.precoder, config.constellation.order, config.traits
    if is_plugin(name):
        return PluginPrecoder(name, config.waveform, order, config.qam, config.antennas)
    if traits.symbol_level:
        return MultiUserPrecoder(config.waveform, order, config.link.solver, qam=config.qam)
    return LinearPrecoder(config.waveform, not traits.regularised, config.qam) if traits.precodes else None


def tap_room(config: PhyConfig) -> int:
    """How many taps a precoder can allow for."""
    return min(config.waveform.prefix + 1, config.waveform.n)


def row_starts(config: PhyConfig, start: float) -> Array:
    """Those of the symbols of a downlink slot."""
    return np.arange(start, start + config.downlink.length - 0.5, config.waveform.length, dtype=float)


def precode_checked(
    precoder: Precoder, channel: Channels, symbols: Array, ridge: float, starts: Array
) -> tuple[Array, bool]:
    """x, and whether the precoder converged on every symbol."""
    before = getattr(precoder, "unconverged", 0)
    x = precoder.precode(channel, symbols, ridge, starts=starts)
    return x, getattr(precoder, "unconverged", 0) == before


class Addressee(NamedTuple):
    """One user's part in a downlink slot.

    Attributes:
        states: its channel at each antenna, predicted for the slot.
        values: those that it is to receive, (symbols, n).
        gap: from the start of its newest uplink to that of the slot, in samples.
        noise: its noise variance, on the scale of its uplink.
    """

    user: int
    states: Sequence[ChannelState]
    values: Array
    gap: float
    noise: float

    @property
    def has_channel(self) -> bool:
        return any(state.prediction.power for state in self.states)


def plain_rows(users: Sequence[Addressee], antennas: int) -> Array:
    """Each user's values as they are, from the antenna of its own number, (antennas, symbols, n)."""
    rows = np.zeros((antennas, *users[0].values.shape), complex)
    for user in users:
        rows[user.user] = user.values / math.sqrt(len(users))
    return rows


class DownlinkTransmitter:
    """Makes the downlink's bursts. `correction` turns the uplink's channel into the downlink's.

    With `in_parts`, the fast solver hands a long burst's first symbols over before it solves the later ones.
    """

    def __init__(self, config: PhyConfig, correction: Correction | None = None, in_parts: bool = False) -> None:
        self._config, self.correction = config, correction
        self.precoder, self._guard = make_precoder(config), Guard("precoder")
        self._linear, self._daft = LinearPrecoder(config.waveform, qam=config.qam), SimdDaft(config.waveform)
        self._stacker = Stacker()
        self._fast = FastSlots(config, in_parts) if FastSlots.serves(config) else None

    def map(self, user: int, frame: int, bits: Array) -> Array:
        """The values that the UE is to receive, (slots, symbols, n). This needs no channel, so it can come early."""
        return downlink_values(self._config.per_user[user], frame, bits)

    def precode(self, users: Sequence[Addressee], factors: Array | None = None) -> Precoded:
        """One slot's burst, for those of the `users` whose channel is known. `factors` are the antennas' own."""
        known = [user for user in users if user.has_channel]
        if self.precoder is not None and known and not self._is_better_left_plain(known):
            with suppress(NumericalError):
                return self._precode(self.precoder, known, factors)
        # With no channel to precode for, plain symbols from each user's own antenna are the best that is left.
        return Precoded(self._modulate(plain_rows(users, self._config.antennas)), fallback=self.precoder is not None)

    def _is_better_left_plain(self, users: Sequence[Addressee]) -> bool:
        """Several users are never, since each would hear the others."""
        user, *others = users
        return not others and is_better_left_plain(self._config, user.states, user.gap, user.noise)

    def _precode(self, precoder: Precoder, users: Sequence[Addressee], factors: Array | None) -> Precoded:
        config, first = self._config, users[0]
        if config.link.predict:
            starts = row_starts(config, first.gap)
        else:
            starts = np.full(len(first.values), float(config.uplink.known_rows[-1] * config.waveform.length))
        channel, scale, noise, shifts = self._downlink_channel(users, factors, starts)
        values = np.array([user.values for user in users]) if len(users) > 1 else first.values[None]
        samples = np.empty((config.antennas, len(starts), config.waveform.length), np.complex64)
        problem = PrecodingProblem(channel, values, noise * config.traits.regularised, starts, samples, noise)
        if self._fast:
            return self._fast.precode(problem, shifts)
        rows, converged = self._values(precoder, problem, scale, mean([each.prediction.power for each in first.states]))
        burst = self._modulate(rows)
        return Precoded(burst, not converged, shifts, problem._replace(samples=burst.reshape(samples.shape)))

    def _values(
        self, precoder: Precoder, problem: PrecodingProblem, scale: float, channel_power: float
    ) -> tuple[Array, bool]:
        """What any precoder has the antennas send, (antennas, symbols, n), and whether it converged.

        It gets the channel on the uplink's `scale` again.
        """
        config, channels, values, starts = self._config, problem.channel.links(scale), problem.symbols, problem.starts
        ridge, noise = problem.ridge * scale**2, problem.noise * scale**2
        data, sync = config.downlink.data_rows, config.downlink.known_rows
        rows, symbols = np.empty((config.antennas, *values.shape[1:]), complex), values.take(data, 1)
        # SLP would rotate the sync symbols' phases, so they are precoded linearly.
        rows[:, sync] = self._linear.precode(channels, values.take(sync, 1), noise, starts=starts[sync])
        x, converged = None, False
        with self._guard:
            x, converged = precode_checked(precoder, channels, symbols, ridge, starts[data])
        if x is None:
            least = MIN_FALLBACK_RIDGE * channel_power
            x = self._linear.precode(channels, symbols, max(noise, least), starts=starts[data])
        rows[:, data] = x
        return self._with_equal_gains(channels, rows, values, starts) if config.qam else rows, converged

    def _downlink_channel(
        self, users: Sequence[Addressee], factors: Array | None, starts: Array
    ) -> tuple[StackedChannel, float, float, dict[int, int]]:
        """The calibrated channel at unit power, the amplitude divided out, a UE's noise, and the window shifts.

        All its rows are put on the first user's clock, and scaled to that one's noise.
        """
        config, stacker, n = self._config, self._stacker, self._config.waveform.n
        shifts: dict[int, int] = {}
        times, predicts, noise = (starts.item(0) / n, starts.item(-1) / n), config.link.predict, 0.0
        gains = [1 + 0j] * config.antennas if factors is None else factors.astype(complex).tolist()
        stacker.clear()
        for user, states, _, gap, own_noise in users:
            # What the prediction gets wrong is noise to the UE as well.
            own_noise += mean([state.prediction.error for state in states]) * predicts
            noise = noise if shifts else own_noise
            weight = math.sqrt(noise / own_noise) if noise and own_noise else 1.0
            advance = (gap - users[0].gap) * predicts / n
            for antenna, state in enumerate(states):
                channel = state.prediction.channel if predicts else state.latest or state.prediction.channel
                response = self.correction.response(user, antenna) if self.correction else NO_FILTER
                stacker.add(channel, times, float(own_noise), response, weight * gains[antenna], advance)
            shifts[user] = stacker.fit(tap_room(config))
        stacked, scale = stacker.stack(len(users), config.antennas)
        return stacked, scale, scaled_noise(noise, scale), shifts

    def _with_equal_gains(
        self, channels: Sequence[Sequence[TapChannel]], rows: Array, values: Array, starts: Array
    ) -> Array:
        """Scale the sync symbols to arrive as large as the data, since the UE takes its one gain from them."""
        data, sync = self._config.downlink.data_rows, self._config.downlink.known_rows
        arrived = apply_channels(self._config.waveform, channels, rows, starts)
        sync_gain = np.vdot(values[:, sync], arrived[:, sync]).real / values[:, sync].size
        data_gain = inner_gain(arrived[:, data], values[:, data])
        if sync_gain > 0 and data_gain > 0:
            rows[:, sync] *= data_gain / sync_gain
        return at_full_power(rows, jointly=True)

    def _modulate(self, rows: Array) -> Array:
        return self._daft.modulate(rows.reshape(-1, rows.shape[-1])).reshape(len(rows), -1)
