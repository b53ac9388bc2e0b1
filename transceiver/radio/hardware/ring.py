"""A ring buffer of the latest received samples."""

from collections import deque

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.radio.base import Gap


class Ring:
    """Holds the `size` samples before the count `end`. What was lost or has been overwritten reads as zeros."""

    def __init__(self, size: int) -> None:
        self._samples = np.zeros(size, np.complex64)
        self._gaps: deque[tuple[int, int]] = deque()
        self.end = 0

    def put(self, start: int, samples: Array) -> None:
        """Add the samples from the count `start` on, which must not be before `end`."""
        size = len(self._samples)
        if start > self.end:
            self._gaps.append((self.end, start))
        samples, self.end = samples[-size:], start + len(samples)
        index = (self.end - len(samples)) % size
        head = min(len(samples), size - index)
        self._samples[index : index + head] = samples[:head]
        self._samples[: len(samples) - head] = samples[head:]
        while self._gaps and self._gaps[0][1] <= self.end - size:
            self._gaps.popleft()

    def take(self, start: int, count: int) -> tuple[Array, list[Gap]]:
        """A copy of samples that are before `end`, and the gaps among them."""
        size, stop = len(self._samples), start + count
        oldest = min(max(self.end - size, start, 0), stop)
        out = np.zeros(count, np.complex64)
        head = self._samples[oldest % size :][: stop - oldest]
        kept = out[oldest - start :]
        kept[: len(head)] = head
        kept[len(head) :] = self._samples[: len(kept) - len(head)]
        spans = [(start, oldest), *((max(first, oldest), min(last, stop)) for first, last in self._gaps)]
        gaps = [Gap(first, last - first) for first, last in spans if first < last]
        for gap in gaps:
            out[gap.start - start :][: gap.count] = 0
        return out, gaps
