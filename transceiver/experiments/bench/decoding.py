"""How fast the error correction decodes."""

import numpy as np

from transceiver.experiments.bench.timing import Stopwatch
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError
from transceiver.traffic.packets import Packing


def time_decoding(settings: Settings, frames: int) -> float | None:
    """The downlink burst's time on the air over that of unpacking it, with all the errors that the code can correct.

    None if no packet fits in the burst.
    """
    config = phy_config(settings)
    try:
        packing = Packing("downlink", config.downlink.bits, True)
    except InputError:
        return None
    rng, watch = np.random.default_rng(settings.run.seed), Stopwatch()
    for frame in range(frames + 1):
        bits = packing.pack(frame, [])
        # One bit in each byte of a run, which the interleaver shares out evenly among the words.
        first = 8 * rng.integers(len(packing.places) // 8 - packing.correctable) + rng.integers(8)
        bits[packing.places[first::8][: packing.correctable]] ^= 1
        unpacked = watch.time(packing.unpack, frame, bits)
        assert unpacked.corrected == packing.correctable
    del watch.seconds[0]
    return 1e6 * config.downlink.length / config.rate_hz / watch.times().mean
