"""The BS's receiver: pilots → DAFT → estimator → tracker → detector → bits."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec import Struct

from transceiver.dsp.arrays import Array, mean
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.equaliser import Detector, MmseEqualiser, OneTapEqualiser, error_power
from transceiver.dsp.estimation.baselines import MmseEstimator, OmpEstimator
from transceiver.dsp.estimation.dictionary import Dictionary, Estimator, Snapshots
from transceiver.dsp.estimation.sbl import SblEstimator
from transceiver.dsp.estimation.slot_sbl import SlotSbl
from transceiver.dsp.pilots import SLOW_DOPPLER, grid_points
from transceiver.dsp.stacked import scaled_noise
from transceiver.dsp.stacker import Stacker
from transceiver.dsp.tracking.long_frame import LongFrameTracker
from transceiver.dsp.tracking.prediction import NO_PREDICTION, Prediction
from transceiver.dsp.tracking.recursive import RecursiveTracker
from transceiver.dsp.tracking.tracker import Tracker
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.dsp.waveform.simd_daft import SimdDaft
from transceiver.phy.bursts import Decoded
from transceiver.phy.config import DOPPLER_STEP, PhyConfig, StageTimer
from transceiver.phy.guard import Guard
from transceiver.phy.plugin_predictor import PluginPredictor
from transceiver.phy.plugins import PluginDetector, PluginEstimator
from transceiver.phy.schedule import Slot
from transceiver.support.plugin_files import is_plugin

GAP_STEP = 32
"""A downlink's time is rounded to so many samples, so that the tracker can use the same weights from slot to slot."""


class ChannelState(Struct):
    """What the pilots so far tell of the channel at one antenna.

    Time 0 is the first sample after the newest burst's first prefix.
    `tested` is the error that this burst's pilots have shown in earlier predictions, and the channel's power then.
    `latest` is the channel over that burst, where `prediction` holds only for a later one.
    """

    prediction: Prediction
    noise_var: float
    tested: tuple[float, float] = (0.0, 0.0)
    latest: TapChannel | None = None


class TrackedBurst(Struct):
    """A burst's samples, and the channel over it at each antenna."""

    states: Sequence[ChannelState]
    symbols: Array


class TrackedFrame(NamedTuple):
    """All of a frame's bursts, each with a channel at every antenna.

    Attributes:
        symbols: (antennas, bursts, symbols, prefix + n).
        snapshots: (bursts, antennas, pilots, width).
        noise_vars: (bursts, antennas).
        lines: how many Doppler lines each burst's channel has.
        doppler, taps: those lines, with room for more: (bursts, room) and (bursts, antennas, room, width).
    """

    symbols: Array
    snapshots: Array
    noise_vars: Array
    lines: Array
    doppler: Array
    taps: Array

    @classmethod
    def empty(cls, config: PhyConfig, bursts: int, room: int) -> Self:
        antennas, slot = config.antennas, config.uplink
        return cls(
            np.empty((antennas, bursts, slot.symbols, config.waveform.length), np.complex64),
            np.empty((bursts, antennas, len(slot.known_rows), config.taps), complex),
            np.empty((bursts, antennas)),
            np.empty(bursts, np.int64),
            np.empty((bursts, room)),
            np.empty((bursts, antennas, room, config.taps), complex),
        )

    def channels(self, burst: int) -> list[TapChannel]:
        """At each antenna."""
        count = self.lines.item(burst)
        return [TapChannel(self.doppler[burst, :count], own[:count], 0) for own in self.taps[burst]]


_UNKNOWN = ChannelState(NO_PREDICTION, 0.0)


@lru_cache(64)
def _data_rows(slot: Slot, bursts: int, n: int) -> tuple[Array, Array, tuple[float, float]]:
    """Their numbers among the symbols of so many bursts in a row, and when each starts in its own burst, in samples.

    Also the first and the last of those times, in units of `n`.
    """
    rows = np.add.outer(slot.symbols * np.arange(bursts), slot.data_rows).ravel()
    starts = rows % slot.symbols * (slot.length / slot.symbols)
    return rows, starts, (starts.item(0) / n, starts.item(-1) / n)


def stretch_of_downlink(config: PhyConfig, gap: float) -> tuple[int, int]:
    start = round(gap / GAP_STEP) * GAP_STEP
    return start, start + config.downlink.length


def make_tracker(config: PhyConfig, slot: Slot) -> RecursiveTracker | LongFrameTracker:
    """For the bursts of `slot`. Those of a conventional downlink are fitted one by one."""
    n, pilots = config.waveform.n, slot.known_rows * config.waveform.length
    size = config.taps, config.antennas if slot.kind == "uplink" else 1
    if config.cycle and slot.kind == "uplink":
        # A frame is longer than the lead, and a lost uplink's predictions go on for one more.
        waiting = 2 * config.schedule.length // config.cycle
        return RecursiveTracker(n, pilots, slot.length, config.uplink_period, config.doppler_reach, *size, waiting)
    answer = config.downlink.start - slot.start if slot.kind == "uplink" else slot.length + config.lead
    burst = Tracker(n, pilots, (answer, answer + config.downlink.length), config.doppler_reach, *size)
    return LongFrameTracker(burst, n, pilots, config.schedule.length, *size)


def make_estimator(
    config: PhyConfig, pilot: Array, max_delay: int, max_doppler: float, step: float, **sbl_options: Any
) -> Estimator:
    """The estimator that `config` names, on this grid."""
    name, grid = config.link.estimator, (config.waveform, pilot, max_delay, max_doppler)
    if is_plugin(name):
        return PluginEstimator(name, *grid)
    if name == "omp":
        return OmpEstimator(*grid, doppler_step=step, atoms=config.link.omp_atoms)
    if name == "mmse":
        return MmseEstimator(*grid, doppler_step=step)
    return SblEstimator(*grid, laplace=name == "sbl", doppler_step=step, **sbl_options)


def make_detector(config: PhyConfig, antennas: int) -> Detector:
    """The detector that `config` names, behind so many antennas."""
    if is_plugin(name := config.link.detector):
        return PluginDetector(name, config.waveform, config.constellation, antennas)
    return (OneTapEqualiser if name == "one-tap" else MmseEqualiser)(config.waveform, unbiased=config.qam)


class _BehindDaft:
    """Any estimator, for one antenna's samples (symbols, prefix + n) whose pilots are in `rows`."""

    def __init__(self, estimator: Estimator, waveform: Waveform, rows: Array) -> None:
        self._estimator, self._daft, self._rows = estimator, SimdDaft(waveform), rows

    def snapshots(self, symbols: Array) -> Snapshots:
        return self._estimator.snapshots(self._daft.demodulate(symbols, self._rows))


def slot_estimator(config: PhyConfig, slot: Slot) -> SlotSbl | _BehindDaft:
    waveform, name, max_delay, reach = config.waveform, config.link.estimator, config.taps - 1, config.doppler_reach
    if name not in ("sbl", "sbl-gaussian") or reach > SLOW_DOPPLER:
        estimator = make_estimator(
            config, config.pilot, max_delay, reach, DOPPLER_STEP, tolerance=0.05, max_iterations=20
        )
        return _BehindDaft(estimator, waveform, slot.known_rows)
    dictionary = Dictionary(waveform, config.pilot, max_delay, reach, grid_points(reach, DOPPLER_STEP))
    # A cycle's few pilots say little about the taps' variances, and leave no time to learn them.
    held = bool(config.cycle) and slot.kind == "uplink" and config.link.history
    return SlotSbl(waveform, dictionary, slot.known_rows, name == "sbl", held)


class UplinkReceiver:
    """Receives one user's bursts of `slot`, each as samples (..., symbols, prefix + n).

    Each stage takes and gives a list with an entry for each antenna. A conventional downlink is received so too, on
    the UE's one antenna.
    """

    def __init__(self, config: PhyConfig, slot: Slot, timer: StageTimer = nullcontext) -> None:
        self._config, self._slot, self._timer = config, slot, timer
        waveform, self.estimator = config.waveform, slot_estimator(config, slot)
        tracker, predictor, is_uplink = make_tracker(config, slot), config.link.predictor, slot.kind == "uplink"
        self.tracker = PluginPredictor(predictor, config, tracker) if is_uplink and is_plugin(predictor) else tracker
        self._daft, self._equaliser = SimdDaft(waveform), make_detector(config, config.antennas if is_uplink else 1)
        self._estimator_guard, self._tracker_guard = Guard("estimator"), Guard("tracker")
        self._equaliser_guard, self._stacker = Guard("equaliser", forgives_plugins=False), Stacker()

    def estimate(self, symbols: Array) -> list[Snapshots | None]:
        """The taps at each pilot, unless the estimator fails."""
        antennas = np.ascontiguousarray(symbols, np.complex64).reshape(-1, *symbols.shape[-2:])
        # An array ends an iteration with an exception, which is slow on cold caches.
        return [self._estimate(antennas[antenna]) for antenna in range(len(antennas))]

    def track(self, snapshots: Sequence[Snapshots | None], time: float | None, window: int = 0) -> list[ChannelState]:
        """The channel over this burst. Given its `time` in AFDM samples, earlier bursts can improve it.

        `window` is the delay of the estimator's first tap, on a scale that all bursts share.
        """
        if len(known := [each for each in snapshots if each]) == len(snapshots):
            with self._tracker_guard, self._timer("BS: tracker"):
                predictions = self.tracker.update(known, time if self._config.link.history else None, window)
                return [
                    ChannelState(prediction, own.noise_var, self.tracker.tested) if prediction.power else _UNKNOWN
                    for prediction, own in zip(predictions, known, strict=True)
                ]
        return [_UNKNOWN] * len(snapshots)

    def predict(self, states: Sequence[ChannelState], gap: float) -> list[ChannelState]:
        """The channel over the downlink slot that starts `gap` samples after the newest burst."""
        if any(state.prediction.power for state in states):
            with self._tracker_guard:
                predictions = self.tracker.predict(*stretch_of_downlink(self._config, gap))
                return [
                    ChannelState(prediction, state.noise_var, state.tested, state.prediction.channel)
                    for state, prediction in zip(states, predictions, strict=True)
                ]
        return [_UNKNOWN] * len(states)

    def learn(self) -> bool:
        """The slow work, for when the frame's deadlines are past. Returns the tracker's wish for `steady` timing."""
        for _ in self.learn_in_steps():
            pass
        return self.tracker.steady

    def learn_in_steps(self) -> Iterator[None]:
        """The same in up to three, between which slots can be received: SBL's variances, the fit and the new filter."""
        if isinstance(self.estimator, SlotSbl):
            self.estimator.learn()
        yield
        with self._tracker_guard:
            if isinstance(self.tracker, RecursiveTracker):
                yield from self.tracker.learn_in_steps()
            else:
                self.tracker.learn()

    def equalise(self, bursts: Sequence[TrackedBurst]) -> Decoded:
        """Their data in a row, from all antennas that have a channel. The error power is against the nearest points."""
        with self._timer("BS: uplink MMSE"):
            runs = groupby(bursts, lambda burst: [0 < state.prediction.power < math.inf for state in burst.states])
            parts = [self._equalised(list(run), usable) for usable, run in runs]
            return self._decided(parts[0] if len(parts) == 1 else np.concatenate(parts), len(bursts))

    def equalise_frame(self, frame: TrackedFrame) -> Decoded:
        """The same with no object for each burst."""
        with self._timer("BS: uplink MMSE"):
            (antennas, bursts, _, length), noise = frame.symbols.shape, mean(frame.noise_vars.ravel().tolist())
            rows, starts, times = _data_rows(self._slot, bursts, self._config.waveform.n)
            received = [self._daft.demodulate(own, rows) for own in frame.symbols.reshape(antennas, -1, length)]
            self._stacker.set_bursts(frame.lines, frame.doppler, frame.taps, times, noise)
            return self._decided(self._detected(received, noise, starts), bursts)

    def _equalised(self, bursts: Sequence[TrackedBurst], usable: Sequence[bool]) -> Array:
        """The values (data symbols, n). Short bursts share the lanes of one call, and one noise variance."""
        used = [at for at, known in enumerate(usable) if known]
        rows, starts, times = _data_rows(self._slot, len(bursts), self._config.waveform.n)
        symbols = bursts[0].symbols if len(bursts) == 1 else np.concatenate([each.symbols for each in bursts], axis=-2)
        antennas = symbols.reshape(-1, *symbols.shape[-2:])
        received = [self._daft.demodulate(antennas[antenna], rows) for antenna in used or [0]]
        if not used:
            return received[0]
        states = [burst.states[antenna] for burst in bursts for antenna in used]
        noise = float(mean([state.noise_var for state in states]))
        self._stacker.clear()
        for state in states:
            self._stacker.add(state.prediction.channel, times, noise)
        return self._detected(received, noise, starts)

    def _detected(self, received: Sequence[Array], noise: float, starts: Array) -> Array:
        """Through the stacker's channels. If the detector fails, they are the first antenna's values as they came."""
        with self._equaliser_guard:
            channel, scale = self._stacker.stack(len(received), 1)
            heard = np.array(received) if len(received) > 1 else received[0][None]
            return self._equaliser.equalise_stacked(channel, scale, heard, scaled_noise(noise, scale), starts)
        return received[0]

    def _decided(self, values: Array, bursts: int) -> Decoded:
        constellation = self._config.constellation
        bits = constellation.demodulate(values)
        received, points = values.reshape(bursts, -1), constellation.modulate(bits).reshape(bursts, -1)
        return Decoded(values, bits, error_power(received, points))

    def _estimate(self, symbols: Array) -> Snapshots | None:
        with self._estimator_guard, self._timer("BS: SBL"):
            return self.estimator.snapshots(symbols)
        return None
