"""What each burst holds before any precoding, and the forms in which bursts pass between the stages."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from statistics import fmean, median
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from msgspec import Struct

from transceiver.dsp.arrays import Array
from transceiver.dsp.sequences import random_qpsk
from transceiver.dsp.stacked import StackedChannel
from transceiver.phy.config import PhyConfig
from transceiver.phy.schedule import Slot

if TYPE_CHECKING:
    from transceiver.dsp.waveform.simd_daft import SimdDaft


class PrecodingProblem(NamedTuple):
    """What one slot was precoded for, and the answer.

    Attributes:
        channel: at unit power for each user on average.
        symbols: (users, k, n).
        ridge: the precoder's `noise_var`, which is one UE's.
        starts: (k,), in samples.
        samples: (antennas, k, prefix + n).
        noise: what each UE is expected to meet on the scale of `channel`, the prediction's error included.
    """

    channel: StackedChannel
    symbols: Array
    ridge: float
    starts: Array
    samples: Array
    noise: float = 0.0

    def only(self, rows: Array) -> "PrecodingProblem":
        """A copy with these of the k symbols. The precoder itself has made only a slot's data rows."""
        symbols, samples = self.symbols.take(rows, 1), self.samples.take(rows, 1)
        return self._replace(symbols=symbols, starts=self.starts[rows], samples=samples)


class Precoded(Struct):
    """A downlink burst, or its beginning, ready to be sent.

    Attributes:
        samples: at the AFDM sample rate, (antennas, samples).
        fallback: whether it is not what the settings ask for.
        window_shifts: for each user that it was precoded for, how many taps later than in the uplink's window the
            precoder took the channel to be.
        problem: what the precoder solved, if it has run to the end.
        more: if this is only the beginning, it gives a longer one or the whole.
    """

    samples: Array
    fallback: bool = False
    window_shifts: Mapping[int, int] = {}
    problem: PrecodingProblem | None = None
    more: "Callable[[], Precoded] | None" = None


class Decoded(NamedTuple):
    """A burst's data as it was received.

    Attributes:
        values: before the decisions, (data symbols, n).
        bits: after them, (data symbols, bits in each).
        error_power: the error vector's, over the signal's.
        frequency: what the UE's sync removed, in cycles per AFDM sample.
        lost: of several slots, the numbers of those that were not received. Their rows are zeros.
    """

    values: Array
    bits: Array
    error_power: float
    frequency: float = 0.0
    lost: tuple[int, ...] = ()


def joined(slots: Sequence[Decoded | None]) -> Decoded | None:
    """A frame's slots as one. None if none was received."""
    received = {index: slot for index, slot in enumerate(slots) if slot}
    if len(slots) == 1 or not received:
        return slots[0]
    values, bits, error_powers, frequencies, _ = zip(*received.values(), strict=True)
    together = Decoded(np.concatenate(values), np.concatenate(bits), fmean(error_powers), median(frequencies))
    return among_lost(together, list(received), len(slots))


def among_lost(decoded: Decoded, received: Sequence[int], slots: int) -> Decoded:
    """All of a frame's `slots`, from what was `decoded` of those with the numbers `received`."""
    if len(received) == slots:
        return decoded

    def spread(rows: Array) -> Array:
        whole = np.zeros((slots, len(rows) // len(received), rows.shape[1]), rows.dtype)
        whole[received] = rows.reshape(len(received), *whole.shape[1:])
        return whole.reshape(-1, rows.shape[1])

    lost = tuple(index for index in range(slots) if index not in received)
    return decoded._replace(values=spread(decoded.values), bits=spread(decoded.bits), lost=lost)


def sync_symbols(config: PhyConfig, frame: int) -> Array:
    """The subcarrier values of a frame's sync symbols, (slots, sync symbols, n)."""
    slots, rows, n = _downlink_slots(config), len(config.downlink.known_rows), config.waveform.n
    return random_qpsk(config.downlink.label(f"sync/{frame}"), slots * rows * n).reshape(slots, rows, n)


def downlink_values(config: PhyConfig, frame: int, bits: Array) -> Array:
    """A frame's subcarrier values, (slots, symbols, n): `bits` among the sync symbols, or among pilots."""
    slot, n = config.downlink, config.waveform.n
    data = config.constellation.modulate(bits).reshape(-1, len(slot.data_rows), n)
    rows, known = np.empty((len(data), slot.symbols, n), complex), len(slot.known_rows)
    rows[:, :known] = config.pilot if config.traits.conventional else sync_symbols(config, frame)
    rows[:, known:] = data
    return rows.take(_places(slot), 1)


def uplink_samples(config: PhyConfig, bits: Array) -> Array:
    """A frame's uplinks at the AFDM sample rate, (slots, samples): `bits` among the pilots."""
    return _among_pilots(config, config.constellation.modulate(bits))


def uplink_sounding(config: PhyConfig, frame: int) -> Array:
    """The uplink during calibration: known symbols among the pilots, (1, samples)."""
    n = config.waveform.n
    return _among_pilots(
        config, random_qpsk(f"sounding/uplink/{frame}", len(config.uplink.data_rows) * n).reshape(-1, n)
    )


def downlink_sounding(slot: Slot, frame: int, antennas: int = 1) -> Array:
    """The downlink during calibration: each antenna's own known samples at the AFDM rate, (antennas, samples)."""
    return random_qpsk(f"sounding/{frame}", antennas * slot.length).reshape(antennas, -1) / math.sqrt(antennas)


def _among_pilots(config: PhyConfig, data: Array) -> Array:
    values = data.reshape(-1, config.waveform.n)
    daft, pilots, data_rows = _uplink_layout(config, len(values))
    daft.modulate_into(symbols := pilots.copy(), data_rows, values)
    return symbols.reshape(-1, config.uplink.length)


@lru_cache(16)
def _uplink_layout(config: PhyConfig, data_symbols: int) -> "tuple[SimdDaft, Array, Array]":
    """The modulator, as many slots full of pilots as `data_symbols` take, and the rows of those that data replaces."""
    # Commands that only read results import this file too, and should not wait for numba.
    from transceiver.dsp.waveform.simd_daft import SimdDaft

    slot = config.uplink
    firsts = np.arange(data_symbols // len(slot.data_rows)) * slot.symbols
    pilots = np.tile(config.pilot_samples.astype(np.complex64), (len(firsts) * slot.symbols, 1))
    return SimdDaft(config.waveform), pilots, np.add.outer(firsts, slot.data_rows).reshape(data_symbols)


@lru_cache(16)
def _places(slot: Slot) -> Array:
    """Of its symbols, in a list that has the known ones first. To assign to rows by their numbers takes far longer."""
    return np.concatenate((slot.known_rows, slot.data_rows)).argsort()


@lru_cache(16)
def _downlink_slots(config: PhyConfig) -> int:
    return len(config.schedule.of_kind("downlink"))
