"""A PlutoSDR behind pyadi-iio."""

from collections import deque

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.radio.driver import KERNEL_BUFFERS, VIRTUAL_KEY, Direction, Identity, StreamError, Tuned
from transceiver.radio.hardware.libraries import load_pyadi
from transceiver.support.errors import LinkError

# The chip takes an attenuation. With this offset, a gain means the same as through SoapySDR.
_MAX_GAIN_DB, _MAX_ATTENUATION_DB = 89.0, -89.75
_TX_SCALE, _RX_SCALE = 2**15, 2**11
# Each DMA core latches a loss in this register, until the bit is written back.
_STATUS, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
_POLL_EVERY = 16


class PlutoDriver:
    """See `Driver`. `arguments` hold a libiio `uri`, or the `serial` of a radio on USB."""

    timed = False

    def __init__(self, arguments: dict[str, str], timeout_s: float) -> None:
        adi, iio = load_pyadi()
        uri = arguments.get("uri") or _uri_of(arguments["serial"], iio.scan_contexts())
        # Buffers point into the context, so it is kept until they are gone.
        self._context = context = iio.Context(uri)
        context.set_timeout(int(1000 * timeout_s))
        self._sdr = adi.Pluto(context)
        phy = context.find_device("ad9361-phy")
        self._ports = {"tx": phy.find_channel("voltage0", True), "rx": phy.find_channel("voltage0", False)}
        self._oscillators = {"tx": phy.find_channel("altvoltage1", True), "rx": phy.find_channel("altvoltage0", True)}
        self._cores = {"rx": context.find_device("cf-ad9361-lpc"), "tx": context.find_device("cf-ad9361-dds-core-lpc")}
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

    def tune(self, direction: Direction, sample_rate: float, frequency: float, antenna: str | None) -> Tuned:
        sdr, port = self._sdr, self._ports[direction].attrs
        # SoapyPlutoSDR leaves the oscillators off when it closes.
        self._oscillators[direction].attrs["powerdown"].value = "0"
        if direction == "rx":
            # One clock serves both directions.
            sdr.sample_rate = round(sample_rate)
            sdr.gain_control_mode_chan0 = "manual"
        if antenna:
            port["rf_port_select"].value = antenna
        setattr(sdr, f"{direction}_rf_bandwidth", round(sample_rate))
        setattr(sdr, f"{direction}_lo", round(frequency))
        return Tuned(float(sdr.sample_rate), float(getattr(sdr, f"{direction}_lo")), port["rf_port_select"].value)

    def gain_range(self, direction: Direction) -> tuple[float, float]:
        if direction == "tx":
            return 0.0, _MAX_GAIN_DB
        low, _, high = self._ports["rx"].attrs["hardwaregain_available"].value.strip("[] \n").split()
        return float(low), float(high)

    def gain(self, direction: Direction) -> float:
        if direction == "tx":
            return max(self._sdr.tx_hardwaregain_chan0 + _MAX_GAIN_DB, 0.0)
        return float(self._sdr.rx_hardwaregain_chan0)

    def set_gain(self, direction: Direction, gain: float) -> None:
        if direction == "tx":
            self._sdr.tx_hardwaregain_chan0 = float(gain - _MAX_GAIN_DB)
        else:
            self._sdr.rx_hardwaregain_chan0 = float(gain)

    def start(self, block: int, transmit: bool) -> None:
        self.block = self._sdr.rx_buffer_size = block
        self._transmitting = transmit
        if transmit:
            # The first call fixes the block's length and is slow, so it comes before any sample is counted.
            self._sdr.tx(np.zeros(block, np.complex64))

    def receive(self, count: int) -> tuple[Array, int | None]:
        samples = self._sdr.rx().astype(np.complex64)
        samples *= np.float32(1 / _RX_SCALE)
        self._blocks += 1
        # The transmitter underflows while the stale blocks are discarded. That first report is no loss.
        if self._blocks % _POLL_EVERY == KERNEL_BUFFERS + 2:
            self._poll(report=self._blocks > _POLL_EVERY)
        return samples, None

    def send(self, samples: Array, time_ns: int | None, first: bool) -> int:
        values = np.clip(np.rint(samples.view(np.float32) * _TX_SCALE), -_TX_SCALE, _TX_SCALE - 1)
        self._sdr.tx(values.view(np.complex64))
        return len(samples)

    def stream_errors(self) -> list[tuple[StreamError, int | None]]:
        return [self._stream_errors.popleft() for _ in range(len(self._stream_errors))]

    def power_down(self) -> None:
        sdr = self._sdr
        sdr.tx_hardwaregain_chan0 = _MAX_ATTENUATION_DB
        self._oscillators["tx"].attrs["powerdown"].value = "1"
        sdr.tx_destroy_buffer()
        sdr.rx_destroy_buffer()
        # Without a buffer, the FPGA's own tone generators feed the converter.
        sdr.disable_dds()

    def close(self) -> None:
        self._sdr.tx_destroy_buffer()
        self._sdr.rx_destroy_buffer()
        del self._sdr, self._ports, self._cores, self._oscillators, self._context

    def _poll(self, report: bool) -> None:
        watched: list[tuple[str, int, StreamError]] = [("rx", _OVERFLOW, "overflows"), ("tx", _UNDERFLOW, "underflows")]
        for direction, bit, kind in watched[: 1 + self._transmitting]:
            if self._cores[direction].reg_read(_STATUS) & bit:
                self._cores[direction].reg_write(_STATUS, bit)
                if report:
                    self._stream_errors.append((kind, None))


def _uri_of(serial: str, contexts: dict[str, str]) -> str:
    """libiio ends each context's description with `serial=...`."""
    uris = [
        uri for uri, text in contexts.items() if f"serial={serial.lower()}" in text.lower().replace(",", " ").split()
    ]
    if not uris:
        raise LinkError("radio", f"no PlutoSDR has the serial {serial}. `iio_info -s` lists those that are plugged in.")
    return min(uris, key=lambda uri: not uri.startswith("usb:"))
