"""Gathers an end's looks between its deadlines. All that is costly is left to the view's process."""

import time
from collections import defaultdict
from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.link.control.messages import Levels, Report
from transceiver.metrics.records import Record
from transceiver.metrics.result import Diagnosis
from transceiver.metrics.run_statistics import decibels
from transceiver.radio.base import Role
from transceiver.settings.schema import Settings
from transceiver.view.feed import Feed, Look

_EVERY_S = 0.2
_MOST_SAMPLES, _MOST_POINTS = 8192, 2560


class Probe:
    """It stands in for the BS's estimator, to see what that returns."""

    def __init__(self, feed: Feed, end: Role, settings: Settings) -> None:
        self._feed, self._end, self._settings = feed, end, settings
        self._sums: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._slowest_s, self._due_at = 0.0, 0.0
        self._snapshots: Any = None
        self._values: Array | None = None

    @property
    def due(self) -> bool:
        """Whether it is time for `send`."""
        return time.monotonic() >= self._due_at

    def around(self, estimator: Any) -> "Probe":
        """An estimator that does what `estimator` does."""
        self._estimator = estimator
        return self

    def snapshots(self, received: Array) -> Any:
        """See `Estimator`."""
        self._snapshots = self._estimator.snapshots(received)
        return self._snapshots

    def see_record(self, record: Record) -> None:
        """Take the BS's frame."""
        self._see_levels("uplink_snr", record.levels if record.found else None)
        if record.prediction:
            self._add("prediction", record.prediction.error, record.prediction.power)
        self._slowest_s = max(self._slowest_s, record.turnaround_s or 0.0)

    def see_report(self, report: Report, values: Array | None = None) -> None:
        """Take the UE's frame. Only the UE has its `values`."""
        self._see_levels("downlink_snr", report.levels if report.beacon else None)
        self._values = self._values if values is None else values

    def send(self, samples: Array | None, trouble: Diagnosis | None) -> None:
        """Send a look, with the last stretch that the radio read."""
        figures = {name: decibels(top / bottom) if bottom else None for name, (top, bottom) in self._sums.items()}
        if self._end == "bs":
            figures["turnaround"] = 1e3 * self._slowest_s or None
        if samples is not None:
            samples = samples[max(len(samples) - _MOST_SAMPLES, 0) // 2 :][:_MOST_SAMPLES]
        points = None if self._values is None else self._values.ravel()[:: -(-self._values.size // _MOST_POINTS)]
        taps, first_tap = self._snapshots[:2] if self._snapshots else (None, 0)
        self._feed.send(
            Look(self._end, self._settings, _raw(samples), figures, _raw(points), _raw(taps), int(first_tap), trouble)
        )
        self._sums.clear()
        self._slowest_s, self._snapshots, self._values = 0.0, None, None
        self._due_at = time.monotonic() + _EVERY_S

    def _see_levels(self, name: str, levels: Levels | None) -> None:
        if levels:
            self._add(name, levels.signal, levels.noise)

    def _add(self, name: str, top: float, bottom: float) -> None:
        sums = self._sums[name]
        sums[0], sums[1] = sums[0] + top, sums[1] + bottom


def _raw(values: Array | None) -> bytes:
    return b"" if values is None else np.asarray(values, np.complex64).tobytes()
