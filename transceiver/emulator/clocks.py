"""One radio's time: a crystal that drives its clock and carrier, and a counter for each stream.

True time is in nominal samples. A radio's clock counts its own samples, and each stream's counter is the
clock plus an offset, which changes when the stream slips.
"""

import math
from bisect import insort

import numpy as np

_WANDER_PERIOD_S = 300.0


class Crystal:
    """Runs `ppm` fast, wanders by ±`drift_ppm`, and has its first tick `fraction` of a sample early."""

    def __init__(self, ppm: float, drift_ppm: float, wander_phase: float, fraction: float, sample_rate: float) -> None:
        self.ppm, self._fraction, self._phase = ppm, fraction, wander_phase
        self._rate = 2 * math.pi / (_WANDER_PERIOD_S * sample_rate)
        self._wander = 1e-6 * drift_ppm / self._rate
        self._wander_at_0 = self._wander * math.sin(wander_phase)

    def gained(self, time: float) -> float:
        """How many samples the clock has gained on true time. The carrier has gained in proportion."""
        return 1e-6 * self.ppm * time + (self._wander * math.sin(self._rate * time + self._phase) - self._wander_at_0)

    def clock(self, time: float) -> float:
        """The clock at a true time."""
        return time + self.gained(time) + self._fraction

    def time(self, clock: float) -> float:
        """The true time at which the clock reads `clock`."""
        ticks, speed = clock - self._fraction + self._wander_at_0, 1 + 1e-6 * self.ppm
        # Each step shrinks the error by the drift, which is some millionths.
        time = (ticks - self._wander * math.sin(self._rate * ticks / speed + self._phase)) / speed
        return (ticks - self._wander * math.sin(self._rate * time + self._phase)) / speed


class StreamCounter:
    """The counter of one stream.

    At a slip the clock jumps against the counter. It jumps ahead where received samples are lost, or a
    transmitter underflows. It jumps back where samples that were written never go out.

    Args:
        offset: its reading when the clock is 0.
        slips: planned losses, as (clock, samples).
        interval: the mean time between random slips, in samples; 0 for none.
        transmits: whether this is the transmit stream.
        rng: draws the random slips.
    """

    def __init__(
        self, offset: int, slips: list[tuple[int, int]], interval: float, transmits: bool, rng: np.random.Generator
    ) -> None:
        self._offset, self._interval, self._rng = offset, interval, rng
        self._signs = (-1, 1) if transmits else (1,)
        self._slips = sorted((clock + offset, self._signs[0] * lost) for clock, lost in slips)
        self._next_loss = offset + self._gap() if interval else math.inf
        self._steady_to = min([self._next_loss - 1, *(at for at, _ in self._slips)])

    def pieces(self, start: int, count: int) -> list[tuple[int, int, int]]:
        """The runs of `count` samples from `start` on that are not lost, as (index, clock, length)."""
        end = start + count
        if end < self._steady_to:
            return [(0, start - self._offset, count)] if count else []
        self._shift(end)
        pieces, begin = [], start
        for at, jump in [*self._slips, (end, 0)]:
            if begin < min(at, end):
                pieces.append((begin - start, self.clock(begin), min(at, end) - begin))
            begin = max(begin, at + max(-jump, 0))
        return pieces

    def is_even(self, start: int, count: float) -> bool:
        """Whether it runs without a slip for `count` samples from `start` on."""
        if start + count < self._steady_to:
            return True
        self._shift(math.ceil(start + count))
        return not any(at <= start + count and at + max(-jump, 0) >= start for at, jump in self._slips)

    def clock(self, count: int) -> int:
        """The clock at which the counter reads `count`."""
        return count - self._offset if count < self._steady_to else count + self._shift(count)

    def count(self, clock: float) -> int:
        """The counter's reading at `clock`."""
        count = math.ceil(clock) + self._offset
        if count < self._steady_to:
            return count
        self._shift(count)
        for at, jump in self._slips:
            if count <= at:
                break
            count = max(count - jump, at)
        return count

    def _shift(self, count: int) -> int:
        while self._next_loss <= count:
            insort(
                self._slips, (int(self._next_loss), int(self._rng.choice(self._signs) * self._rng.integers(1, 4097)))
            )
            self._next_loss += self._gap()
        return sum(jump for at, jump in self._slips if at <= count) - self._offset

    def _gap(self) -> float:
        return 4096 + float(self._rng.exponential(self._interval))
