"""The frame, and all else that both ends work out from the settings.

BS │ beacon │       │                     │ lead │ sync and precoded data │
UE │        │ guard │ pilots and data     │      │                        │ guard
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.band import REACH, ROLL_OFF, band_centre
from transceiver.dsp.modulation import STEP, Psk, Qam16
from transceiver.dsp.pilots import best_root, zadoff_chu
from transceiver.dsp.sequences import random_bits, random_qpsk
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.radio.base import Role, Tuning
from transceiver.settings.schema import Settings, WaveformSettings

if TYPE_CHECKING:
    from transceiver.traffic.endpoint import Endpoint
    from transceiver.traffic.packets import Packing

QUIET = 192
"""The length of the silent slot, before each burst, in which its receiver measures the noise."""
DOPPLER_STEP = 0.4
"""Of the estimator's grid. The tracker needs only each tap's mean over a symbol, and this gives it in full."""
# A Golomb ruler: no two gaps between sync symbols are alike, so their frequency is unambiguous.
_SYNC_MARKS = np.array([0, 1, 4, 9, 15, 22, 32, 34])
_ORDERS = {"bpsk": 2, "qpsk": 4, "8psk": 8, "16psk": 16}
_MAX_PPM = 60


def _chirp_rates(shape: WaveformSettings) -> tuple[float | None, float | None]:
    """c1 and c2, where None is AFDM's default."""
    if shape.kind == "afdm":
        return shape.c1, shape.c2
    rate = 0.0 if shape.kind == "ofdm" else 1 / (2 * shape.subcarriers)
    return rate, rate


class Plan:
    """Lengths and starts are in AFDM samples, from the frame's start, unless their names say otherwise.

    Attributes:
        margin: the least distance from a constellation point to a decision boundary.
        conventional: whether the downlink is pilots and plain data, for an MMSE receiver.
        taps: the width of the estimator's window.
        max_doppler: that of one path, in subcarrier spacings.
        doppler_reach: that of the uplink, which the UE's frequency correction can double, with a margin.
        edge: how far the pulse and the paths can spread a burst.
        segment: a third of the beacon.
        centre: where the signal is in the radio's band, in cycles per radio sample.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        shape, frame, link = settings.waveform, settings.frame, settings.link
        self.waveform = Waveform(shape.subcarriers, *_chirp_rates(shape), shape.prefix)
        self.qam = link.modulation == "16qam"
        self.constellation = Qam16() if self.qam else Psk(_ORDERS[link.modulation])
        self.margin = STEP if self.qam else math.sin(math.pi / self.constellation.order)
        self.conventional = link.precoder == "mmse-receiver"
        self.precoded = not self.conventional and link.precoder != "none"
        n, length = self.waveform.n, self.waveform.length
        self.rate_hz = n * shape.spacing
        self.oversampling = settings.radio.oversampling
        self.centre = band_centre(self.oversampling)
        self.taps = link.taps or min(shape.prefix, n // 4, 256) + 1
        self.max_doppler = 0.16 if link.max_doppler is None else link.max_doppler / shape.spacing
        self.doppler_reach = 2 * self.max_doppler + 0.04

        self.pilot_rows = np.rint(np.linspace(0, frame.uplink_symbols - 1, frame.pilots) - 1e-9).astype(int)
        self.uplink_rows = np.setdiff1d(np.arange(frame.uplink_symbols), self.pilot_rows)
        self.sync_rows = np.arange(8) + np.rint(_SYNC_MARKS * frame.downlink_symbols / _SYNC_MARKS[-1]).astype(int)
        self.downlink_rows = np.setdiff1d(np.arange(frame.downlink_symbols + 8), self.sync_rows)
        if self.conventional:
            self.downlink_rows = self.mirrored().uplink_rows

        self.edge = self.taps + REACH + 8
        self.shortest_gap = QUIET + 2 * self.edge + 2 * REACH + 16
        self.guard = max(round(frame.guard * self.rate_hz), self.shortest_gap)
        self.segment = max(n, 64)
        self.beacon_start, self.beacon_length = self.guard // 2, 3 * self.segment
        self.uplink_start = self.beacon_start + self.beacon_length + self.guard
        self.uplink_length = frame.uplink_symbols * length
        self.lead = round(link.lead * self.rate_hz)
        self.downlink_start = self.uplink_start + self.uplink_length + self.lead
        self.downlink_length = (frame.downlink_symbols + 8) * length
        self.length = self.downlink_start + self.downlink_length + self.guard - self.beacon_start
        self.airtime_s = self.length / self.rate_hz
        self.frame_samples = self.length * self.oversampling
        self.bits_per_symbol = n * self.constellation.bits_per_symbol
        self.uplink_bits = len(self.uplink_rows) * self.bits_per_symbol
        self.downlink_bits = len(self.downlink_rows) * self.bits_per_symbol

    @cached_property
    def pilot_root(self) -> int:
        """The Zadoff-Chu root."""
        return self.settings.waveform.pilot_root or best_root(self.waveform, self.taps, self.max_doppler)

    @cached_property
    def pilot(self) -> Array:
        """The pilot's subcarrier values, (n,)."""
        return zadoff_chu(self.waveform.n, self.pilot_root)

    @property
    def max_offset(self) -> float:
        """How far the UE searches for the carrier, in cycles per radio sample: 60 ppm, if the band has room."""
        room = 0.5 - self.centre - (1 + ROLL_OFF) / (2 * self.oversampling)
        return min(
            max(1e-6 * _MAX_PPM * self.settings.radio.frequency / self.rate_hz, 2 / self.segment) / self.oversampling,
            room,
        )

    def mirrored(self) -> "Plan":
        """The plan whose uplink is this one's conventional downlink. It has the uplink's share of pilots."""
        frame, symbols = self.settings.frame, self.settings.frame.downlink_symbols + 8
        pilots = min(math.ceil(frame.pilots * symbols / frame.uplink_symbols), symbols - 1)
        return Plan(
            replace(
                self.settings,
                frame=replace(frame, uplink_symbols=symbols, pilots=pilots),
                link=replace(self.settings.link, precoder="none"),
            )
        )

    def tuning(self) -> Tuning:
        """What the radio is asked for."""
        radio, rate = self.settings.radio, self.rate_hz * self.oversampling
        level = 10 ** (-radio.backoff / 20)
        return Tuning(
            rate,
            radio.frequency,
            self.centre * rate,
            self.oversampling,
            self.frame_samples,
            level,
            radio.tx_gain,
            radio.rx_gain,
        )

    def slack(self, timestamps: bool) -> int:
        """How far a burst may have slipped and still be inside the samples that are read for it."""
        return 0 if timestamps else max(math.floor(0.45 * self.guard) - self.edge - QUIET, 0)

    def payload(self, direction: str, frame: int) -> Array:
        """The seeded bits of a frame's `uplink` or `downlink`, (data symbols, bits per symbol)."""
        count = self.uplink_bits if direction == "uplink" else self.downlink_bits
        return random_bits(f"{direction}/{self.settings.run.seed}/{frame}", count).reshape(-1, self.bits_per_symbol)

    def packing(self, direction: str) -> "Packing":
        """How packets fill the `uplink` or the `downlink`. Raises InputError if none fits."""
        from transceiver.traffic.packets import Packing

        bits = self.uplink_bits if direction == "uplink" else self.downlink_bits
        return Packing(direction, bits, self.settings.link.fec)

    def endpoint(self, end: Role) -> "Endpoint":
        """For real data at that end, with no file or socket yet."""
        from transceiver.traffic.endpoint import Endpoint

        down, up = self.packing("downlink"), self.packing("uplink")
        return Endpoint(down, up) if end == "bs" else Endpoint(up, down)

    def sync_symbols(self, frame: int) -> Array:
        """The known subcarrier values of a frame's sync symbols, (8, n)."""
        return random_qpsk(f"sync/{frame}", len(self.sync_rows) * self.waveform.n).reshape(-1, self.waveform.n)

    def downlink_values(self, frame: int, bits: Array) -> Array:
        """The downlink before any precoding, (symbols, n): `bits` among the sync symbols, or among pilots."""
        rows = np.empty((self.downlink_length // self.waveform.length, self.waveform.n), complex)
        if self.conventional:
            rows[:] = self.pilot
        else:
            rows[self.sync_rows] = self.sync_symbols(frame)
        rows[self.downlink_rows] = self.constellation.modulate(bits)
        return rows

    def sounding(self, frame: int) -> Array:
        """Known samples at the symbol rate, which take the downlink's place during calibration."""
        return random_qpsk(f"sounding/{frame}", self.downlink_length)

    def uplink_samples(self, frame: int, sounding: bool = False, bits: Array | None = None) -> Array:
        """A frame's uplink at the symbol rate, with `bits` or the seeded ones. A sounding has known symbols."""
        n, rows = self.waveform.n, self.uplink_rows
        if sounding:
            data = random_qpsk(f"sounding/uplink/{frame}", len(rows) * n).reshape(-1, n)
        else:
            bits = self.payload("uplink", frame) if bits is None else bits.reshape(len(rows), -1)
            data = self.constellation.modulate(bits)
        symbols = np.empty((len(rows) + len(self.pilot_rows), self.waveform.length), np.complex64)
        symbols[self.pilot_rows], symbols[rows] = self._pilot_samples, self.waveform.modulate(data)
        return symbols.reshape(-1)

    @cached_property
    def _pilot_samples(self) -> Array:
        return self.waveform.modulate(self.pilot)
