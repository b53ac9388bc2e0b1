"""What each burst holds before any precoding, and the forms in which bursts pass between the stages."""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.sequences import random_qpsk
from transceiver.phy.config import PhyConfig
from transceiver.phy.schedule import SYNC_SYMBOLS, Slot


class PrecodingProblem(NamedTuple):
    """The arguments of one call to the precoder, and its answer."""

    channel: TapChannel
    symbols: Array
    ridge: float
    starts: Array
    x: Array


class Precoded(NamedTuple):
    """A downlink burst, ready to be sent.

    Attributes:
        samples: at the AFDM sample rate.
        fallback: whether it is not what the settings ask for.
        window_shift: how many taps later than in the uplink's window the precoder took the channel to be.
        problem: what the precoder solved, if it ran.
    """

    samples: Array
    fallback: bool = False
    window_shift: int = 0
    problem: PrecodingProblem | None = None


class Decoded(NamedTuple):
    """A burst's data as it was received.

    Attributes:
        values: before the decisions, (data symbols, n).
        bits: after them, (data symbols, bits in each).
        error_power: the error vector's, over the signal's.
    """

    values: Array
    bits: Array
    error_power: float


def sync_symbols(config: PhyConfig, frame: int) -> Array:
    """The subcarrier values of a frame's sync symbols, (SYNC_SYMBOLS, n)."""
    return random_qpsk(f"sync/{frame}", SYNC_SYMBOLS * config.waveform.n).reshape(SYNC_SYMBOLS, -1)


def downlink_values(config: PhyConfig, frame: int, bits: Array) -> Array:
    """The downlink's subcarrier values, (symbols, n): `bits` among the sync symbols, or among pilots."""
    slot = config.downlink
    rows = np.empty((slot.symbols, config.waveform.n), complex)
    rows[slot.known_rows] = config.pilot if config.traits.conventional else sync_symbols(config, frame)
    rows[slot.data_rows] = config.constellation.modulate(bits)
    return rows


def uplink_samples(config: PhyConfig, bits: Array) -> Array:
    """The uplink at the AFDM sample rate: `bits` among the pilots."""
    return _among_pilots(config, config.constellation.modulate(bits))


def uplink_sounding(config: PhyConfig, frame: int) -> Array:
    """The uplink during calibration: known symbols among the pilots."""
    n = config.waveform.n
    return _among_pilots(
        config, random_qpsk(f"sounding/uplink/{frame}", len(config.uplink.data_rows) * n).reshape(-1, n)
    )


def downlink_sounding(slot: Slot, frame: int) -> Array:
    """The downlink during calibration: known samples at the AFDM sample rate."""
    return random_qpsk(f"sounding/{frame}", slot.length)


def _among_pilots(config: PhyConfig, data: Array) -> Array:
    slot = config.uplink
    symbols = np.empty((slot.symbols, config.waveform.length), np.complex64)
    symbols[slot.known_rows], symbols[slot.data_rows] = config.pilot_samples, config.waveform.modulate(data)
    return symbols.reshape(-1)
