"""How the UE finds the beacon when it does not know where to look, and says why it cannot."""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.clipping import clipped_share
from transceiver.dsp.sync.beacon import TAGS, Beacon, BeaconEstimate
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import PhyConfig


class FoundBeacon(NamedTuple):
    """A beacon, with its frame's number and its frequency in cycles per radio sample."""

    frame: int
    estimate: BeaconEstimate
    frequency: float


class BeaconSearch:
    """Searches stretches of the UE's stream."""

    def __init__(self, config: PhyConfig, beacon: Beacon) -> None:
        self._config, self._beacon = config, beacon

    def find(self, first: int, samples: Array, near_frame: int, centre: float, half_range: float) -> FoundBeacon | None:
        """A beacon within centre ± half_range, numbered as near to `near_frame` as its tag allows."""
        config, beacon = self._config, self._beacon
        if len(samples) <= (config.schedule.beacon_length + 1) * config.oversampling:
            return None
        index, frequency = beacon.scan(samples, config.oversampling, centre, half_range)
        start = max(index - config.edge * config.oversampling, 0)
        nearby = samples[start : index + (config.schedule.beacon_length + config.edge) * config.oversampling]
        baseband = Baseband(nearby, first + start, config.oversampling, frequency)
        frame = near_frame + (beacon.read_tag(baseband, first + index) - near_frame + TAGS // 2) % TAGS - TAGS // 2
        estimate = beacon.measure(baseband, first + index, frame, after_scan=True)
        return None if estimate is None else FoundBeacon(frame, estimate, frequency + estimate.frequency_error)

    def explain(self, samples: Array) -> Diagnosis:
        """Why a frame's worth of `samples` showed no beacon. This is slow, so ask only now and then."""
        config = self._config
        rate_khz, limit = config.rate_hz * config.oversampling / 1e3, config.max_offset
        if not samples.any():
            return Diagnosis(
                "no signal",
                "the UE's radio gives only zeros, or values that are not samples. Run `afdm doctor` on it, and "
                "raise its --rx-gain.",
            )
        if clipped_share(samples) > 0.05:
            return Diagnosis(
                "clipping",
                f"{clipped_share(samples):.0%} of the UE's samples are at full scale. Lower its --rx-gain.",
            )
        if config.centre and self.find(0, samples.conj(), 0, config.centre, limit):
            return Diagnosis(
                "mirrored spectrum",
                "the beacon arrives with its spectrum mirrored. One radio has I and Q swapped; swap them back.",
            )
        if found := self.find(0, samples, 0, config.centre, 0.5):
            offset_khz = ((found.frequency - config.centre + 0.5) % 1 - 0.5) * rate_khz
            if abs(offset_khz) > limit * rate_khz:
                return Diagnosis(
                    "frequency out of range",
                    f"the beacon is {offset_khz:+.0f} kHz ({1e9 * offset_khz / config.carrier_hz:+.0f} ppm) from "
                    f"where it should be, and the UE follows ±{limit * rate_khz:.0f} kHz. Correct a radio's crystal, "
                    "or raise radio.oversampling if the band is what limits it.",
                )
        if found or self._has_signal(samples):
            return Diagnosis(
                "no beacon",
                "the UE hears something, but no beacon that it can follow. Look for an interferer or a second BS, and "
                "check that both radios have the same rate and that the BS has enough --tx-gain.",
            )
        level_db = 10 * np.log10(power(samples - samples.mean()).mean() + 1e-30)
        return Diagnosis(
            "no signal",
            f"the UE hears only noise, at {level_db:.0f} dBFS. Check antennas, cables and frequency, and raise the "
            "BS's --tx-gain or the UE's --rx-gain (on the emulator, --snr).",
        )

    def _has_signal(self, samples: Array) -> bool:
        """Whether the signal's band has a burst or a tone in it."""
        config, size = self._config, 64
        inside = Baseband(samples, 0, config.oversampling, config.centre).rows(
            0, [config.edge], len(samples) // config.oversampling - 2 * config.edge
        )[0]
        cells = power(np.fft.fft(inside[: len(inside) // size * size].reshape(-1, size)))
        over_time, over_frequency = cells.mean(axis=1), cells.mean(axis=0)
        return bool(over_time.max() > 2 * np.median(over_time) or over_frequency.max() > 3 * np.median(over_frequency))
