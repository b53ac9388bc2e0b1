"""A user's predictor in the tracker's place, for the downlink. The tracker still serves the uplink's equaliser."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array, energy
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.dictionary import Snapshots
from transceiver.dsp.tracking.long_frame import LongFrameTracker
from transceiver.dsp.tracking.prediction import Prediction
from transceiver.dsp.tracking.recursive import RecursiveTracker
from transceiver.phy.config import PhyConfig
from transceiver.phy.plugins import finite_answer
from transceiver.support.plugin_files import load, plugin_errors

# The stretch that is asked for has been rounded, so it is widened by this many samples at each end.
_MARGIN = 16
# Doppler lines stand for a prediction once they leave this share of its energy. Narrow bands of them are tried first.
_RESIDUAL, _BANDS = 1e-4, (0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)


class PluginPredictor:
    """Runs one `Class()` for each antenna: `update(times_s, taps, noise_var)`, and `predict(times_s)`.

    It has the methods and `tested` of `RecursiveTracker`. A plug-in's taps keep their delays when the window moves.
    """

    _plugins: list[Any]
    _waiting: dict[int, Array]

    def __init__(self, name: str, config: PhyConfig, tracker: RecursiveTracker | LongFrameTracker) -> None:
        self._name, self._config, self._tracker, self._class = name, config, tracker, load(name)
        n, uplink, downlink = config.waveform.n, config.uplink, config.downlink
        self._pilots = uplink.known_rows * config.waveform.length + (n - 1) / 2
        # Each prediction is tested on the first uplink after the middle of the downlink.
        self._ahead = math.ceil((downlink.start + downlink.length / 2 - uplink.start) / config.uplink_period)
        self.steady, self.tested = config.link.history, (0.0, 0.0)
        self._time, self._slot, self._shift, self._latest = 0.0, 0, 0, list[Prediction]()
        self._begin(0)

    def update(self, antennas: Sequence[Snapshots], time: float | None, window: int) -> list[Prediction]:
        config, self.tested = self._config, (0.0, 0.0)
        self._latest = self._tracker.update(antennas, time, window)
        if time is None or abs(window - self._origin) > config.taps // 4:
            self._begin(window)
        self._slot += round(((time or 0.0) - self._time) / config.uplink_period)
        self._time, self._shift = time or 0.0, window - self._origin
        windows = (TapChannel(self._pilots, each.taps, each.first + self._shift) for each in antennas)
        seen = np.array([each.window(0, config.taps).taps for each in windows])
        if (predicted := self._waiting.get(self._slot)) is not None:
            noise = sum(each.tap_noise * each.taps.shape[1] for each in antennas)
            power = energy(seen[:, 0]) - noise
            self.tested = max(energy(predicted) + power - 2 * abs(np.vdot(predicted, seen[:, 0])), 0.0), max(power, 0.0)
        with plugin_errors(self._name):
            for plugin, taps, own in zip(self._plugins, seen, antennas, strict=True):
                plugin.update((self._time + self._pilots) / config.rate_hz, taps, own.tap_noise)
        self._waiting = {slot: taps for slot, taps in self._waiting.items() if slot > self._slot}
        later = self._pilots[:1] + self._ahead * config.uplink_period
        self._waiting[self._slot + self._ahead] = np.array([self._ask(each, later)[0] for each in self._plugins])
        return self._latest

    def predict(self, start: int, stop: int) -> list[Prediction]:
        n, span, predictions = self._config.waveform.n, stop - start + 2 * _MARGIN, []
        times = _times(span / n, self._config.doppler_reach)
        for plugin, latest in zip(self._plugins, self._latest, strict=True):
            lines = _on_lines(self._ask(plugin, start - _MARGIN + n * times), span / n, self._config.doppler_reach)
            channel = lines._replace(first=-self._shift).window(0, self._config.taps).advanced((_MARGIN - start) / n)
            predictions.append(Prediction(channel, latest.power, 0.0, latest.spread, "plug-in"))
        return predictions

    def learn(self) -> None:
        self._tracker.learn()

    def _begin(self, window: int) -> None:
        """With no memory."""
        self._origin, self._waiting = window, dict[int, Array]()
        with plugin_errors(self._name):
            self._plugins = [self._class() for _ in range(self._config.antennas)]

    def _ask(self, plugin: Any, times: Array) -> Array:
        """Its taps at these samples after the newest slot's start."""
        with plugin_errors(self._name):
            answer = plugin.predict((self._time + times) / self._config.rate_hz)
        return finite_answer(self._name, answer, (len(times), self._config.taps), "a row of taps for each time")


def _line_count(span: float, reach: float) -> int:
    """How many Doppler lines stand for any spectrum within ±`reach`, over a time `span` in units of N samples."""
    phase = math.pi * reach * span
    return math.ceil(phase + 4 * phase ** (1 / 3)) + 1


def _times(span: float, reach: float) -> Array:
    return np.linspace(0, span, 2 * _line_count(span, reach) + 1)


def _on_lines(taps: Array, span: float, reach: float) -> TapChannel:
    """The channel that has these `taps` at the `_times`, on few lines. What moves faster than `reach` is left out."""
    for band in _BANDS:
        doppler, phasors, fit = _line_fit(span, reach, band)
        if energy(phasors @ (lines := fit @ taps) - taps) <= _RESIDUAL * energy(taps):
            break
    return TapChannel(doppler, lines)


@lru_cache(2 * len(_BANDS))
def _line_fit(span: float, reach: float, band: float) -> tuple[Array, Array, Array]:
    """The ridge keeps the lines from growing large and cancelling each other, which single precision could not hold."""
    count = _line_count(span, band * reach)
    doppler = band * reach * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    phasors = np.exp(2j * np.pi * np.outer(_times(span, reach), doppler))
    gram = phasors.conj().T @ phasors + 1e-5 * len(phasors) * np.eye(count)
    return doppler, phasors, np.linalg.solve(gram, phasors.conj().T)
