"""A settled link's short uplinks, each in one kernel from its samples to its channel. See `fast_cycles`.

The kernel leaves its arrays in a log of the frame. The stages' objects are made of those only if someone asks for them.
"""

import math
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array, by_antenna
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.estimation.slot_sbl import HeldSbl, SlotSbl, held_snapshots
from transceiver.dsp.frontend.baseband import filter_row, filter_rows, matched_taps, mixed_branches
from transceiver.dsp.kernels.jit import inner_kernel, kernel
from transceiver.dsp.kernels.pinned import pinned
from transceiver.dsp.sync.correlation import power_and_tone
from transceiver.dsp.sync.uplink import SILENT_END, WHOLE_END, at_best_phase, locate
from transceiver.dsp.tracking.prediction import Prediction
from transceiver.dsp.tracking.recursive import RecursiveTracker
from transceiver.dsp.tracking.slot_filter import Modes, Spans, find_span
from transceiver.dsp.tracking.slot_memory import Memory, missing_span, place, review, take_slot
from transceiver.link.policy import UserStages
from transceiver.link.steady_window import follow
from transceiver.link.stream_reader import Silence
from transceiver.link.uplink import Uplink
from transceiver.link.uplink_timing import SlotSamples, UplinkTiming
from transceiver.metrics.records import Levels, PredictionQuality, Reception, Signals, SlotRecord
from transceiver.phy.bursts import Decoded
from transceiver.phy.config import NOISE_SAMPLES, PhyConfig, StageTimer
from transceiver.phy.uplink_receiver import ChannelState, TrackedBurst, TrackedFrame, UplinkReceiver

# A slot whose channel takes more Doppler lines than this is too long to gain much from one kernel.
_LOGGED_LINES = 24
_STAGE = "BS: cycles in one kernel"


class _UplinkTables(NamedTuple):
    """`PhyConfig`'s figures, and the arrays of each stage in turn."""

    oversampling: int
    centre: float
    period: int
    edge: int
    matched: Array
    sync: tuple[Array, Array, Array]
    window: Array
    sbl: HeldSbl
    memory: Memory
    modes: Modes


# The burst's position, strongest tap, window and end level; its `Levels`; the mean of the antennas' noise variances;
# and the errors from `review`.
_Figures = tuple[float, int, int, float, float, float, float, float, float, tuple[float, float]]


@inner_kernel
def _log_lines(log: TrackedFrame, index: int, doppler: Array, taps: Array) -> None:
    log.lines[index] = len(doppler)
    for line in range(len(doppler)):
        log.doppler[index, line] = doppler[line]
        for antenna in range(len(taps)):
            for tap in range(taps.shape[2]):
                log.taps[index, antenna, line, tap] = taps[antenna, line, tap]


@kernel
def _hear(
    tables: _UplinkTables,
    of_spans: Any,
    of_log: Any,
    index: int,
    samples: Array,
    first: int,
    due: float,
    origin: float,
    time: int,
    noise: float,
    tone: float,
) -> _Figures | None:
    """`UplinkTiming.examine`, `UplinkReceiver.estimate` and `track`. If it returns None it has changed no stage.

    The `Spans` and the log come as plain tuples, which are quicker to pass. Positions count from `first`. With a
    `noise` of NaN, that and the `tone` are measured in the silent slot before the burst.
    """
    spans, log, memory, (starts, known, taper) = Spans(*of_spans), TrackedFrame(*of_log), tables.memory, tables.sync
    if time != memory.state[0].time + tables.period or missing_span(memory, spans, time) != (0, 0):
        return None
    own = spans.table[find_span(spans, 0, memory.length)]
    if own.end - own.first > _LOGGED_LINES:
        return None
    (antennas, count), taps, length, spacing = samples.shape, len(taper), memory.length, float(tables.oversampling)
    branches = mixed_branches(samples, tables.oversampling, tables.centre, tables.centre * first % 1.0)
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
    cut, moved = follow(window, tables.period, best, math.inf)
    if abs(best - cut) > taps / 2 or not moved == tables.window[0].moved == memory.state[0].window:
        return None

    level = noise_var = 0.0
    for antenna in range(antennas):
        symbols, snapshots = log.symbols[antenna, index], log.snapshots[index, antenna]
        filter_row(branches[antenna], tables.matched, count, origin + cut * spacing, spacing, symbols.reshape(length))
        log.noise_vars[index, antenna] = held_snapshots(tables.sbl, symbols, snapshots)
        if not log.noise_vars[index, antenna]:
            return None
        level += place(memory, snapshots, 0, antenna) / antennas
        noise_var += log.noise_vars[index, antenna] / antennas
    if not MAX_AMPLITUDE**-2 < level < MAX_AMPLITUDE**2:
        return None

    tables.window[0] = window[0]
    take_slot(memory, time, level, noise_var * tables.sbl.tap_gain)
    doppler, lines, error, tested = review(memory, tables.modes, spans)
    _log_lines(log, index, doppler, lines)
    strongest = min(max(round(arrival - cut), 0), taps - 1)
    return first + position, strongest, moved, ends, power - noise, noise, tone, noise_var, error, tested


class KnownStages(NamedTuple):
    """Those that the kernel stands in for, and their receiver. `sync` has the arrays that `locate` takes."""

    sync: tuple[Array, Array, Array]
    sbl: SlotSbl
    tracker: RecursiveTracker
    receiver: UplinkReceiver


class FastUplinks:
    """One user's. Call `begin_frame` before the first slot of each."""

    def __init__(
        self, config: PhyConfig, timing: UplinkTiming, stages: UserStages, known: KnownStages, timer: StageTimer
    ) -> None:
        self.config, self.timing, self._stages, self._timer = config, timing, stages, timer
        sync, self.sbl, self.tracker, self._receiver = known
        figures = config.oversampling, config.centre, config.uplink_period, config.edge
        arrays = timing.window, self.sbl.held, self.tracker.memory, self.tracker.wiener.modes
        self._tables = pinned(_UplinkTables(*figures, matched_taps(config.oversampling), sync, *arrays))
        self._slots = config.schedule.pooled("uplink").count
        self._kernel = _hear if timer is nullcontext else self._timed
        # Compile now, so that no frame waits for it.
        self.begin_frame(0)
        nothing = np.zeros((1, 1), np.complex64), 0, 0.0, 0.0, 0, 0.0, 0.0
        _hear(self._tables, self.tracker.wiener.spans[:], self._of_log, 0, *nothing)

    def begin_frame(self, frame: int) -> None:
        """The last frame's log is left to those who still have it."""
        config = self.config
        self.log = TrackedFrame.empty(config, self._slots, _LOGGED_LINES)
        self._of_log, self._taken = self.log[:], 0
        self._answer = frame * config.schedule.length + config.downlink.start

    @property
    def took_all(self) -> bool:
        """Whether the `log` has every slot of the frame."""
        return self._taken == self._slots

    def hear(self, entry: SlotRecord, read: SlotSamples) -> Uplink | None:
        """Fill in the slot's record. None leaves the slot to the stages."""
        timing, tracker, slot, first, nominal = self.timing, self.tracker, entry.slot, read.first, read.nominal
        if not (timing.is_locked and tracker.is_full) or timing.reader.any_clipped:
            return None
        noise, tone = (math.nan, 0.0) if slot.after_silence else timing.reader.silence
        wiener, time = tracker.wiener, nominal // self.config.oversampling
        figures = self._kernel(
            self._tables,
            wiener.spans[:],
            self._of_log,
            slot.index,
            by_antenna(read.samples),
            first,
            read.due - first,
            float(nominal - timing.alignment.moved - first),
            time,
            noise,
            tone,
        )
        if figures is None:
            return None
        position, strongest, _, _, signal, noise, tone, noise_var, error, tested = figures
        if slot.after_silence:
            timing.reader.silence = Silence(noise, tone)
        timing.alignment.follow(entry.frame, read.due - nominal, position - nominal)
        self.sbl.recent.extend(self.log.symbols[:, slot.index])
        self._taken += 1
        ue_noise, gap = noise_var * self._stages.noise_ratio.value, timing.gap(slot, strongest)
        entry.prediction = quality = PredictionQuality(wiener.power, error, ue_noise, tracker.spread, True, *tested)
        entry.signals = signals = _LoggedSignals(_LoggedSlot(self, self.log, slot.index, read, gap, figures, quality))
        entry.found, entry.levels = True, Levels(signal, noise, 0.0, tone)
        return Uplink(slot.index, time, self._answer, gap, strongest, quality, signals, self._stages)

    def equalise(self) -> Decoded:
        """The frame's data, if it `took_all`."""
        return self._receiver.equalise_frame(self.log)

    def _timed(self, *arguments: Any) -> _Figures | None:
        with self._timer(_STAGE):
            return _hear(*arguments)


class _LoggedSlot(Struct):
    owner: FastUplinks
    log: TrackedFrame
    index: int
    read: SlotSamples
    gap: float
    figures: _Figures
    quality: PredictionQuality


class _LoggedSignals(Signals):
    """What the stages would have left in the record."""

    def __init__(self, slot: _LoggedSlot) -> None:
        self._slot = slot

    @cached_property
    def samples(self) -> Array:  # type: ignore[override]
        return self._slot.read.samples

    @cached_property
    def reception(self) -> Reception:  # type: ignore[override]
        slot, read = self._slot, self._slot.read
        _, strongest, window, ends, signal, noise, tone, *_ = slot.figures
        symbols, time = slot.log.symbols[:, slot.index], read.nominal / slot.owner.config.oversampling
        found, levels = (symbols, time, slot.gap, strongest, window, ends > WHOLE_END), Levels(signal, noise, 0.0, tone)
        return Reception(*found, False, levels, read.samples, None, read.arrived_at)

    @cached_property
    def snapshots(self) -> Snapshots:
        log, index = self._slot.log, self._slot.index
        noise_var = log.noise_vars.item(index, 0)
        return Snapshots(log.snapshots[index, 0], 0, noise_var, noise_var * self._slot.owner.sbl.held.tap_gain)

    @cached_property
    def burst(self) -> TrackedBurst:
        log, index, own = self._slot.log, self._slot.index, self._slot.quality
        predictions = (Prediction(each, own.power, own.error, own.spread, "recursive") for each in log.channels(index))
        tested, noise_vars = (own.tested_error, own.tested_power), log.noise_vars[index].tolist()
        states = [ChannelState(*each, tested) for each in zip(predictions, noise_vars, strict=True)]
        return TrackedBurst(states, log.symbols[:, index])
