"""How the UE finds the beacon when it does not know where to look, and says why it cannot."""

from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.frontend.clipping import clipped_share
from transceiver.dsp.frontend.pulse import Baseband
from transceiver.dsp.sync.beacon import TAGS, Beacon, BeaconEstimate
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import Plan


class Found(NamedTuple):
    """A beacon, with its frame's number and its frequency in cycles per radio sample."""

    frame: int
    fix: BeaconEstimate
    frequency: float


class Searcher:
    """Searches stretches of the UE's stream."""

    def __init__(self, plan: Plan, beacon: Beacon) -> None:
        self._plan, self._beacon = plan, beacon

    def find(self, first: int, samples: Array, near_frame: int, centre: float, half_range: float) -> Found | None:
        """A beacon within centre ± half_range, numbered as near to `near_frame` as its tag allows."""
        plan, beacon = self._plan, self._beacon
        if len(samples) <= (plan.beacon_length + 1) * plan.oversampling:
            return None
        index, frequency = beacon.scan(samples, plan.oversampling, centre, half_range)
        start = max(index - plan.edge * plan.oversampling, 0)
        nearby = samples[start : index + (plan.beacon_length + plan.edge) * plan.oversampling]
        baseband = Baseband(nearby, first + start, plan.oversampling, frequency)
        frame = near_frame + (beacon.read_tag(baseband, first + index) - near_frame + TAGS // 2) % TAGS - TAGS // 2
        fix = beacon.measure(baseband, first + index, frame, searched=True)
        return None if fix is None else Found(frame, fix, frequency + fix.frequency_error)

    def explain(self, samples: Array) -> Diagnosis:
        """Why a frame's worth of `samples` showed no beacon. This is slow, so ask only now and then."""
        plan = self._plan
        rate_khz, limit = plan.rate_hz * plan.oversampling / 1e3, plan.max_offset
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
        if plan.centre and self.find(0, samples.conj(), 0, plan.centre, limit):
            return Diagnosis(
                "mirrored spectrum",
                "the beacon arrives with its spectrum mirrored. One radio has I and Q swapped; swap them back.",
            )
        if found := self.find(0, samples, 0, plan.centre, 0.5):
            offset_khz = ((found.frequency - plan.centre + 0.5) % 1 - 0.5) * rate_khz
            if abs(offset_khz) > limit * rate_khz:
                return Diagnosis(
                    "frequency out of range",
                    f"the beacon is {offset_khz:+.0f} kHz "
                    f"({1e9 * offset_khz / plan.settings.radio.frequency:+.0f} ppm) from where "
                    f"it should be, and the UE follows ±{limit * rate_khz:.0f} "
                    "kHz. Correct a radio's crystal, or raise "
                    "radio.oversampling if the band is what limits it.",
                )
        if found or self._has_signal(samples):
            return Diagnosis(
                "no beacon",
                "the UE hears something, but no beacon that it can follow. Look for an interferer or a second BS, and "
                "check that both radios have the same rate and that the BS is loud enough.",
            )
        level_db = 10 * np.log10(power(samples - samples.mean()).mean() + 1e-30)
        return Diagnosis(
            "no signal",
            f"the UE hears only noise, at {level_db:.0f} dBFS. Check "
            "antennas, cables and frequency, and raise the BS's "
            "--tx-gain or the UE's --rx-gain (on the emulator, --snr).",
        )

    def _has_signal(self, samples: Array) -> bool:
        """Whether the signal's band has a burst or a tone in it."""
        plan, size = self._plan, 64
        inside = Baseband(samples, 0, plan.oversampling, plan.centre).rows(
            0, [plan.edge], len(samples) // plan.oversampling - 2 * plan.edge
        )[0]
        cells = power(np.fft.fft(inside[: len(inside) // size * size].reshape(-1, size)))
        over_time, over_frequency = cells.mean(axis=1), cells.mean(axis=0)
        return bool(over_time.max() > 2 * np.median(over_time) or over_frequency.max() > 3 * np.median(over_frequency))
