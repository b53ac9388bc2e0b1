"""Radios behind SoapySDR: a USRP, a PlutoSDR with either firmware, and any other full-duplex radio."""

from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array, by_antenna
from transceiver.radio.driver import (
    OWN_REFERENCES,
    VIRTUAL_KEY,
    Direction,
    Family,
    Identity,
    StreamError,
    Tuned,
    stream_shape,
)
from transceiver.radio.hardware import usrp
from transceiver.radio.hardware.libraries import MODULE_FIXES, load_soapy
from transceiver.radio.hardware.pluto import switch_off_through_libiio
from transceiver.radio.hardware.references import lock_to_references
from transceiver.support.errors import LinkError

_WAIT_US = 100_000
# SoapyPlutoSDR's releases send in buffers of this length, whatever `bufflen` says, and not all of them tell.
_PLUTO_TX_BLOCK = 4096
_MAX_STATUSES = 1024
# UHD starts several channels together only at a stated time, which the command must reach the radio before.
_START_AHEAD_NS = 50_000_000
# It restarts a stream 10 to 50 ms after an overflow, in some versions. One that is still silent after this has stopped.
_RESTART_AFTER_NS = 100_000_000


class SoapyDriver:
    """See `Driver`. `arguments` name one device. It waits up to `timeout_s` for a reference to lock."""

    def __init__(self, arguments: dict[str, str], timeout_s: float) -> None:
        arguments = usrp.with_buffers(arguments)
        self._soapy = soapy = load_soapy()
        soapy.setLogLevel(soapy.SOAPY_SDR_WARNING)
        self._codes = {"tx": soapy.SOAPY_SDR_TX, "rx": soapy.SOAPY_SDR_RX}
        self._streams: dict[Direction, Any] = {}
        self._stream_errors: deque[tuple[StreamError, int | None]] = deque()
        self._arguments, self._in_use, name = arguments, 1, arguments["driver"]
        self._restart_at_ns: int | None = None
        self._bandwidths: dict[tuple[int, int], float] = {}
        self._timeout_s, self.references = timeout_s, OWN_REFERENCES
        self._in_burst = self._powered_down = False
        try:
            self._device = device = soapy.Device(",".join(f"{key}={value}" for key, value in arguments.items()))
        except RuntimeError:
            if name in MODULE_FIXES and not any(name in Path(path).name.lower() for path in soapy.listModules()):
                raise LinkError("radio", f"SoapySDR has no {name} module. {MODULE_FIXES[name]}") from None
            raise
        hardware = dict(device.getHardwareInfo())
        family: Family = (
            "pluto" if device.getDriverKey() == "PlutoSDR" else "usrp" if "mboard_id" in hardware else "other"
        )
        serial = (
            hardware.get("mboard_serial")
            or hardware.get("hw_serial")
            or hardware.get("serial")
            or arguments.get("serial")
        )
        self.identity = Identity(
            family,
            device.getHardwareKey(),
            serial or "unknown",
            hardware.get("fw_version", ""),
            hardware.get(VIRTUAL_KEY, ""),
        )
        # The Pluto's timestamp firmware stamps its samples, yet has no clock that can be read.
        self.timed = arguments.get("timestamp_every", "0") != "0" if family == "pluto" else device.hasHardwareTime()
        self.block = 0
        if reason := self._why_unusable(arguments.get("serial")):
            self.close()
            raise LinkError("radio", reason)

    def channels(self, direction: Direction) -> int:
        return self._device.getNumChannels(self._codes[direction])

    def use(self, channels: int, sample_rate: float) -> None:
        device, arguments, self._in_use = self._device, self._arguments, channels
        if device.getDriverKey() == "b200":
            usrp.fix_master_clock(device, "master_clock_rate" in arguments, channels, sample_rate)
        self.references = lock_to_references(device, arguments, self.identity.family == "usrp", self._timeout_s)

    def tune(self, direction: Direction, channel: int, sample_rate: float, frequency: float, port: str | None) -> Tuned:
        device, side = self._device, (self._codes[direction], channel)
        if port:
            if port not in (ports := list(device.listAntennas(*side))):
                raise LinkError("radio", f"it has no port {port!r}. Set radio.antenna to one of {', '.join(ports)}.")
            device.setAntenna(*side, port)
        device.setSampleRate(*side, float(sample_rate))
        self._bandwidths[side] = float(sample_rate)
        # A USRP's digital mixers restart with each burst. Left off, they cannot turn one channel against another.
        device.setFrequency(*side, float(frequency), {"BB": "0"} if self._usrp_array else {})
        # SoapyUHD can answer this only for the channels of its first board.
        if direction == "rx" and device.hasGainMode(self._codes["rx"], 0):
            device.setGainMode(*side, False)
        return Tuned(device.getSampleRate(*side), device.getFrequency(*side), device.getAntenna(*side))

    def gain_range(self, direction: Direction, channel: int) -> tuple[float, float]:
        limits = self._device.getGainRange(self._codes[direction], channel)
        return limits.minimum(), limits.maximum()

    def gain(self, direction: Direction, channel: int) -> float:
        return self._device.getGain(self._codes[direction], channel)

    def set_gain(self, direction: Direction, channel: int, gain: float) -> None:
        self._device.setGain(self._codes[direction], channel, float(gain))

    def start(self, block: int, transmit: bool) -> None:
        self.block = block
        if self.identity.family == "pluto":
            # Both streams must move in equal steps, and the latency should not depend on whether it transmits.
            self._set_up("tx")
            self.block = self._device.getStreamMTU(self._streams["tx"]) or _PLUTO_TX_BLOCK
            if not transmit:
                self._device.closeStream(self._streams.pop("tx"))
        elif transmit:
            self._set_up("tx")
        self._set_up("rx")
        # Tuning a B2xx and making each stream calibrate its transmitter, with tones that narrow filters would stop.
        for side, bandwidth in self._bandwidths.items():
            self._device.setBandwidth(*side, bandwidth)
        self._buffer = np.empty(stream_shape(self._in_use, self.block), np.complex64)
        self._rows = list(by_antenna(self._buffer))
        if transmit:
            self._check(self._device.activateStream(self._streams["tx"]), "starting TX")
        self._start_receiving()

    def receive(self, count: int) -> tuple[Array, int | None]:
        soapy = self._soapy
        result = self._device.readStream(self._streams["rx"], self._rows, min(int(count), self.block), 0, _WAIT_US)
        if result.ret in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            self._stream_errors.append(("overflows", None))
            if self.identity.family == "usrp":
                self._restart_at_ns = self._device.getHardwareTime() + _RESTART_AFTER_NS
        elif result.ret > 0:
            self._restart_at_ns = None
        elif self._restart_at_ns is not None:
            # A start that came too late shows as one stream error, and then as silence.
            if self._device.getHardwareTime() > self._restart_at_ns:
                self._device.deactivateStream(self._streams["rx"])
                self._start_receiving()
        elif result.ret != soapy.SOAPY_SDR_TIMEOUT:
            self._check(result.ret, "receiving")
        stamped = self.timed and result.flags & soapy.SOAPY_SDR_HAS_TIME
        return self._buffer[..., : max(result.ret, 0)], result.timeNs if stamped else None

    def send(self, samples: Array, time_ns: int | None, last: bool) -> int:
        soapy, flags = self._soapy, 0
        if time_ns is not None:
            # After a late packet an X3x0 or N3xx goes on with the next, and sends it at once unless it has a time.
            # The timestamp firmware needs one with every call too. Other radios may take a time for a new burst.
            stamped = not self._in_burst or self.identity.family != "other"
            flags = (soapy.SOAPY_SDR_END_BURST if last else 0) | (soapy.SOAPY_SDR_HAS_TIME if stamped else 0)
        taken = self._device.writeStream(
            self._streams["tx"], list(by_antenna(samples)), samples.shape[-1], flags, time_ns or 0, _WAIT_US
        ).ret
        if taken > 0:
            self._in_burst = not (last and taken == samples.shape[-1])
        if self.identity.family == "pluto" and not self.timed and taken == soapy.SOAPY_SDR_ERROR < samples.shape[-1]:
            # The module answers a failed push with this level of the log, which looks like a count of three.
            raise RuntimeError("the radio did not take a block")
        if taken == soapy.SOAPY_SDR_UNDERFLOW:
            self._stream_errors.append(("underflows", time_ns))
        elif taken != soapy.SOAPY_SDR_TIMEOUT:
            self._check(taken, "transmitting")
        return max(taken, 0)

    def stream_errors(self) -> list[tuple[StreamError, int | None]]:
        soapy = self._soapy
        kinds: dict[int, StreamError] = {
            soapy.SOAPY_SDR_TIME_ERROR: "late_bursts",
            soapy.SOAPY_SDR_UNDERFLOW: "underflows",
            soapy.SOAPY_SDR_CORRUPTION: "underflows",
        }
        for _ in range(_MAX_STATUSES if "tx" in self._streams else 0):
            status = self._device.readStreamStatus(self._streams["tx"], 0)
            if status.ret in kinds:
                stamped = status.flags & soapy.SOAPY_SDR_HAS_TIME
                self._stream_errors.append((kinds[status.ret], status.timeNs if stamped else None))
            elif status.ret < 0:
                break
        return [self._stream_errors.popleft() for _ in range(len(self._stream_errors))]

    def power_down(self) -> None:
        if self.identity.family == "pluto" and "tx" not in self._streams:
            # Closing a transmit stream is this module's only way to switch the oscillator off.
            self._set_up("tx")
        while self._streams:
            _, stream = self._streams.popitem()
            self._device.deactivateStream(stream)
            self._device.closeStream(stream)
        self._powered_down = True

    def close(self) -> None:
        self._device.close()
        if self._powered_down and self.identity.family == "pluto" and "uri" in self._arguments:
            switch_off_through_libiio(self._arguments["uri"])

    @property
    def _usrp_array(self) -> bool:
        return self.identity.family == "usrp" and self._in_use > 1

    def _why_unusable(self, serial: str | None) -> str | None:
        device, model = self._device, self.identity.model
        if serial and serial.lstrip("0").lower() != self.identity.serial.lstrip("0").lower():
            return f"the driver opened serial {self.identity.serial}, not {serial}. Name the radio by its address."
        for direction, code in self._codes.items():
            if not device.getNumChannels(code):
                return f"the {model} has no {direction.upper()} channel. Each end must both send and receive."
            if self._soapy.SOAPY_SDR_CF32 not in device.getStreamFormats(code, 0):
                return f"the {model}'s driver has no CF32 samples. Update it, or use another radio."
            if not device.getFullDuplex(code, 0):
                return f"the {model} is half duplex. Use a radio whose two streams can run at once."
        return None

    def _set_up(self, direction: Direction) -> None:
        options = usrp.STREAM_OPTIONS[direction] if self.identity.family == "usrp" else {}
        if self.identity.family == "pluto" and not self.timed and self.block:
            options = {"bufflen": str(self.block)}
        self._streams[direction] = self._device.setupStream(
            self._codes[direction], self._soapy.SOAPY_SDR_CF32, list(range(self._in_use)), options
        )

    def _start_receiving(self) -> None:
        flags = start_ns = 0
        if self._usrp_array:
            flags, start_ns = self._soapy.SOAPY_SDR_HAS_TIME, self._device.getHardwareTime() + _START_AHEAD_NS
        self._restart_at_ns = start_ns + _RESTART_AFTER_NS if flags else None
        self._check(self._device.activateStream(self._streams["rx"], flags, start_ns), "starting RX")

    def _check(self, code: int, doing: str) -> None:
        if code < 0:
            raise RuntimeError(f"{self._soapy.errToStr(code)} while {doing}")
