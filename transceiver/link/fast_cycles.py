"""The deadline path of a cycle once the link has settled: one kernel for an uplink, and one before the solver.

They call the stages' own kernels on the stages' own memory, and so give the same numbers without the Python in between,
which takes twice as long as the arithmetic. Each leaves any slot that is out of the ordinary to the stages.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array, by_antenna
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.estimation.slot_sbl import HeldSbl, SlotSbl, held_snapshots
from transceiver.dsp.frontend.baseband import filter_rows, matched_taps, mixed_branches
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.pinned import pinned
from transceiver.dsp.stacked import StackedChannel, scaled_noise
from transceiver.dsp.stacker import NO_FILTER, Links, add_link, empty_links, fit_into, gather, is_a_channel
from transceiver.dsp.sync.correlation import power_and_tone
from transceiver.dsp.sync.uplink import SILENT_END, WHOLE_END, at_best_phase, locate
from transceiver.dsp.tracking.recursive import RecursiveTracker
from transceiver.dsp.tracking.slot_filter import MAX_LINES, Modes, Spans
from transceiver.dsp.tracking.slot_memory import Memory, likely_error, missing_span, place, predict, review, take_slot
from transceiver.link.policy import Scheme
from transceiver.link.steady_window import follow
from transceiver.link.stream_reader import Silence
from transceiver.link.uplink_timing import SlotSamples, UplinkTiming
from transceiver.metrics.records import Levels, PredictionQuality, Reception
from transceiver.phy.bursts import Precoded, PrecodingProblem
from transceiver.phy.config import NOISE_SAMPLES, PhyConfig, StageTimer
from transceiver.phy.downlink_transmitter import DownlinkTransmitter, tap_room
from transceiver.phy.fallback import POOR_PREDICTION
from transceiver.phy.fast_slots import FastSlots
from transceiver.phy.schedule import Slot
from transceiver.phy.uplink_receiver import ChannelState, UplinkReceiver, stretch_of_downlink


class _UplinkTables(NamedTuple):
    """`PhyConfig`'s figures, and the arrays of each stage in turn."""

    oversampling: int
    centre: float
    period: int
    symbols: int
    edge: int
    matched: Array
    sync: tuple[Array, Array, Array]
    window: Array
    sbl: HeldSbl
    memory: Memory
    modes: Modes


# The burst's position, strongest tap, window, power and end level; and the noise and tone in the silence before it.
_Found = tuple[float, int, int, float, float, float, float]
# The symbols, each antenna's snapshots and noise variance, and what `review` returns.
_Tracked = tuple[Array, Array, Array, tuple[Array, Array, float, tuple[float, float]]]


@kernel
def _hear(
    tables: _UplinkTables, spans: Spans, samples: Array, first: int, due: float, origin: float, time: int, noise: float
) -> tuple[_Found, _Tracked] | None:
    """`UplinkTiming.examine`, `UplinkReceiver.estimate` and `track`. If it returns None it has changed nothing.

    Positions count from `first`. With a `noise` of NaN, that is measured in the silent slot before the burst.
    """
    memory, spacing, (starts, known, taper) = tables.memory, float(tables.oversampling), tables.sync
    if time != memory.state[0].time + tables.period or missing_span(memory, spans, time) != (0, 0):
        return None
    antennas, count, taps, length = len(samples), samples.shape[1], len(taper), memory.length
    branches, tone = mixed_branches(samples, tables.oversampling, tables.centre, tables.centre * first % 1.0), 0.0
    if math.isnan(noise):
        before = np.full(1, -float(tables.edge + NOISE_SAMPLES))
        silence = filter_rows(branches, tables.matched, count, due, before, spacing, NOISE_SAMPLES)
        noise, tone = power_and_tone(silence.reshape(antennas, NOISE_SAMPLES))
    streams = np.empty((antennas, length + 2 * (taps + 1)), np.complex64)
    phase, power = at_best_phase(branches, tables.matched, count, due, spacing, taps + 1, streams)
    peak, start, ends = locate(streams, starts, known, taper, noise)
    if peak < 0 or ends < SILENT_END or not noise < 2 * power:
        return None

    position, window = due + (phase + peak - taps - 1) * spacing, tables.window.copy()
    arrival = (position - origin) / spacing
    best = arrival - min(max(peak - start, 0), taps - 1)
    cut, moved = follow(window, tables.period, best)
    if abs(best - cut) > taps / 2 or not moved == tables.window[0].moved == memory.state[0].window:
        return None
    rows = filter_rows(branches, tables.matched, count, origin, np.full(1, cut), spacing, length)
    symbols = rows.reshape(antennas, tables.symbols, length // tables.symbols)

    snapshots, noise_vars = np.empty((antennas, len(tables.sbl.rows), taps), np.complex128), np.empty(antennas)
    level = tap_noise = 0.0
    for antenna in range(antennas):
        noise_vars[antenna] = held_snapshots(tables.sbl, symbols[antenna], snapshots[antenna])
        if not noise_vars[antenna]:
            return None
        level += place(memory, snapshots[antenna], 0, antenna) / antennas
        tap_noise += noise_vars[antenna] * tables.sbl.tap_gain / antennas
    if not MAX_AMPLITUDE**-2 < level < MAX_AMPLITUDE**2:
        return None

    tables.window[0] = window[0]
    take_slot(memory, time, level, tap_noise)
    found = first + position, min(max(round(arrival - cut), 0), taps - 1), moved, power, ends, noise, tone
    return found, (symbols, snapshots, noise_vars, review(memory, tables.modes, spans))


class FastUplinks:
    """One user's."""

    def __init__(
        self,
        config: PhyConfig,
        timing: UplinkTiming,
        sync: tuple[Array, Array, Array],
        sbl: SlotSbl,
        tracker: RecursiveTracker,
        timer: StageTimer,
    ) -> None:
        self._timing, self._sbl, self.tracker, self._timer = timing, sbl, tracker, timer
        self._oversampling, matched = config.oversampling, matched_taps(config.oversampling)
        figures = config.oversampling, config.centre, config.uplink_period, config.uplink.symbols, config.edge
        memory, modes = tracker.memory, tracker.wiener.modes
        self._tables = pinned(_UplinkTables(*figures, matched, sync, timing.window, sbl.held, memory, modes))
        # Compile now, so that no frame waits for it.
        _hear(self._tables, tracker.wiener.spans, np.zeros((1, 1), np.complex64), 0, 0.0, 0.0, 0, 0.0)

    def hear(self, frame: int, slot: Slot, read: SlotSamples) -> tuple[Reception, Snapshots, list[ChannelState]] | None:
        """Also the first antenna's snapshots, and the channel at each antenna."""
        timing, tracker, first, nominal = self._timing, self.tracker, read.first, read.nominal
        if not (timing.is_locked and tracker.is_full) or timing.reader.any_clipped:
            return None
        noise, tone = (math.nan, 0.0) if slot.after_silence else timing.reader.silence
        places = first, read.due - first, float(nominal - timing.alignment.moved - first), nominal // self._oversampling
        with self._timer("BS: cycles in one kernel"):
            heard = _hear(self._tables, tracker.wiener.spans, by_antenna(read.samples), *places, noise)
        if heard is None:
            return None
        (position, strongest, moved, power, ends, noise, own_tone), (symbols, taps, noise_vars, reviewed) = heard
        if slot.after_silence:
            timing.reader.silence = Silence(noise, tone := own_tone)
        timing.alignment.follow(frame, read.due - nominal, position - nominal)
        levels, gap = Levels(power - noise, noise, 0.0, tone), timing.gap(slot, strongest)
        found = symbols, nominal / self._oversampling, gap, strongest, moved, ends > WHOLE_END
        reception = Reception(*found, False, levels, read.samples, None, read.arrived_at)
        (doppler, lines, error, tested), noise_vars, states = reviewed, noise_vars.tolist(), []
        for antenna, prediction in enumerate(tracker.predictions(doppler, lines, error)):
            self._sbl.recent.append(symbols[antenna])
            states.append(ChannelState(prediction, noise_vars[antenna], tested))
        return reception, Snapshots(taps[0], 0, noise_vars[0], noise_vars[0] * self._sbl.held.tap_gain), states


class _DownlinkTables(NamedTuple):
    """One user's. `last_row` is the start of a slot's last symbol, and `responses` are `Correction`'s filters."""

    last_row: float
    room: int
    responses: Array
    memory: Memory
    modes: Modes
    links: Links


@kernel
def _stack(
    tables: _DownlinkTables,
    spans: Spans,
    index: int,
    row: int,
    gap: float,
    noise: float,
    first: tuple[float, float],
    gains: Array,
    is_alone: bool,
) -> tuple[int, float, float, tuple[Array, Array, Array, int, float]] | None:
    """`UplinkReceiver.predict`, and `DownlinkTransmitter`'s channel for the user in this `row` of the stack.

    `first` has the gap and the whole noise of row 0. Returns the user's window shift, its prediction's error, its whole
    noise, and the stack so far. None means that a lone user may be better left plain.
    """
    memory, modes, antennas = tables.memory, tables.modes, len(gains)
    if index < 0 or (
        is_alone and likely_error(memory, modes, spans, index) > max(POOR_PREDICTION * modes.state[0].power, noise)
    ):
        return None
    doppler, taps, error = predict(memory, modes, spans, index)
    first_gap, first_noise = first if row else (gap, noise + error)
    weight, advance = math.sqrt(first_noise / (noise + error)), (gap - first_gap) / modes.n
    times = first_gap / modes.n, (first_gap + tables.last_row) / modes.n
    for antenna in range(antennas):
        link, response, gain = row * antennas + antenna, tables.responses[antenna], weight * gains[antenna]
        add_link(tables.links, link, doppler, taps[antenna], 0, times, noise + error, response, gain, advance)
    shift = fit_into(tables.links, row * antennas, (row + 1) * antennas, tables.room)
    return shift, error, noise + error, gather(tables.links, (row + 1) * antennas, row + 1)


class FastDownlinks:
    """For the fast solver. `trackers` has one for each user."""

    def __init__(self, config: PhyConfig, trackers: Sequence[RecursiveTracker], correction: Correction | None) -> None:
        self._config, self._trackers, self._slots = config, trackers, FastSlots(config, in_parts=True)
        self._row_starts = np.arange(0.0, config.downlink.length, config.waveform.length)
        self._shape = config.antennas, config.downlink.symbols, config.waveform.length
        self._equal_gains, count = np.ones(config.antennas, complex), config.users * config.antennas
        responses = [_responses(config, correction, user) for user in range(config.users)]
        links = empty_links(count, count * MAX_LINES, config.taps + max(each.shape[1] for each in responses))
        self._tables = [
            pinned(_DownlinkTables(self._row_starts.item(-1), tap_room(config), own, it.memory, it.wiener.modes, links))
            for own, it in zip(responses, trackers, strict=True)
        ]
        # Compile now, so that no frame waits for it.
        _stack(self._tables[0], trackers[0].wiener.spans, -1, 0, 0.0, 0.0, (0.0, 0.0), self._equal_gains, True)

    def precode(
        self, users: Mapping[int, tuple[float, float, tuple[float, float]]], values: Array, factors: Array | None
    ) -> tuple[Precoded, list[PredictionQuality]] | None:
        """`users` has the gap and noise of an `Addressee`, and `ChannelState.tested`. `values` are (users, k, n)."""
        config, first, shifts, qualities = self._config, (0.0, 0.0), dict[int, int](), []
        gains, is_alone = self._equal_gains if factors is None else factors, len(users) == 1
        for row, (user, (gap, noise, tested)) in enumerate(users.items()):
            wiener = (tracker := self._trackers[user]).wiener
            index = wiener.prepare(*stretch_of_downlink(config, gap))
            if not (added := _stack(self._tables[user], wiener.spans, index, row, gap, noise, first, gains, is_alone)):
                return None
            shifts[user], error, whole_noise, (doppler, taps, bounds, delay, scale) = added
            first = first if row else (gap, whole_noise)
            qualities.append(PredictionQuality(wiener.power, error, noise, tracker.spread, True, *tested))
        if not is_a_channel(scale):
            return None
        channel, noise = (
            StackedChannel(doppler, taps, bounds, delay, len(users), len(gains)),
            scaled_noise(first[1], scale),
        )
        ridge, samples = noise * config.traits.regularised, np.empty(self._shape, np.complex64)
        problem = PrecodingProblem(channel, values, ridge, first[0] + self._row_starts, samples, noise)
        return self._slots.precode(problem, shifts), qualities


def _responses(config: PhyConfig, correction: Correction | None, user: int) -> Array:
    """Each antenna's, with zeros at both ends up to the longest."""
    own = [correction.response(user, antenna) if correction else NO_FILTER for antenna in range(config.antennas)]
    return np.array([np.pad(each, (max(map(len, own)) - len(each)) // 2) for each in own])


class FastCycles(NamedTuple):
    """For the frames of `scheme`."""

    scheme: Scheme
    timings: Sequence[UplinkTiming]
    uplinks: Sequence[FastUplinks]
    downlinks: FastDownlinks | None


def fast_cycles(
    config: PhyConfig, timings: Sequence[UplinkTiming], scheme: Scheme, timer: StageTimer = nullcontext
) -> FastCycles | None:
    """None unless the scheme has cycles, with SBL and the recursive tracker."""
    uplinks = []
    for own, timing, stages in zip(config.per_user, timings, scheme.users, strict=True):
        receiver, sync = stages.receiver, timing.sync.tables
        if not (sync and isinstance(receiver, UplinkReceiver)) or stages.schedule.slots[0].sounding:
            return None
        if not (isinstance(receiver.estimator, SlotSbl) and isinstance(receiver.tracker, RecursiveTracker)):
            return None
        uplinks.append(FastUplinks(own, timing, sync, receiver.estimator, receiver.tracker, timer))
    transmitter, downlinks = scheme.transmitter, None
    if isinstance(transmitter, DownlinkTransmitter) and FastSlots.serves(config) and config.link.predict:
        downlinks = FastDownlinks(config, [each.tracker for each in uplinks], transmitter.correction)
    return FastCycles(scheme, timings, uplinks, downlinks)
