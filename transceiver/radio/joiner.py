"""Joins the parts of a burst, for a radio that can send it only whole."""

from collections.abc import Callable

import numpy as np

from transceiver.dsp.arrays import Array


class Joiner:
    """Holds the parts back until the last has come, and then calls `send` with the burst's start and its samples."""

    def __init__(self, send: Callable[[int, Array], None]) -> None:
        self._send, self._start, self._end = send, 0, 0
        self._parts: list[Array] = []

    @property
    def holding(self) -> bool:
        return bool(self._parts)

    def write(self, start: int, samples: Array, more: bool) -> None:
        """See `Radio`. A write that does not go on where the last part ended is another burst."""
        if self._parts and start != self._end:
            self._flush()
        if not self._parts:
            self._start = start
        self._parts.append(samples.copy() if more else samples)
        self._end = start + samples.shape[-1]
        if not more:
            self._flush()

    def _flush(self) -> None:
        parts, self._parts = self._parts, []
        if self._end > self._start:
            self._send(self._start, parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1))
