"""A PlutoSDR behind pyadi-iio, with one channel or, in its 2r2t mode, two."""

from collections import deque
from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.radio.driver import (
    KERNEL_BUFFERS,
    OWN_REFERENCES,
    VIRTUAL_KEY,
    Direction,
    Identity,
    StreamError,
    Tuned,
    opened_patiently,
    stream_shape,
)
from transceiver.radio.hardware.libraries import load_libiio, load_pyadi
from transceiver.support.errors import InputError, LinkError

# The chip takes an attenuation. With this offset, a gain means the same as through SoapySDR.
_MAX_GAIN_DB, _MAX_ATTENUATION_DB = 89.0, -89.75
_TX_SCALE, _RX_SCALE = 2**15, 2**11
# Each DMA core latches a loss in this register, until the bit is written back.
_STATUS, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
_POLL_EVERY = 16
# Four streams of four bytes a sample then take 24 MB/s. USB 2.0 is unlikely to carry more without a loss.
_MAX_TWO_CHANNEL_RATE = 1.5e6


class PlutoDriver:
    """See `Driver`. `arguments` hold a libiio `uri`, or the `serial` of a radio on USB."""

    timed, references = False, OWN_REFERENCES

    def __init__(self, arguments: dict[str, str], timeout_s: float) -> None:
        adi, iio = load_pyadi()
        uri = arguments.get("uri") or _uri_of(arguments["serial"], iio.scan_contexts())
        # Buffers point into the context, so it is kept until they are gone.
        self._context = context = iio.Context(uri)
        context.set_timeout(int(1000 * timeout_s))
        self._cores = {"rx": context.find_device("cf-ad9361-lpc"), "tx": context.find_device("cf-ad9361-dds-core-lpc")}
        # The converter lists I and Q apart, so its third entry is the second channel.
        self._channels = 2 if self._cores["rx"] and self._cores["rx"].find_channel("voltage2") else 1
        self._sdr = adi.ad9361(context) if self._channels == 2 else adi.Pluto(context)
        phy = context.find_device("ad9361-phy")
        self._ports = {
            direction: [phy.find_channel(f"voltage{channel}", direction == "tx") for channel in range(self._channels)]
            for direction in ("tx", "rx")
        }
        self._oscillators = {"tx": phy.find_channel("altvoltage1", True), "rx": phy.find_channel("altvoltage0", True)}
        attributes = context.attrs
        self.identity = Identity(
            "pluto",
            attributes.get("hw_model", "PlutoSDR"),
            attributes.get("hw_serial", "unknown"),
            attributes.get("fw_version", ""),
            attributes.get(VIRTUAL_KEY, ""),
        )
        self.block = self._blocks = 0
        self._transmitting = False
        self._stream_errors: deque[tuple[StreamError, int | None]] = deque()

    def channels(self, direction: Direction) -> int:
        return self._channels

    def use(self, channels: int, sample_rate: float) -> None:
        if channels > 1 and sample_rate > _MAX_TWO_CHANNEL_RATE:
            raise InputError(
                f"a PlutoSDR's USB 2.0 cannot carry two channels at {sample_rate / 1e6:.4g} MS/s. Lower "
                f"waveform.spacing until the rate is at most {_MAX_TWO_CHANNEL_RATE / 1e6:g} MS/s, as "
                "firmware_cfg/settings/pluto-two-antennas.toml does."
            )
        self._sdr.rx_enabled_channels = self._sdr.tx_enabled_channels = list(range(channels))

    def tune(self, direction: Direction, channel: int, sample_rate: float, frequency: float, port: str | None) -> Tuned:
        sdr, attributes = self._sdr, self._ports[direction][channel].attrs
        if direction == "rx":
            setattr(sdr, f"gain_control_mode_chan{channel}", "manual")
        if port:
            attributes["rf_port_select"].value = port
        if channel == 0:
            self._tune_both_channels(direction, sample_rate, frequency)
        oscillator_hz = float(getattr(sdr, f"{direction}_lo"))
        return Tuned(float(sdr.sample_rate), oscillator_hz, attributes["rf_port_select"].value)

    def gain_range(self, direction: Direction, channel: int) -> tuple[float, float]:
        if direction == "tx":
            return 0.0, _MAX_GAIN_DB
        low, _, high = self._ports["rx"][channel].attrs["hardwaregain_available"].value.strip("[] \n").split()
        return float(low), float(high)

    def gain(self, direction: Direction, channel: int) -> float:
        gain = float(getattr(self._sdr, f"{direction}_hardwaregain_chan{channel}"))
        return max(gain + _MAX_GAIN_DB, 0.0) if direction == "tx" else gain

    def set_gain(self, direction: Direction, channel: int, gain: float) -> None:
        value = float(gain - _MAX_GAIN_DB if direction == "tx" else gain)
        setattr(self._sdr, f"{direction}_hardwaregain_chan{channel}", value)

    def start(self, block: int, transmit: bool) -> None:
        self.block = self._sdr.rx_buffer_size = block
        self._transmitting = transmit
        if transmit:
            # The first call fixes the block's length and is slow, so it comes before any sample is counted.
            self._sdr.tx(np.zeros(stream_shape(len(self._sdr.tx_enabled_channels), block), np.complex64))

    def receive(self, count: int) -> tuple[Array, int | None]:
        samples = np.array(self._sdr.rx(), np.complex64)
        samples *= np.float32(1 / _RX_SCALE)
        self._blocks += 1
        # The transmitter underflows while the stale blocks are discarded. That first report is no loss.
        if self._blocks % _POLL_EVERY == KERNEL_BUFFERS + 2:
            self._poll(report=self._blocks > _POLL_EVERY)
        return samples, None

    def send(self, samples: Array, time_ns: int | None, last: bool) -> int:
        values = np.clip(np.rint(samples.view(np.float32) * _TX_SCALE), -_TX_SCALE, _TX_SCALE - 1)
        self._sdr.tx(values.view(np.complex64))
        return samples.shape[-1]

    def stream_errors(self) -> list[tuple[StreamError, int | None]]:
        return [self._stream_errors.popleft() for _ in range(len(self._stream_errors))]

    def power_down(self) -> None:
        sdr = self._sdr
        for channel in range(self._channels):
            setattr(sdr, f"tx_hardwaregain_chan{channel}", _MAX_ATTENUATION_DB)
        _switch_off(self._context)
        sdr.tx_destroy_buffer()
        sdr.rx_destroy_buffer()

    def close(self) -> None:
        self._sdr.tx_destroy_buffer()
        self._sdr.rx_destroy_buffer()
        del self._sdr, self._ports, self._cores, self._oscillators, self._context

    def _tune_both_channels(self, direction: Direction, sample_rate: float, frequency: float) -> None:
        """They share a direction's oscillator and bandwidth, and one clock serves both directions."""
        # SoapyPlutoSDR leaves the oscillators off when it closes.
        self._oscillators[direction].attrs["powerdown"].value = "0"
        if direction == "rx":
            self._sdr.sample_rate = round(sample_rate)
        setattr(self._sdr, f"{direction}_rf_bandwidth", round(sample_rate))
        setattr(self._sdr, f"{direction}_lo", round(frequency))

    def _poll(self, report: bool) -> None:
        watched: list[tuple[str, int, StreamError]] = [("rx", _OVERFLOW, "overflows"), ("tx", _UNDERFLOW, "underflows")]
        for direction, bit, kind in watched[: 1 + self._transmitting]:
            if self._cores[direction].reg_read(_STATUS) & bit:
                self._cores[direction].reg_write(_STATUS, bit)
                if report:
                    self._stream_errors.append((kind, None))


def switch_off_through_libiio(uri: str) -> None:
    """Finish what SoapyPlutoSDR leaves undone, once it has let go of the radio. Without the binding, do nothing."""
    try:
        iio = load_libiio()
    except LinkError:
        return
    _switch_off(opened_patiently(lambda: iio.Context(uri), {"uri": uri}))


def _switch_off(context: Any) -> None:
    """The transmit oscillator, and the FPGA's tone generators, which feed the converter whenever it has no buffer."""
    context.find_device("ad9361-phy").find_channel("altvoltage1", True).attrs["powerdown"].value = "1"
    for channel in context.find_device("cf-ad9361-dds-core-lpc").channels:
        if channel.id.startswith("altvoltage"):
            channel.attrs["raw"].value = "0"


def _uri_of(serial: str, contexts: dict[str, str]) -> str:
    """libiio ends each context's description with `serial=...`."""
    uris = [
        uri for uri, text in contexts.items() if f"serial={serial.lower()}" in text.lower().replace(",", " ").split()
    ]
    if not uris:
        raise LinkError("radio", f"no PlutoSDR has the serial {serial}. `iio_info -s` lists those that are plugged in.")
    return min(uris, key=lambda uri: not uri.startswith("usb:"))
