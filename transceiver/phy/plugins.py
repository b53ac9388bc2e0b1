"""A user's estimator, precoder or detector, behind checks of all that it returns."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array, energy, power
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.equaliser import Detector
from transceiver.dsp.estimation.dictionary import PerPilotEstimator
from transceiver.dsp.modulation import Constellation, inner_gain
from transceiver.dsp.precoding.precoders import at_full_power
from transceiver.dsp.stacked import Channels, as_burst, normalised
from transceiver.dsp.waveform.afdm import Waveform, apply_channels
from transceiver.support.plugin_files import PluginError, load, plugin_errors

# Room for single precision.
_MAX_POWER = 1.001


class PluginEstimator(PerPilotEstimator):
    """Runs `Class(waveform, pilot, max_delay, max_doppler).estimate(y)`."""

    def __init__(self, name: str, waveform: Waveform, pilot: Array, max_delay: int, max_doppler: float) -> None:
        super().__init__(waveform, pilot, max_delay, max_doppler)
        self._name, self._max_delay = name, max_delay
        made = load(name)
        with plugin_errors(name):
            self._estimate = made(waveform, pilot.copy(), max_delay, max_doppler).estimate

    def estimate(self, y: ArrayLike) -> Paths:
        """See `SblEstimator.estimate`."""
        with plugin_errors(self._name):
            paths = self._estimate(np.array(y, complex))
        if not isinstance(paths, Paths):
            raise PluginError(f"the plug-in {self._name} returned {type(paths).__name__}. Return transceiver.Paths.")
        # Its arrays may have been changed since it checked them.
        with plugin_errors(self._name):
            paths = Paths(paths.gain, paths.delay, paths.doppler)
        if paths.delay.max() > self._max_delay:
            raise PluginError(
                f"the plug-in {self._name} returned a delay of "
                f"{paths.delay.max()}. Keep to max_delay, {self._max_delay}."
            )
        return paths


class PluginPrecoder:
    """Runs `Class(waveform, order).precode(paths, symbols, noise_var)`, for one symbol at a time.

    If `precode` takes `starts`, it gets the whole burst at once. If the class takes `qam`, it is told. If it sets
    `multi_user = True`, its arguments have the axes of `MultiUserPrecoder`'s, and else it serves one antenna only.
    Give `antennas` to have that checked before the first call.
    """

    def __init__(self, name: str, waveform: Waveform, order: int, qam: bool, antennas: int = 1) -> None:
        self._name, self._waveform, self._qam = name, waveform, qam
        made = load(name)
        with plugin_errors(name):
            self._plugin = made(waveform, order, **({"qam": True} if qam and _takes(made, "qam") else {}))
            self._whole_burst = _takes(self._plugin.precode, "starts")
            self._multi_user = bool(getattr(self._plugin, "multi_user", False))
        self._require_form_for(antennas)

    @property
    def unconverged(self) -> int:
        """The plug-in's own count, if it keeps one."""
        return getattr(self._plugin, "unconverged", 0)

    def precode(
        self, paths: Channels, symbols: ArrayLike, noise_var: float = 0.0, *, starts: ArrayLike | None = None
    ) -> Array:
        """See `MultiUserPrecoder.precode`. The plug-in sees a channel of unit power, and the noise on that scale."""
        self._require_form_for(len(paths[0]))
        burst, times = as_burst(self._waveform, symbols, len(paths), starts)
        channel, noise_var, _ = normalised(self._waveform, paths, noise_var)
        links = channel.links()
        if self._whole_burst:
            return self._call(links, burst, noise_var, starts=times)
        x = np.empty((channel.antennas, *burst.shape[1:]), complex)
        for j, time in enumerate(times):
            now = [[link.advanced(time / self._waveform.n) for link in row] for row in links]
            x[:, j : j + 1] = self._call(now, burst[:, j : j + 1], noise_var)
        if self._qam:
            # Each symbol came with a scale of its own, and a UE has one gain for them all.
            arrived = apply_channels(self._waveform, links, x, times)
            gains = np.array([inner_gain(arrived[:, j], burst[:, j]) for j in range(len(times))])
            x = at_full_power(x / np.maximum(gains, 0.01 * np.abs(gains).max() + 1e-300)[:, None], jointly=True)
        return x

    def _require_form_for(self, antennas: int) -> None:
        if antennas > 1 and not self._multi_user:
            raise PluginError(
                f"the plug-in {self._name} precodes for one antenna, and the BS has {antennas}. Use --antennas 1, or "
                "give its class `multi_user = True` and the precode of transceiver.MultiUserPrecoder."
            )

    def _call(self, links: list[list[TapChannel]], symbols: Array, noise_var: float, **more: Array) -> Array:
        """The plug-in's x (antennas, k, n) for `symbols` (users, k, n), whichever axes it takes."""
        shape = wanted = (len(links[0]), *symbols.shape[1:])
        with plugin_errors(self._name):
            paths: Any = [list(map(_as_paths, row)) for row in links]
            if not self._multi_user:
                paths, symbols = paths[0][0], symbols[0] if self._whole_burst else symbols[0, 0]
                wanted = symbols.shape
            answer = self._plugin.precode(paths, symbols.copy(), noise_var, **more)
        form = "(antennas, k, n)" if self._multi_user else "like symbols"
        x = _shaped_answer(self._name, answer, wanted, f"x shaped {form}")
        if not np.isfinite(x).all():
            fault = "NaN or infinity. Check it for a division by zero"
        elif not energy(x) < MAX_AMPLITUDE**2:
            fault = f"values near {MAX_AMPLITUDE:g}. Scale x so that its energy is at most n = {x.shape[-1]}"
        elif not (level := self._power_level(x.reshape(shape))) <= _MAX_POWER:
            fault = f"{level:.4g} times the allowed power. Scale x so that its energy is at most n = {x.shape[-1]}"
        else:
            return x.reshape(shape)
        raise PluginError(f"the plug-in {self._name} returned {fault}.")

    def _power_level(self, x: Array) -> float:
        """The power of the strongest symbol over all antennas. QAM's symbols share theirs."""
        levels = power(x).sum(axis=0).mean(axis=-1)
        return float(levels.mean() if self._qam else levels.max())


class PluginDetector(Detector):
    """Runs `Class(waveform, constellation).detect(paths, y, noise_var)`, for one symbol at a time.

    If the class sets `multi_antenna = True`, `paths` and `y` have an entry for each antenna. Else it serves only one.
    """

    def __init__(self, name: str, waveform: Waveform, constellation: Constellation, antennas: int) -> None:
        super().__init__(waveform, unbiased=True)
        self._name, made = name, load(name)
        with plugin_errors(name):
            self._plugin = made(waveform, copy.deepcopy(constellation))
            self._multi_antenna = bool(getattr(self._plugin, "multi_antenna", False))
        if antennas > 1 and not self._multi_antenna:
            raise PluginError(
                f"the plug-in {name} detects from one antenna, and the BS has {antennas}. Use --antennas 1, or give "
                "its class `multi_antenna = True`, and take a list of paths and a row of y for each antenna."
            )

    def _detect(self, channels: Sequence[TapChannel], values: Array, noise_var: float, starts: Array) -> Array:
        at_starts = ([_as_paths(each.advanced(start / self._waveform.n)) for each in channels] for start in starts)
        return np.array([self._call(paths, values[:, j].copy(), noise_var) for j, paths in enumerate(at_starts)])

    def _call(self, paths: list[Paths], y: Array, noise_var: float) -> Array:
        with plugin_errors(self._name):
            answer = self._plugin.detect(*((paths, y) if self._multi_antenna else (paths[0], y[0])), noise_var)
        return finite_answer(self._name, answer, y.shape[1:], "the points")


def finite_answer(name: str, answer: Any, shape: tuple[int, ...], what: str) -> Array:
    """`_shaped_answer`, whose values must also be small enough to compute with."""
    if not energy(values := _shaped_answer(name, answer, shape, what)) < MAX_AMPLITUDE**2:
        raise PluginError(f"the plug-in {name} returned NaN, infinity or huge values. Check it for a division by zero.")
    return values


def _shaped_answer(name: str, answer: Any, shape: tuple[int, ...], what: str) -> Array:
    """A complex copy of what the plug-in returned. Unless it has the `shape`, a PluginError asks for `what`."""
    with plugin_errors(name):
        values = np.array(answer, complex)
    if values.shape != shape:
        given = "None" if answer is None else f"shape {values.shape}"
        raise PluginError(f"the plug-in {name} returned {given}. Return {what}, {shape}.")
    return values


def _as_paths(channel: TapChannel) -> Paths:
    return channel.paths() if channel.taps.any() else Paths(0, 0, 0)


def _takes(function: Any, parameter: str) -> bool:
    return parameter in inspect.signature(function).parameters
