"""A physical radio: set up safely, read back, and silenced however the run ends."""

import atexit
import contextlib
import math
import sys

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.phy.cycles import NO_CYCLE_WITHOUT_TIMESTAMPS
from transceiver.radio.base import Event, RadioInfo, Tuning
from transceiver.radio.driver import Direction, Driver, Tuned, driver_errors, stream_shape
from transceiver.radio.hardware.streams import UNPLUGGED, Streams
from transceiver.radio.own_bursts import OwnBursts
from transceiver.radio.safety import Permit, PowerLimit
from transceiver.support import signals
from transceiver.support.errors import InputError, LinkError

# Synthesisers step by a few hertz, and SoapyPlutoSDR keeps only a gain's whole decibels.
_RATE_PPM, _RATE_HZ, _FREQUENCY_HZ, _GAIN_DB = 1.0, 2.0, 100.0, 1.0
# Between two channels even this turns the phase by 22° a minute.
_BETWEEN_CHANNELS_HZ = 1e-3
# An oscillator this close to what was asked is on the nearest step of its synthesiser, and not at the end of its range.
_SYNTHESISER_STEP_HZ = 1e5
_SWITCH_INTERVAL_S = 5e-4
# The gain search starts this far below the highest gain, where the noise is already well above the ADC's LSB.
_START_BELOW_DB = 12
# It steps down until the peer's strongest block is near the target.
_TARGET_DBFS, _TOLERATED_DB, _CLIPPED_DBFS, _CLIPPED_STEP_DB = -18, 3, -4, 20
# It steps up again after this many frames this far below the target: the signal that it backed off for has gone.
_QUIET_DB, _QUIET_FRAMES = 12, 4
_MORE_CHANNELS = {
    "usrp": "Lower --antennas, or use a B210, an X310, or several networked USRPs as usrp:addr0=IP,addr1=IP.",
    "pluto": "A PlutoSDR of revision C or later has two after `firmware_cfg/pluto/configure.py --two-channels`, "
    "through --radio pluto:ip:HOST and not through SoapySDR.",
    "other": "Lower --antennas.",
}


class HardwareRadio:
    """See `Radio`. It takes over `driver`, and closes it even if it cannot be set up.

    Each antenna is one of the device's channels, from the first on. All have the same port, rate, frequency and gains,
    and none is tuned again once the streams run, since that would change the phase between them.

    Args:
        name: as the user wrote it.
        permit: the permission to transmit. None keeps the transmitter off.
        antenna: the port to receive on. None is the one that transmits, where the radio has such a port.
    """

    def __init__(
        self, driver: Driver, name: str, tuning: Tuning, permit: Permit | None, antenna: str | None, timeout_s: float
    ) -> None:
        self._driver, self._name, self._permit = driver, name, permit
        self._limit, self._channels = PowerLimit(tuning.level), range(tuning.antennas)
        self._streams: Streams | None = None
        self._gains: dict[Direction, float] = {}
        self._tuned: dict[Direction, Tuned] = {}
        self._own_bursts = OwnBursts(tuning, driver.timed)
        self._searching, self._settled_from, self._closed = tuning.rx_gain is None, 0, False
        # Otherwise busy Python code keeps the streams' thread waiting for 5 ms at a time.
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        # In case a signal lands between here and the caller's own clean-up.
        atexit.register(self.close)
        try:
            with driver_errors(f"set up {name}", _tuning_fix(driver, tuning)):
                self._set_up(tuning, antenna, timeout_s)
        except BaseException:
            with contextlib.suppress(LinkError):
                self.close()
            raise

    @property
    def info(self) -> RadioInfo:
        identity, limited = self._driver.identity, self._limit.limited_bursts
        details = {
            "device": self._name,
            "model": identity.model,
            "firmware": identity.firmware,
            "virtual": bool(identity.virtual),
            **{str(direction): tuned._asdict() for direction, tuned in self._tuned.items()},
            **({"channels": len(self._channels)} if len(self._channels) > 1 else {}),
            "references": {kind: reference._asdict() for kind, reference in self._driver.references.items()},
            "latency_s": self._running.latency_s,
            "losses": {
                **self._running.losses,
                **({"limited_bursts": limited} if limited else {}),
            },
        }
        return RadioInfo(
            "emulated" if identity.virtual else "hardware",
            identity.serial,
            self._driver.timed,
            identity.virtual == "lockstep",
            self._gains["tx"],
            self._gains["rx"],
            details,
            self._running.sends_parts,
        )

    def read(self, start: int, count: int) -> Array:
        samples = self._running.read(start, count)
        if self._searching and start + count > self._settled_from:
            skipped = max(self._settled_from - start, 0)
            powers = self._own_bursts.powers_elsewhere(start + skipped, samples[..., skipped:])
            self._adjust_rx_gain(powers.ravel(), start + count)
        return samples

    def write(self, start: int, samples: Array, more: bool = False) -> None:
        if self._permit is None:
            raise InputError(f"{self._name} may not transmit. Give --transmit and --frequency.")
        samples = np.ascontiguousarray(samples, np.complex64)
        # A driver takes bare pointers, and would read past a burst with too few rows.
        if samples.shape != stream_shape(len(self._channels), samples.shape[-1]):
            raise ValueError(f"a burst for {len(self._channels)} antennas cannot have the shape {samples.shape}")
        self._own_bursts.add(start, samples.shape[-1])
        self._running.write(start, self._limit.limited(start, samples, more), more)

    def now(self) -> int:
        return self._running.now()

    def earliest(self) -> int:
        return self._running.earliest()

    def set_gains(self, tx_gain: float, rx_gain: float) -> None:
        if tx_gain > self._max_tx_gain:
            raise InputError(
                f"a transmit gain of {tx_gain:g} dB is above the {self._max_tx_gain:g} dB that {self._name} was "
                "allowed. Start it with a higher --tx-gain."
            )
        self._searching &= rx_gain == self._gains["rx"]
        with driver_errors(f"set the gains of {self._name}", UNPLUGGED):
            self._set_gain("tx", tx_gain)
            self._set_gain("rx", rx_gain)

    def hold_gain(self) -> None:
        """End the search for the receive gain."""
        self._searching = False

    def events(self) -> list[Event]:
        return self._running.events()

    def close(self) -> None:
        with signals.shielded():
            if not self._closed:
                self._closed = True
                atexit.unregister(self.close)
                silence(self._driver, self._name, self._streams)

    @property
    def _running(self) -> Streams:
        assert self._streams is not None
        return self._streams

    def _set_up(self, tuning: Tuning, antenna: str | None, timeout_s: float) -> None:
        driver, permit = self._driver, self._permit
        if (available := min(driver.channels("tx"), driver.channels("rx"))) < tuning.antennas:
            raise InputError(
                f"--antennas is {tuning.antennas}, but {self._name} has only {available} "
                f"channel{'s' * (available > 1)}. {_MORE_CHANNELS[driver.identity.family]}"
            )
        lowest = self._gain_range("tx")[0]
        self._set_gain("tx", lowest)
        _turn_down(driver)
        driver.use(tuning.antennas, tuning.sample_rate)
        if tuning.cycles and not driver.timed:
            raise InputError(NO_CYCLE_WITHOUT_TIMESTAMPS.format(self._name))
        self._max_tx_gain = lowest if permit is None or tuning.tx_gain is None else tuning.tx_gain
        if permit:
            self._require_in_range("tx", self._max_tx_gain)
            self._require_safe(self._max_tx_gain)
        shared = "TX/RX" if driver.identity.family == "usrp" else None
        self._tune("rx", tuning, antenna or shared)
        if permit:
            self._tune("tx", tuning, shared)
        self._search = GainSearch(*self._gain_range("rx"), tuning.frame_samples)
        self._set_gain("rx", self._search.first if tuning.rx_gain is None else tuning.rx_gain)
        rate = self._tuned["rx"].sample_rate
        self._streams = Streams(driver, self._name, rate, tuning.antennas, tuning.frame_samples, timeout_s)
        self._streams.start(transmit=permit is not None)
        if permit:
            self._set_gain("tx", self._max_tx_gain)

    def _tune(self, direction: Direction, tuning: Tuning, antenna: str | None) -> None:
        for channel in self._channels:
            tuned = self._driver.tune(direction, channel, tuning.sample_rate, tuning.oscillator, antenna)
            start = self._has_set(direction, channel)
            self._require_tuned(start, tuned, tuning, antenna)
            apart_hz = abs(tuned.frequency - self._tuned.setdefault(direction, tuned).frequency)
            if apart_hz > _BETWEEN_CHANNELS_HZ:
                raise LinkError(
                    "radio",
                    f"{start} oscillator {apart_hz:.3g} Hz from the first channel's, so the phase between them would "
                    "not hold. Use channels with the same kind of front end, or try another --frequency.",
                )

    def _has_set(self, direction: Direction, channel: int) -> str:
        """How a message about a value that was read back begins."""
        return f"{f'channel {channel} of ' * (len(self._channels) > 1)}{self._name} set its {direction.upper()}"

    def _require_tuned(self, start: str, tuned: Tuned, tuning: Tuning, antenna: str | None) -> None:
        if not abs(tuned.sample_rate - tuning.sample_rate) <= max(1e-6 * _RATE_PPM * tuning.sample_rate, _RATE_HZ):
            raise LinkError(
                "radio",
                f"{start} rate to {tuned.sample_rate:.0f} S/s, not {tuning.sample_rate:.0f}. The rate is subcarriers × "
                "waveform.spacing × radio.oversampling: make it one that the radio has, or set its master_clock_rate.",
            )
        if not (off_hz := abs(tuned.frequency - tuning.oscillator)) <= _FREQUENCY_HZ:
            fix = _tuning_fix(self._driver, tuning)
            if tuning.antennas > 1 and off_hz < _SYNTHESISER_STEP_HZ:
                nearest_mhz = (tuned.frequency + tuning.offset) / 1e6
                fix = f"An array tunes in its synthesiser's steps: give all ends --frequency {nearest_mhz:.6f}MHz."
            raise LinkError(
                "radio",
                f"{start} oscillator to {tuned.frequency / 1e6:.4f} MHz, not {tuning.oscillator / 1e6:.4f}. {fix}",
            )
        if antenna and tuned.antenna != antenna:
            raise LinkError("radio", f"{start} port to {tuned.antenna}, not {antenna}. Check radio.antenna.")

    def _gain_range(self, direction: Direction) -> tuple[float, float]:
        """The gains that every channel in use has."""
        lows, highs = zip(*(self._driver.gain_range(direction, channel) for channel in self._channels), strict=True)
        return max(lows), min(highs)

    def _require_safe(self, tx_gain: float) -> None:
        if self._permit:
            self._permit.check(self._driver.identity.family, tx_gain, self._gain_range("tx")[1], len(self._channels))

    def _require_in_range(self, direction: Direction, gain: float) -> None:
        low, high = self._gain_range(direction)
        if not low <= gain <= high:
            raise InputError(f"--{direction}-gain cannot be {gain:g}: {self._name} takes {low:g} to {high:g} dB.")

    def _set_gain(self, direction: Direction, gain: float) -> None:
        self._require_in_range(direction, gain)
        for channel in self._channels:
            self._driver.set_gain(direction, channel, gain)
            actual = self._gains[direction] = self._driver.gain(direction, channel)
            if not abs(actual - gain) <= _GAIN_DB:
                raise LinkError(
                    "radio",
                    f"{self._has_set(direction, channel)} gain to {actual:g} dB, not {gain:g}. Its range may be "
                    f"narrower at this frequency: try another --{direction}-gain.",
                )
            if direction == "tx" and actual > gain:
                self._require_safe(actual)

    def _adjust_rx_gain(self, powers: Array, count: int) -> None:
        gain = self._search.next_gain(self._gains["rx"], powers, count)
        if abs(gain - self._gains["rx"]) > _GAIN_DB:
            with driver_errors(f"set the receive gain of {self._name}", UNPLUGGED):
                self._set_gain("rx", gain)
            self._settled_from = self.now() + self._running.stale


class GainSearch:
    """Finds a receive gain, from `lowest` to `highest` dB, that puts the peer well above one LSB without clipping.

    Attributes:
        first: the gain to start from. It never asks for more.
    """

    def __init__(self, lowest: float, highest: float, frame_samples: int) -> None:
        self._lowest, self.first = lowest, max(math.floor(highest - _START_BELOW_DB), lowest)
        self._hold_samples = _QUIET_FRAMES * frame_samples
        self._since, self._peak_db = 0, -math.inf

    def next_gain(self, gain: float, powers: Array, count: int) -> float:
        """The gain to use from now on, given the `powers` of short blocks received at `gain` up to `count`."""
        if not len(powers):
            return gain
        level_db = 10 * math.log10(max(powers.max(), 1e-30))
        self._peak_db = max(self._peak_db, level_db)
        excess = _CLIPPED_STEP_DB if level_db > _CLIPPED_DBFS else round(self._peak_db - _TARGET_DBFS)
        if excess < -_QUIET_DB and count - self._since < self._hold_samples:
            return gain
        self._since, self._peak_db = count, -math.inf
        return gain if -_QUIET_DB <= excess <= _TOLERATED_DB else min(max(gain - excess, self._lowest), self.first)


def silence(driver: Driver, name: str, streams: Streams | None = None) -> None:
    """Turn the transmitter down, then off, and release the radio. Raises LinkError if it may still be sending."""
    fix = "It may still be transmitting. Run `afdm off`, or unplug it."

    def stop() -> None:
        if streams is None or streams.stop():
            try:
                driver.power_down()
            finally:
                driver.close()

    try:
        with driver_errors(f"silence {name}", fix), contextlib.ExitStack() as afterwards:
            afterwards.callback(stop)
            _turn_down(driver)
    except LinkError:
        # A radio that has gone cannot be silenced, and the error that said so has given the same advice.
        if streams is None or streams.fault is None:
            raise


def _turn_down(driver: Driver) -> None:
    """Set each transmit channel to its lowest gain, in use or not. One that fails does not spare the others."""

    def lower(channel: int) -> None:
        lowest = driver.gain_range("tx", channel)[0]
        driver.set_gain("tx", channel, lowest)
        if not (gain := driver.gain("tx", channel)) <= lowest + _GAIN_DB:
            raise RuntimeError(f"its transmit gain{f' on channel {channel}' * (channel > 0)} stays at {gain:g} dB")

    with contextlib.ExitStack() as each:
        for channel in range(driver.channels("tx")):
            each.callback(lower, channel)


def _tuning_fix(driver: Driver, tuning: Tuning) -> str:
    if driver.identity.family == "pluto" and not 325e6 <= tuning.oscillator <= 3.8e9:
        return (
            "A stock PlutoSDR tunes from 325 to 3800 MHz. Change --frequency, or run firmware_cfg/pluto/configure.py."
        )
    return "Check that the radio covers this --frequency and sample rate, and that no other program has it."
