"""All that the signal path may know: the waveform, the frame and the algorithms, and what follows from them."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import msgspec
import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.frontend.band import PULSE_REACH, ROLL_OFF, band_centre
from transceiver.dsp.modulation import constellation_of, qam_step
from transceiver.dsp.pilots import SLOW_DOPPLER, pilot_of, ranked_roots
from transceiver.phy.cycles import CycleTiming, cycle_rows, cycle_schedule
from transceiver.phy.parameters import USUAL_LEAD_S, FrameSettings, LinkSettings, WaveformSettings, precoder_traits
from transceiver.phy.schedule import SYNC_SYMBOLS, Schedule, Slot, pilot_rows, sync_rows
from transceiver.phy.waveforms import make_waveform
from transceiver.support.errors import InputError

NOISE_SAMPLES = 192
"""The length of the silence before each burst, in which its receiver measures the noise."""
PULSE_TAILS = 4
"""The taps that a window needs beyond the span of its paths, to hold the pulse on both sides."""
DOPPLER_STEP = 0.4
"""Of the estimator's grid. The tracker needs only each tap's mean over a symbol, and this gives it in full."""
MAX_DOPPLER = 2
"""The limit of link.max_doppler, in subcarrier spacings."""
StageTimer = Callable[[str], AbstractContextManager[object]]
"""Gives the context in which a named stage runs. The benchmark's times it, and `nullcontext` does nothing."""
_ORDERS = {"bpsk": 2, "qpsk": 4, "8psk": 8, "16psk": 16, "16qam": 16, "64qam": 64}
_MAX_PPM = 60


class PhyConfig:
    """Lengths are in AFDM samples unless their names say otherwise. Settings left at `auto` are worked out.

    It shows the frame as one `user` has it, the first by default. `per_user` has the others.

    Attributes:
        margin: the least distance from a constellation point to a decision boundary.
        centre: where the signal is in the radio's band, in cycles per radio sample.
        level: the RMS amplitude of a burst, where full scale is 1.
        taps: the width of the estimator's window.
        max_doppler: that of one path, in subcarrier spacings.
        doppler_reach: that of the uplink, which the UE's frequency correction can double, with a margin.
        edge: how far the pulse and the paths can spread a burst.
        lead_in: the zeros before each burst. The guards and the lead include them.
        timing_reach: how far from where it is due the UE looks for a burst.
        segment: a third of the beacon.
        cycle: the length of one of the frame's short cycles, or 0 if it has one long one.
        schedule: the slots of this user, and `whole_schedule` those of all.
        uplink_period: the time from one of this user's uplinks to the next.
        uplink, downlink: the first slots of `schedule`. Any others have the same symbols.
        frame_samples: the frame's length in radio samples.
    """

    def __init__(
        self,
        shape: WaveformSettings,
        frame: FrameSettings,
        link: LinkSettings,
        carrier_hz: float,
        oversampling: int,
        backoff_db: float,
        antennas: int = 1,
        lead_in_s: float = 0.0,
    ) -> None:
        self._shape, self._frame, self._backoff_db, self._lead_in_s = shape, frame, backoff_db, lead_in_s
        self.antennas, self.users, self.user = antennas, link.users, link.user or 0
        self.max_doppler = 0.16 if link.max_doppler is None else link.max_doppler / shape.spacing
        waveform = self.waveform = make_waveform(shape, self.max_doppler)
        self.waveform_kind = shape.kind
        self.link, self.traits = link, precoder_traits(link.precoder)
        self.qam = link.modulation.endswith("qam")
        self.constellation = constellation_of(_ORDERS[link.modulation], self.qam)
        order = self.constellation.order
        self.margin = qam_step(order) if self.qam else math.sin(math.pi / order)
        self.spacing_hz, self.carrier_hz, self.rate_hz = shape.spacing, carrier_hz, waveform.n * shape.spacing
        self.oversampling, self.centre, self.level = oversampling, band_centre(oversampling), 10 ** (-backoff_db / 20)
        self.taps = link.taps or min(waveform.prefix, waveform.n // 4, 256) + 1
        self.doppler_reach = 2 * self.max_doppler + 0.04

        self.edge, self.timing_reach = self.taps + PULSE_REACH + 8, self.taps // 2 + 4
        self.lead_in = math.ceil(lead_in_s * self.rate_hz - 1e-6)
        self.shortest_gap = NOISE_SAMPLES + 2 * self.edge + 2 * PULSE_REACH + 16 + self.lead_in
        self.guard = max(round(frame.guard * self.rate_hz), self.shortest_gap)
        # The usual lead stands in for one that has not been timed yet.
        usual_lead = max(round(USUAL_LEAD_S * self.rate_hz), 0 if frame.cycle else self.shortest_gap)
        self.lead = usual_lead if link.lead is None else round(link.lead * self.rate_hz)
        self.segment = max(waveform.n, 64)
        self.cycle = round(frame.cycle * self.rate_hz) if frame.cycle else 0
        self.whole_schedule = self._cycles(frame) if self.cycle else self._one_cycle(frame)
        self.schedule = self.whole_schedule.of_user(self.user)
        self.uplink_period = self.cycle * self.users or self.schedule.length
        self.uplink, self.downlink = (self.schedule.of_kind(kind)[0] for kind in ("uplink", "downlink"))
        self.airtime_s, self.frame_samples = self.schedule.length / self.rate_hz, self.schedule.length * oversampling

    @cached_property
    def per_user(self) -> tuple["PhyConfig", ...]:
        links = [msgspec.structs.replace(self.link, user=user) for user in range(self.users)]
        return tuple(self if link.user == self.user else self._with(self._shape, link) for link in links)

    def with_waveform(self, shape: WaveformSettings) -> "PhyConfig":
        """The same frame, with the transform that `shape` has."""
        own = {name: getattr(shape, name) for name in ("kind", "c1", "c2", "doppler_bins")}
        return self._with(msgspec.structs.replace(self._shape, **own), self.link)

    @cached_property
    def pilot_root(self) -> int:
        """Each user has a root of its own, so that a search for one's uplink does not find another's."""
        chosen = self._shape.pilot_root
        if chosen and not self.user:
            return chosen
        ranked = ranked_roots(self.waveform, self.taps, self.pilot_doppler)
        return sorted(ranked, key=lambda root: root != chosen)[self.user]

    @property
    def pilot_doppler(self) -> float:
        """The Doppler within which the pilot must tell paths apart. Fast ones are sought over the whole reach."""
        return self.doppler_reach if self.doppler_reach > SLOW_DOPPLER else self.max_doppler

    @cached_property
    def pilot(self) -> Array:
        """The pilot's subcarrier values, (n,)."""
        return pilot_of(self.waveform, self.pilot_root)

    @cached_property
    def pilot_samples(self) -> Array:
        """The pilot in time, (prefix + n,)."""
        return self.waveform.modulate(self.pilot)

    @property
    def max_offset(self) -> float:
        """How far the UE searches for the carrier, in cycles per radio sample: 60 ppm, if the band has room."""
        room = 0.5 - self.centre - (1 + ROLL_OFF) / (2 * self.oversampling)
        return min(max(1e-6 * _MAX_PPM * self.carrier_hz / self.rate_hz, 2 / self.segment) / self.oversampling, room)

    @cached_property
    def least_lead_s(self) -> float:
        """From the end of an uplink to the start of the first downlink that is precoded from it."""
        pairs = pairwise(self.whole_schedule.slots)
        gaps = (
            down.start - up.start - up.length for up, down in pairs if (up.kind, down.kind) == ("uplink", "downlink")
        )
        return min(gaps) / self.rate_hz

    @cached_property
    def closest_pilots(self) -> int:
        """The least time between two of the uplink's pilots."""
        between = np.diff(self.uplink.known_rows) * self.waveform.length
        return int(between.min(initial=self.uplink_period))

    @cached_property
    def silence_ahead(self) -> int:
        """How long before the first downlink the burst starts that follows the UE's silent slot."""
        following = max(slot.start for slot in self.whole_schedule.slots if slot.after_silence)
        # With cycles that is an uplink, and a radio with one port is deaf from the start of its own lead-in.
        return self.downlink.start - following + (self.lead_in if self.cycle else 0)

    @property
    def has_short_guards(self) -> bool:
        """Whether an uplink that is a little late would run into another slot."""
        return bool(self.cycle) or (self.users > 1 and self.guard < 2 * self.shortest_gap)

    def slack(self, timestamps: bool) -> int:
        """How far a burst may have slipped and still be inside the samples that are read for it."""
        return 0 if timestamps else max(math.floor(0.45 * self.guard) - self.edge - NOISE_SAMPLES, 0)

    def radio_count(self, frame: int, start: int) -> int:
        """The BS's sample count at `start` AFDM samples into `frame`."""
        return frame * self.frame_samples + start * self.oversampling

    def _with(self, shape: WaveformSettings, link: LinkSettings) -> "PhyConfig":
        radio = self.carrier_hz, self.oversampling, self._backoff_db, self.antennas, self._lead_in_s
        return PhyConfig(shape, self._frame, link, *radio)

    def _one_cycle(self, frame: FrameSettings) -> Schedule:
        beacon_start, beacon_length = (self.guard + self.lead_in) // 2, 3 * self.segment
        start = beacon_start + beacon_length + self.guard
        uplink = self._slot("uplink", start, frame.uplink_symbols, pilot_rows(frame.uplink_symbols, frame.pilots))
        turn = uplink.length + self.guard
        uplinks = [replace(uplink, start=start + user * turn, user=user) for user in range(self.users)]
        symbols, start = frame.downlink_symbols + SYNC_SYMBOLS, uplinks[-1].start + uplink.length + self.lead
        downlink = self._downlink(start, symbols, sync_rows(frame.downlink_symbols), uplink)
        length = downlink.start + downlink.length + self.guard - beacon_start
        return Schedule(length, beacon_start, beacon_length, (*uplinks, downlink))

    def _cycles(self, frame: FrameSettings) -> Schedule:
        """Raises InputError if the slots do not fit in the cycle."""
        # Between two slots the pulses and the echoes of one must have died away before the other's lead-in.
        guards, length = 2 * (self.edge + PULSE_REACH + 1 + self.lead_in), self.waveform.length
        up, pilots, down, known = cycle_rows(frame, (self.cycle - guards) // length, self.waveform.n)
        if down <= len(known):
            least = math.ceil(1e5 * (guards + (up + len(known) + 1) * length) / self.rate_hz) / 100
            raise InputError(
                f"frame.cycle must be at least {least:g}ms, to hold {up} uplink and {len(known) + 1} downlink symbols "
                f"and their guards{', each with radio.lead_in' * bool(self.lead_in)}. Lengthen it, or raise "
                "waveform.spacing."
            )
        uplink = self._slot("uplink", 0, up, pilots)
        # With an imposed channel the BS sends noise in the silent slot, and that has a lead-in of its own.
        timing = CycleTiming(self.cycle, self.lead, 3 * self.segment, self.shortest_gap + self.lead_in, self.rate_hz)
        return cycle_schedule(timing, uplink, self._downlink(0, down, known, uplink), self.users)

    def _downlink(self, start: int, symbols: int, sync: Array, uplink: Slot) -> Slot:
        if self.traits.conventional:
            # It has the uplink's share of pilots.
            sync = pilot_rows(symbols, min(math.ceil(len(uplink.known_rows) * symbols / uplink.symbols), symbols - 1))
        return self._slot("downlink", start, symbols, sync)

    def _slot(self, kind: Literal["uplink", "downlink"], start: int, symbols: int, known: Array) -> Slot:
        data, row_bits = np.setdiff1d(np.arange(symbols), known), self.waveform.n * self.constellation.bits_per_symbol
        return Slot(kind, start, symbols * self.waveform.length, known, data, row_bits)
