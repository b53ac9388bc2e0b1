"""What has been sent to one radio and waits at its converters, by the radio's own clock."""

from collections.abc import Iterator

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.emulator.channel.propagation import OVERRUN


class Arrivals:
    """Pages of `length` samples, each shaped (senders, antennas, 2, samples). A page that nothing reaches is not made.

    The senders are kept apart until a read, so that the order in which they write does not change even a rounding.
    """

    def __init__(self, senders: int, antennas: int, length: int) -> None:
        self.length, self._shape = length, (senders, antennas, 2, length + OVERRUN)
        self._pages: dict[int, Array] = {}
        self._silence = np.zeros((1, *self._shape[1:]), np.float32)

    def page(self, number: int) -> Array:
        """The planes of each sender at each antenna, from the clock `number`·`length` on."""
        if (page := self._pages.get(number)) is None:
            page = self._pages[number] = np.zeros(self._shape, np.float32)
        return page

    def take(self, clock: int, count: int) -> Iterator[tuple[Array, int, int]]:
        """The sum of all senders in runs, each as (the planes of each antenna, where it starts in them, its length)."""
        while count:
            number, at = divmod(clock, self.length)
            page, length = self._pages.get(number, self._silence), min(count, self.length - at)
            yield (page[0], at, length) if len(page) == 1 else (page[..., at : at + length].sum(axis=0), 0, length)
            clock, count = clock + length, count - length

    def forget(self, clock: float) -> None:
        """Drop the pages that end before `clock`."""
        self._pages = {number: page for number, page in self._pages.items() if (number + 1) * self.length >= clock}
