"""Why a capture showed no link. It is read again in the ways that captures go wrong, until a burst appears."""

import contextlib
from collections.abc import Iterator
from itertools import product

from transceiver.dsp.arrays import Array, by_antenna, energy
from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.full_scale import zero_invalid
from transceiver.link.beacon_search import BeaconSearch
from transceiver.link.stream_reader import silence_before
from transceiver.metrics.counter import ErrorCounter
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import PhyConfig
from transceiver.phy.sync import beacon_finder, uplink_sync
from transceiver.radio.base import Role
from transceiver.radio.tuning import tuning_of
from transceiver.recording.stream import Stream, megahertz
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import signals
from transceiver.support.errors import InputError, Stage

GUESSING = 0.4
"""With a BER above this, the bits that were expected are not those that were sent."""
_WINDOWS = 12
_RECEIVED: dict[Role, tuple[Stage, str]] = {"ue": ("downlink sync", "downlink"), "bs": ("uplink estimate", "uplink")}


def diagnose(settings: Settings, stream: Stream, end: Role, counted: ErrorCounter) -> Diagnosis | None:
    """The likeliest cause, if `end` received nothing from `stream`, or only other bits than it expected."""
    recording, (stage, direction) = stream.recording, _RECEIVED[end]
    if counted.delivered and (recording.journal or counted.ber <= GUESSING):
        return None
    if recording.wrong_datatype:
        return Diagnosis(stage, recording.wrong_datatype)
    if counted.delivered:
        return Diagnosis(
            stage,
            f"the {direction} is there, but {counted.ber:.0%} of its bits are wrong, which is no better than guessing. "
            "Give the run's --seed and --modulation. The run must have sent test bits, and no file or datagrams.",
        )
    finder, path = _BurstFinder(phy_config(settings)), recording.path
    as_read = finder.strength(stream, end)
    if diagnosis := _misplaced(settings, stream, end, finder, as_read):
        return diagnosis
    if as_read:
        found = "beacons" if end == "ue" else "uplink pilots"
        return Diagnosis(
            stage,
            f"{path} has {found}, but no {direction} of a link with these settings. Give the run's settings and "
            "--seed with --config or flags, and check --end and that the file is ten frames long or more.",
        )
    other: Role = "bs" if end == "ue" else "ue"
    if finder.strength(stream, other):
        return Diagnosis(
            stage, f"{path} has no {direction}, but it has what the {other.upper()} receives. Give --end {other}."
        )
    return Diagnosis(
        stage,
        f"no {direction} of a link with these settings is in {path}. Check its sample rate and its centre frequency, "
        "and give the run's settings with --config or flags.",
    )


class _BurstFinder:
    """Looks for what does not depend on the seed: the beacon at the UE, and the pilots at the BS."""

    def __init__(self, config: PhyConfig) -> None:
        self._config, self._uplinks = config, uplink_sync(config, config.uplink)
        self._beacons = BeaconSearch(config, beacon_finder(config))

    def strength(self, stream: Stream, end: Role) -> float:
        """How many beacons it finds, or the uplinks' summed power: a part of their band can pass for one."""
        return sum(map(self._has_beacon if end == "ue" else self._uplink_power, self._windows(stream)))

    def beacon_offset(self, stream: Stream) -> float | None:
        """How far from its place a beacon is, in cycles per sample, if there is one anywhere in the band."""
        samples, centre = max(self._windows(stream), key=energy, default=None), self._config.centre
        found = None if samples is None else self._beacons.find(0, samples, 0, centre, 0.5)
        return None if found is None else (found.frequency - centre + 0.5) % 1 - 0.5

    def _windows(self, stream: Stream) -> Iterator[Array]:
        """The first antenna's stretches of two frames, from all over the file."""
        length = 2 * self._config.frame_samples
        for first in range(0, stream.count, max(length, stream.count // _WINDOWS)):
            signals.check()
            if (samples := zero_invalid(by_antenna(stream.samples(first, length))[0])).any():
                yield samples

    def _has_beacon(self, samples: Array) -> bool:
        return self._beacons.find(0, samples, 0, self._config.centre, self._config.max_offset) is not None

    def _uplink_power(self, samples: Array) -> float:
        baseband = Baseband(samples, 0, self._config.oversampling, self._config.centre)
        position = self._uplinks.scan(baseband)
        if self._config.cycle:
            # Only one slot in a frame has a silence before it.
            burst = self._uplinks.measure(baseband, position, 0.0)
            return burst.power if burst and burst.whole else 0.0
        noise = silence_before(self._config, baseband, position).noise
        burst = self._uplinks.measure(baseband, position, noise)
        return burst.power if burst and burst.whole and burst.power > 2 * noise > 0 else 0.0


def _misplaced(settings: Settings, stream: Stream, end: Role, finder: _BurstFinder, as_read: float) -> Diagnosis | None:
    """If the signal is stronger than `as_read` when it is mirrored, or taken from another frequency."""
    recording, tuning = stream.recording, tuning_of(settings)
    segment = recording.dataset.segments[0]
    assumed = stream.centre_of(segment)
    strengths = {(assumed, False): as_read}
    # A radio is most often tuned to the link's oscillator, or to the signal itself.
    for reading in product((assumed, tuning.oscillator, tuning.frequency), (False, True)):
        if reading not in strengths:
            with contextlib.suppress(InputError):
                strengths[reading] = finder.strength(Stream(recording, tuning, *reading), end)
    centre, mirrored = max(strengths, key=strengths.__getitem__)
    if end == "ue" and not any(strengths.values()) and (offset := finder.beacon_offset(stream)) is not None:
        centre = round(assumed - offset * tuning.sample_rate, -2)
    retune = f"By these settings it is centred on {megahertz(centre)}, and not on {megahertz(assumed)}. " + (
        "Correct its core:frequency, or give the run's radio.frequency."
        if segment.frequency
        else "Give its centre as core:frequency in a .sigmf-meta file."
    )
    if mirrored:
        swap = f"the spectrum of {recording.path} is mirrored. Swap I and Q in the file, or conjugate its samples."
        return Diagnosis("mirrored spectrum", swap if centre == assumed else f"{swap} {retune}")
    if centre != assumed:
        return Diagnosis("frequency out of range", f"{recording.path} has the signal, at another frequency. {retune}")
    return None
