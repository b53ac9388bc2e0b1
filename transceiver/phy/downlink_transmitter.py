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
from transceiver.dsp.stacked import Channels
from transceiver.dsp.tracking.prediction import trimmed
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
        self._config, self._correction = config, correction
        self.precoder, self._guard = make_precoder(config), Guard("precoder")
        self._linear, self._daft = LinearPrecoder(config.waveform, qam=config.qam), SimdDaft(config.waveform)
        self._row_starts = np.arange(0.0, config.downlink.length, config.waveform.length)
        # One scale serves all of QAM's symbols, so those cannot go straight from the solver to the air.
        is_fast = isinstance(self.precoder, MultiUserPrecoder) and config.link.solver == "fast" and not config.qam
        self._fast = FastSlots(config, in_parts) if is_fast else None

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
            starts = first.gap + self._row_starts
        else:
            starts = np.full(len(first.values), float(config.uplink.known_rows[-1] * config.waveform.length))
        # All rows of the channel are put on the first user's clock, and scaled to its noise.
        channels, shifts, noise = [], {}, self._disturbance(first)
        for user in users:
            own_noise, later = self._disturbance(user), (user.gap - first.gap) * config.link.predict
            row, shifts[user.user] = self._downlink_channels(user, starts + later, own_noise)
            if user is not first:
                weight = math.sqrt(noise / own_noise) if noise and own_noise else 1.0
                row = [each.advanced(later / config.waveform.n).scaled(weight) for each in row]
            channels.append(row if factors is None else list(map(TapChannel.scaled, row, factors)))

        values = np.array([user.values for user in users]) if len(users) > 1 else first.values[None]
        samples = np.empty((config.antennas, len(starts), config.waveform.length), np.complex64)
        problem = PrecodingProblem(
            channels, values, noise if config.traits.regularised else 0.0, starts, samples, noise
        )
        if self._fast:
            return self._fast.precode(problem, shifts)
        rows, converged = self._values(precoder, problem, mean([state.prediction.power for state in first.states]))
        burst = self._modulate(rows)
        return Precoded(burst, not converged, shifts, problem._replace(samples=burst.reshape(samples.shape)))

    def _values(self, precoder: Precoder, problem: PrecodingProblem, channel_power: float) -> tuple[Array, bool]:
        """What any precoder has the antennas send, (antennas, symbols, n), and whether it converged."""
        config, (channels, values, ridge, starts, _, noise) = self._config, problem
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

    def _disturbance(self, user: Addressee) -> float:
        """What the prediction gets wrong is noise to the UE as well."""
        return user.noise + mean([state.prediction.error for state in user.states]) * self._config.link.predict

    def _downlink_channels(self, user: Addressee, starts: Array, noise: float) -> tuple[list[TapChannel], int]:
        """The calibrated channels, cut to fit the prefix, and by how many taps their window was moved."""
        waveform, found = self._config.waveform, []
        for antenna, state in enumerate(user.states):
            channel = (
                state.prediction.channel if self._config.link.predict else state.latest or state.prediction.channel
            )
            channel = self._correction.apply(channel, user.user, antenna) if self._correction else channel
            channel, peak = trimmed(channel, float(starts[0]) / waveform.n, float(starts[-1]) / waveform.n, noise)
            found.append((state.prediction.power, channel, channel.first + peak))
        low = min(channel.first for power, channel, _ in found if power)
        span = max(channel.last for power, channel, _ in found if power) + 1 - low
        strongest = max(found, key=lambda each: each[0])[2]
        # Where the window lies in the prefix is free. In the middle, the tails that were cut off do least harm.
        room = min(waveform.prefix + 1, waveform.n)
        width = min(span, room)
        start, first = min(max(strongest - width // 2, low), low + span - width), (room - width) // 2
        return [TapChannel(each.doppler, each.window(start, width).taps, first) for _, each, _ in found], first - start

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
