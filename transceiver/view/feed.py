"""What the ends and the command send to the view's process, which does all that is costly. Nobody waits for it."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Literal

import msgspec
import numpy as np
import zmq
from msgspec import Struct

from transceiver.dsp.arrays import Array, by_antenna
from transceiver.metrics.intervals import decibels
from transceiver.metrics.records import FrameRecord, Levels, Observer, SlotRecord
from transceiver.metrics.result import Diagnosis, Result
from transceiver.phy.schedule import Slot
from transceiver.radio.base import Role
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import sockets

MAX_BYTES = 4_000_000
_EVERY_S = 0.2
_MAX_SAMPLES, _MAX_POINTS = 8192, 2560


class Status(Struct, frozen=True, tag=True):
    """From the command. `source` is what is expected until there is a result."""

    command: str
    state: Literal["starting", "running", "ended"]
    source: str
    settings: Settings
    result: Result | None = None
    trouble: Diagnosis | None = None


class EndUpdate(Struct, frozen=True, tag=True):
    """From one end about one user, a few times a second.

    Arrays are complex64, and are the first antenna's. Figures cover the frames since the last update.

    Attributes:
        samples: a stretch of the radio's stream.
        points: the UE's values before its decisions.
        taps: the estimator's snapshots of one frame over its whole window, (pilots, taps).
        pilot_times: theirs, in AFDM samples.
        figures: by the name of the series that each belongs to.
    """

    end: Role
    settings: Settings
    samples: bytes
    figures: dict[str, float | None]
    points: bytes = b""
    taps: bytes = b""
    pilot_times: list[int] = []
    trouble: Diagnosis | None = None
    user: int = 0


decode = msgspec.msgpack.Decoder(Status | EndUpdate).decode


class Feed:
    """Sends to the view at `address`. What it has no room for is dropped."""

    def __init__(self, address: str) -> None:
        self._socket = sockets.open_socket(zmq.PUSH, MAX_BYTES)
        self._socket.setsockopt(zmq.SNDHWM, 8)
        sockets.connect(self._socket, address, "output", "--view")
        self._encode = msgspec.msgpack.Encoder(enc_hook=float).encode

    def send(self, message: Status | EndUpdate) -> None:
        """Send it without waiting."""
        with contextlib.suppress(zmq.Again):
            self._socket.send(self._encode(message), zmq.NOBLOCK)

    def close(self) -> None:
        self._socket.close()


class Probe(Observer):
    """Sends one user's records to the view at `address`. At the BS, `diagnose` is its monitor's `diagnosis_so_far`."""

    def __init__(
        self, address: str, end: Role, settings: Settings, user: int, diagnose: Callable[[], Diagnosis | None] | None
    ) -> None:
        self._feed, self._end, self._settings, self._diagnose = Feed(address), end, settings, diagnose
        self._sums: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._slowest_s = self._due_at = 0.0
        self._config, self._user = phy_config(settings).per_user[user], user
        self._snapshots: list[tuple[Slot, Any]] = []
        self._values: Array | None = None

    def on_closed(self, record: FrameRecord) -> None:
        if record.user == self._user and record.beacon_found:
            self._add_snr("downlink_snr", record.downlink.levels)

    def on_frame(self, record: FrameRecord) -> None:
        if record.user != self._user:
            return
        uplink, downlink = record.uplink, record.downlink
        self._add_snr("uplink_snr", uplink.levels if uplink.found else None)
        if uplink.prediction:
            self._add("prediction", uplink.prediction.error, uplink.prediction.power)
        self._slowest_s = max(self._slowest_s, downlink.turnaround_s or 0.0)
        uplinks = record.uplinks_in_one_window()
        self._snapshots = [(up.slot, up.signals.snapshots) for up in uplinks if up.signals.snapshots] or self._snapshots
        self._values = downlink.signals.decoded.values if downlink.signals.decoded else self._values
        if time.monotonic() >= self._due_at:
            trouble = self._diagnose() if self._diagnose else record.trouble
            self._send(uplink.signals.samples if self._end == "bs" else self._downlink_samples(downlink), trouble)

    def close(self) -> None:
        self._feed.close()

    def _downlink_samples(self, downlink: SlotRecord) -> Array | None:
        """With cycles, only those of the last slot: between the slots, the UE's own uplinks leak in."""
        config, samples = self._config, downlink.signals.samples
        if samples is None or not (config.cycle and downlink.levels):
            return samples
        return samples[-(config.downlink.length + config.edge) * config.oversampling :]

    def _send(self, samples: Array | None, trouble: Diagnosis | None) -> None:
        figures = {name: decibels(top / bottom) if bottom else None for name, (top, bottom) in self._sums.items()}
        if self._end == "bs":
            figures["turnaround"] = 1e3 * self._slowest_s or None
        if samples is not None:
            samples = by_antenna(samples)[0]
            samples = samples[max(len(samples) - _MAX_SAMPLES, 0) // 2 :][:_MAX_SAMPLES]
        points = None if self._values is None else self._values.ravel()[:: -(-self._values.size // _MAX_POINTS)]
        config, taps, times = self._config, [], []
        for slot, snapshots in self._snapshots:
            taps.append(whole := np.zeros((len(snapshots.taps), config.taps), np.complex64))
            whole[:, snapshots.first : snapshots.first + snapshots.taps.shape[1]] = snapshots.taps
            times += (slot.start + slot.known_rows * config.waveform.length).tolist()
        # The values of a slot that was lost are zeros.
        points = None if points is None else points[points != 0]
        arrays = _raw(samples), figures, _raw(points), _raw(np.array(taps)), times
        self._feed.send(EndUpdate(self._end, self._settings, *arrays, trouble, self._user))
        self._sums.clear()
        self._slowest_s, self._snapshots, self._values = 0.0, [], None
        self._due_at = time.monotonic() + _EVERY_S

    def _add_snr(self, name: str, levels: Levels | None) -> None:
        if levels:
            self._add(name, levels.signal, levels.noise)

    def _add(self, name: str, top: float, bottom: float) -> None:
        sums = self._sums[name]
        sums[0], sums[1] = sums[0] + top, sums[1] + bottom


def _raw(values: Array | None) -> bytes:
    return b"" if values is None else np.asarray(values, np.complex64).tobytes()
