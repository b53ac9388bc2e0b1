from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from transceiver.radio.read_ahead import ReadAhead


class Counter:
    """A radio in lock-step, each of whose samples is its own count."""

    def __init__(self):
        self.info, self.read_to, self.reads = SimpleNamespace(lockstep=True), 0, 0

    def read(self, start, count):
        assert start >= self.read_to
        self.read_to, self.reads = start + count, self.reads + 1
        return np.arange(start, start + count).astype(np.complex64)

    def now(self):
        return self.read_to


@given(st.lists(st.tuples(st.integers(0, 8), st.integers(1, 80), st.integers(-5, 25)), max_size=12))
def test_the_samples_and_the_clock_are_the_same_whatever_was_foreseen(reads):
    radio, end = ReadAhead(Counter()), 0
    for gap, count, beyond in reads:
        end += gap + count
        radio.foresee(end + beyond)
        assert radio.read(end - count, count).real.tolist() == list(range(end - count, end))
        assert radio.now() == end


def test_a_read_that_is_near_comes_with_the_one_before_and_a_far_one_does_not():
    for start, reads in ((1100, 1), (1300, 2)):
        radio = ReadAhead(counter := Counter())
        radio.foresee(start + 100)
        radio.read(0, 1000)
        radio.read(start, 98)
        assert counter.reads == reads
