"""What the ends and the command send to the view's process, which does all that is costly. Nobody waits for it."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Literal

import msgspec
import numpy as np
import zmq
from msgspec import Struct, field

from transceiver.dsp.arrays import Array, by_antenna, energy
from transceiver.dsp.channel import TapChannel
from transceiver.metrics.diagnosis import is_unpredictable
from transceiver.metrics.intervals import decibels
from transceiver.metrics.records import FrameRecord, Levels, Observer, SlotRecord
from transceiver.metrics.result import Diagnosis, Result
from transceiver.phy.config import NOISE_SAMPLES
from transceiver.radio.base import Role
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import sockets

MAX_BYTES = 32_000_000
_EVERY_S = 0.2
_MAX_SAMPLES, _MAX_POINTS, _MAX_SLOTS = 8192, 2560, 16
# A run ends with a few frames that have no burst. Only more in a row than this replace the last burst's pictures.
_EMPTY_FRAMES = 16


class _Timed(Struct, frozen=True, tag=True, kw_only=True):
    """It has the time at which it was made, since a busy view reads several at once."""

    made_at: float = field(default_factory=time.monotonic)


class Status(_Timed, frozen=True):
    """From the command. `source` is what is expected until there is a result."""

    command: str
    state: Literal["starting", "running", "ended"]
    source: str
    settings: Settings
    result: Result | None = None
    trouble: Diagnosis | None = None


class TrackedSlot(Struct, frozen=True, array_like=True):
    """The tracker's `TapChannel` over the uplink slot that starts `start` AFDM samples into its frame."""

    start: int
    doppler: bytes
    taps: bytes
    first: int

    @classmethod
    def of(cls, start: int, channel: TapChannel) -> "TrackedSlot":
        return cls(start, np.asarray(channel.doppler, float).tobytes(), _raw(channel.taps), int(channel.first))

    def channel(self) -> TapChannel:
        doppler = np.frombuffer(self.doppler)
        taps = np.frombuffer(self.taps, np.complex64).reshape(len(doppler), -1)
        return TapChannel(doppler, taps.astype(complex), self.first)


class EndUpdate(_Timed, frozen=True):
    """From one end about one user, a few times a second. Arrays are complex64, and are of the latest frame.

    Attributes:
        samples: a stretch of the radio's stream, for each antenna.
        figures: over the frames since the last update, by the name of the series that each belongs to.
        points: the downlink's values before the decisions, if this end has them.
        slots: for each antenna, those in which the tracker had a channel.
        beacon_offset: see `UeReport`.
        steered: whether the UE's latest downlink was precoded well, which steers it onto the BS's carrier.
    """

    end: Role
    settings: Settings
    samples: list[bytes]
    figures: dict[str, float | None]
    points: bytes | None = None
    slots: list[list[TrackedSlot]] = []
    beacon_offset: float | None = None
    steered: bool = False
    trouble: Diagnosis | None = None
    user: int = 0


encode = msgspec.msgpack.Encoder(enc_hook=float).encode
decode = msgspec.msgpack.Decoder(Status | EndUpdate).decode


class Feed:
    """Sends to the view at `address`. What it has no room for is dropped."""

    def __init__(self, address: str) -> None:
        self._socket = sockets.open_socket(zmq.PUSH, MAX_BYTES)
        self._socket.setsockopt(zmq.SNDHWM, 8)
        sockets.connect(self._socket, address, "output", "--view")

    def send(self, message: Status | EndUpdate) -> None:
        """Send it without waiting."""
        with contextlib.suppress(zmq.Again):
            self._socket.send(encode(message), zmq.NOBLOCK)

    def close(self) -> None:
        self._socket.close()


class Probe(Observer):
    """Sends one user's records to the view at `address`. At the BS, `diagnose` is its monitor's `diagnosis_so_far`.

    In most frames it only adds up a few numbers.
    """

    def __init__(
        self, address: str, end: Role, settings: Settings, user: int, diagnose: Callable[[], Diagnosis | None] | None
    ) -> None:
        self._feed, self._end, self._settings, self._diagnose = Feed(address), end, settings, diagnose
        self._sums: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._config, self._user = phy_config(settings).per_user[user], user
        self._slowest_s, self._may_skip = 0.0, 0
        # The users' updates fall into different frames.
        self._phase_s, self._due_at = _EVERY_S * user / settings.link.users, 0.0
        self._closed: FrameRecord | None = None

    def on_closed(self, record: FrameRecord) -> None:
        if record.user == self._user and not record.overrun:
            self._closed = record
            self._add_snr("downlink_snr", record.downlink.levels if record.beacon_found else None)

    def on_frame(self, record: FrameRecord) -> None:
        if record.user != self._user or record.overrun:
            return
        uplink = record.uplink
        self._add_snr("uplink_snr", uplink.levels if uplink.found else None)
        if prediction := uplink.prediction:
            self._add("prediction", prediction.error, prediction.power)
            self._add("measured_prediction", prediction.tested_error, prediction.tested_power)
        self._slowest_s = max(self._slowest_s, record.downlink.turnaround_s or 0.0)
        if (now := time.monotonic()) >= self._due_at:
            has_burst = uplink.found if self._end == "bs" else self._has_burst(record.downlink)
            self._may_skip = _EMPTY_FRAMES if has_burst else max(self._may_skip - 1, 0)
            if has_burst or not self._may_skip:
                self._feed.send(self._update(record))
                self._sums.clear()
                self._slowest_s, self._due_at = 0.0, now + _EVERY_S - (now - self._phase_s) % _EVERY_S

    def close(self) -> None:
        self._feed.close()

    def _update(self, record: FrameRecord) -> EndUpdate:
        figures = {name: decibels(top / bottom) if bottom else None for name, (top, bottom) in self._sums.items()}
        if self._end == "ue":
            samples, points = _middles(self._downlink_samples(record.downlink)), self._points()
            return EndUpdate("ue", self._settings, samples, figures, points, trouble=record.trouble, user=self._user)
        figures["turnaround"] = 1e3 * self._slowest_s or None
        slots: list[list[TrackedSlot]] = [[] for _ in range(self._config.antennas)]
        for uplink in record.uplinks_in_one_window()[-_MAX_SLOTS:]:
            for own, channel in zip(slots, uplink.signals.channels, strict=False):
                own.append(TrackedSlot.of(uplink.slot.start, channel))
        closed = self._closed
        return EndUpdate(
            "bs",
            self._settings,
            _middles(record.uplink.signals.samples),
            figures,
            self._points(),
            slots,
            beacon_offset=closed.report.beacon_offset if closed and closed.report else None,
            steered=closed is not None and self._has_steered(closed),
            trouble=self._diagnose() if self._diagnose else None,
            user=self._user,
        )

    def _points(self) -> bytes | None:
        """A conventional downlink is decoded at the BS, and any other at the UE."""
        if self._config.traits.conventional != (self._end == "bs"):
            return None
        if not (decoded := self._closed and self._closed.downlink.signals.decoded):
            return b""
        points = decoded.values.ravel()[:: -(-decoded.values.size // _MAX_POINTS)]
        # The values of a slot that was lost are zeros.
        return _raw(points[points != 0])

    def _has_steered(self, record: FrameRecord) -> bool:
        config = self._config
        precoded = config.traits.precodes and config.link.predict and not record.downlink.fallback
        return precoded and record.downlink.found and not is_unpredictable(config, record.uplink.prediction)

    def _has_burst(self, downlink: SlotRecord) -> bool:
        """Where the UE does not decode it, its end must be louder than the silence before it."""
        if not self._config.traits.conventional or (samples := downlink.signals.samples) is None:
            return downlink.signals.decoded is not None
        count = NOISE_SAMPLES * self._config.oversampling
        return energy(samples[-count:]) > 1.5 * energy(samples[:count])

    def _downlink_samples(self, downlink: SlotRecord) -> Array | None:
        """With cycles, only those of the last slot: between the slots, the UE's own uplinks leak in."""
        config, samples = self._config, downlink.signals.samples
        if samples is None or not (config.cycle and downlink.levels):
            return samples
        return samples[-(config.downlink.length + config.edge) * config.oversampling :]

    def _add_snr(self, name: str, levels: Levels | None) -> None:
        if levels:
            self._add(name, levels.signal, levels.noise)

    def _add(self, name: str, top: float, bottom: float) -> None:
        sums = self._sums[name]
        sums[0], sums[1] = sums[0] + top, sums[1] + bottom


def _middles(samples: Array | None) -> list[bytes]:
    rows = () if samples is None else by_antenna(samples)
    return [_raw(row[max(len(row) - _MAX_SAMPLES, 0) // 2 :][:_MAX_SAMPLES]) for row in rows]


def _raw(values: Array) -> bytes:
    return np.asarray(values, np.complex64).tobytes()
