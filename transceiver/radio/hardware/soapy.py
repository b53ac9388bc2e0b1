"""Radios behind SoapySDR: a USRP, a PlutoSDR with either firmware, and any other full-duplex radio."""

from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.radio.driver import VIRTUAL_KEY, Direction, Family, Identity, StreamError, Tuned
from transceiver.radio.hardware.libraries import MODULE_FIXES, load_soapy
from transceiver.support.errors import LinkError

_WAIT_US = 100_000
# Small packets cut a USRP's latency. After an underflow it must drop the rest of the burst, not send it late.
_USRP_STREAMS = {"rx": {"spp": "512"}, "tx": {"underflow_policy": "next_burst"}}
_MAX_STATUSES = 1024


class SoapyDriver:
    """See `Driver`. `arguments` name one device."""

    def __init__(self, arguments: dict[str, str]) -> None:
        self._soapy = soapy = load_soapy()
        soapy.setLogLevel(soapy.SOAPY_SDR_WARNING)
        self._codes = {"tx": soapy.SOAPY_SDR_TX, "rx": soapy.SOAPY_SDR_RX}
        self._streams: dict[Direction, Any] = {}
        self._stream_errors: deque[tuple[StreamError, int | None]] = deque()
        name = arguments["driver"]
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

    def tune(self, direction: Direction, sample_rate: float, frequency: float, antenna: str | None) -> Tuned:
        device, side = self._device, (self._codes[direction], 0)
        if antenna:
            if antenna not in (ports := list(device.listAntennas(*side))):
                raise LinkError("radio", f"it has no port {antenna!r}. Set radio.antenna to one of {', '.join(ports)}.")
            device.setAntenna(*side, antenna)
        device.setSampleRate(*side, float(sample_rate))
        device.setBandwidth(*side, float(sample_rate))
        device.setFrequency(*side, float(frequency))
        if direction == "rx" and device.hasGainMode(*side):
            device.setGainMode(*side, False)
        return Tuned(device.getSampleRate(*side), device.getFrequency(*side), device.getAntenna(*side))

    def gain_range(self, direction: Direction) -> tuple[float, float]:
        limits = self._device.getGainRange(self._codes[direction], 0)
        return limits.minimum(), limits.maximum()

    def gain(self, direction: Direction) -> float:
        return self._device.getGain(self._codes[direction], 0)

    def set_gain(self, direction: Direction, gain: float) -> None:
        self._device.setGain(self._codes[direction], 0, float(gain))

    def start(self, block: int, transmit: bool) -> None:
        self.block = block
        if transmit:
            self._set_up("tx")
            if self.identity.family == "pluto":
                # Older modules ignore `bufflen` when they transmit. Both streams must move in equal steps.
                self.block = self._device.getStreamMTU(self._streams["tx"]) or block
        self._set_up("rx")
        self._buffer = np.empty(self.block, np.complex64)
        for direction, stream in self._streams.items():
            self._check(self._device.activateStream(stream), f"starting {direction.upper()}")

    def receive(self, count: int) -> tuple[Array, int | None]:
        soapy = self._soapy
        result = self._device.readStream(self._streams["rx"], [self._buffer], min(int(count), self.block), 0, _WAIT_US)
        if result.ret in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            self._stream_errors.append(("overflows", None))
        elif result.ret != soapy.SOAPY_SDR_TIMEOUT:
            self._check(result.ret, "receiving")
        stamped = self.timed and result.flags & soapy.SOAPY_SDR_HAS_TIME
        return self._buffer[: max(result.ret, 0)], result.timeNs if stamped else None

    def send(self, samples: Array, time_ns: int | None, first: bool) -> int:
        soapy, flags = self._soapy, 0
        if time_ns is not None:
            # A USRP takes a time only at a burst's start. The timestamp firmware needs one with every call.
            stamped = first or self.identity.family == "pluto"
            flags = soapy.SOAPY_SDR_END_BURST | (soapy.SOAPY_SDR_HAS_TIME if stamped else 0)
        taken = self._device.writeStream(
            self._streams["tx"], [samples], len(samples), flags, time_ns or 0, _WAIT_US
        ).ret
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

    def close(self) -> None:
        self._device.close()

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
        options = _USRP_STREAMS[direction] if self.identity.family == "usrp" else {}
        if self.identity.family == "pluto" and not self.timed and self.block:
            options = {"bufflen": str(self.block)}
        self._streams[direction] = self._device.setupStream(
            self._codes[direction], self._soapy.SOAPY_SDR_CF32, [0], options
        )

    def _check(self, code: int, doing: str) -> None:
        if code < 0:
            raise RuntimeError(f"{self._soapy.errToStr(code)} while {doing}")
