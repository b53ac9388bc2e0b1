"""A settled link's short downlinks: one kernel from each user's tracker to the solver's channel. See `fast_cycles`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import MAX_AMPLITUDE, Array
from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.kernels.jit import kernel
from transceiver.dsp.kernels.pinned import pinned
from transceiver.dsp.stacked import MAX_RIDGE, StackedChannel
from transceiver.dsp.stacker import NO_FILTER, Links, add_link, empty_links, fit_into, gather
from transceiver.dsp.tracking.recursive import RecursiveTracker
from transceiver.dsp.tracking.slot_filter import MAX_LINES, Modes, Spans, find_span
from transceiver.dsp.tracking.slot_memory import Memory, likely_error, predict
from transceiver.link.uplink import Uplink
from transceiver.metrics.records import PredictionQuality, SlotRecord
from transceiver.phy.bursts import Precoded, PrecodingProblem
from transceiver.phy.config import PhyConfig
from transceiver.phy.downlink_transmitter import row_starts, tap_room
from transceiver.phy.fallback import POOR_PREDICTION
from transceiver.phy.fast_slots import FastSlots
from transceiver.phy.uplink_receiver import GAP_STEP, stretch_of_downlink


class _DownlinkTables(NamedTuple):
    """One user's. `responses` are `Correction`'s filters, and `first` keeps the gap and the whole noise of row 0."""

    length: int
    last_row: float
    room: int
    responses: Array
    memory: Memory
    modes: Modes
    links: Links
    first: Array


@kernel
def _stack(
    tables: _DownlinkTables, of_spans: Any, row: int, gap: float, noise: float, gains: Array, is_alone: bool
) -> tuple[int, float, float, tuple[Array, Array, Array, int, int, int]] | None:
    """`UplinkReceiver.predict`, and `DownlinkTransmitter`'s channel for the user in this `row` of the stack.

    Returns the user's window shift and its prediction's error, and of the stack so far the noise and the channel. None
    leaves the slot to the stages, as when a lone user may be better left plain.
    """
    spans, memory, modes, antennas = Spans(*of_spans), tables.memory, tables.modes, len(gains)
    start = round(gap / GAP_STEP) * GAP_STEP
    index = find_span(spans, start, start + tables.length)
    if index < 0:
        return None
    if is_alone and likely_error(memory, modes, spans, index) > max(POOR_PREDICTION * modes.state[0].power, noise):
        return None
    doppler, taps, error = predict(memory, modes, spans, index)
    if not row:
        tables.first[0], tables.first[1] = gap, noise + error
    first_gap, first_noise = tables.first[0], tables.first[1]
    weight, advance = math.sqrt(first_noise / (noise + error)), (gap - first_gap) / modes.n
    times = first_gap / modes.n, (first_gap + tables.last_row) / modes.n
    for antenna in range(antennas):
        link, response, gain = row * antennas + antenna, tables.responses[antenna], weight * gains[antenna]
        add_link(tables.links, link, doppler, taps[antenna], 0, times, noise + error, response, gain, advance)
    shift = fit_into(tables.links, row * antennas, (row + 1) * antennas, tables.room)
    doppler, lines, bounds, delay, scale = gather(tables.links, (row + 1) * antennas, row + 1)
    if not MAX_AMPLITUDE**-2 < scale < math.inf:
        return None
    return shift, error, min(first_noise / scale**2, MAX_RIDGE), (doppler, lines, bounds, delay, row + 1, antennas)


class FastDownlinks:
    """For the fast solver. `trackers` has one for each user."""

    def __init__(self, config: PhyConfig, trackers: Sequence[RecursiveTracker], correction: Correction | None) -> None:
        self._config, self._trackers, self._slots = config, trackers, FastSlots(config, in_parts=True)
        self._shape = config.antennas, config.downlink.symbols, config.waveform.length
        self._equal_gains, count = np.ones(config.antennas, complex), config.users * config.antennas
        responses = [_responses(config, correction, user) for user in range(config.users)]
        links = empty_links(count, count * MAX_LINES, config.taps + max(each.shape[1] for each in responses))
        figures, first = (config.downlink.length, row_starts(config, 0.0).item(-1), tap_room(config)), np.zeros(2)
        self._tables = [
            pinned(_DownlinkTables(*figures, own, tracker.memory, tracker.wiener.modes, links, first))
            for own, tracker in zip(responses, trackers, strict=True)
        ]
        # Compile now, so that no frame waits for it. The filter has no weights for such a gap, so nothing changes.
        _stack(self._tables[0], trackers[0].wiener.spans[:], 0, -1e9, 0.0, self._equal_gains, True)

    def precode(
        self,
        entries: Sequence[SlotRecord],
        start: int,
        users: Mapping[int, Uplink],
        values: Sequence[Array],
        factors: Array | None,
    ) -> Precoded | None:
        """The slot at `start`, from the newest uplinks of these `users`. Their entries get their predictions."""
        shifts: dict[int, int] = {}
        gains, first_gap = self._equal_gains if factors is None else factors, 0.0
        for row, (user, uplink) in enumerate(users.items()):
            if not ((own := uplink.quality) and own.power):
                return None
            wiener, gap = (tracker := self._trackers[user]).wiener, uplink.gap + (start - uplink.answer)
            tables, is_alone = self._tables[user], len(users) == 1
            while not (added := _stack(tables, wiener.spans[:], row, gap, own.noise, gains, is_alone)):
                # It may only have lacked the filter's weights for this gap.
                before = wiener.spans
                wiener.prepare(*stretch_of_downlink(self._config, gap))
                if wiener.spans is before:
                    return None
            (shifts[user], error, noise, lines), first_gap = added, first_gap if row else gap
            entries[user].prediction = PredictionQuality(
                wiener.power, error, own.noise, tracker.spread, True, own.tested_error, own.tested_power
            )
        index = entries[0].slot.index
        symbols = np.array([values[each][index] for each in users]) if row else values[user][index, None]
        channel, samples = StackedChannel(*lines), np.empty(self._shape, np.complex64)
        ridge, starts = noise * self._config.traits.regularised, row_starts(self._config, first_gap)
        return self._slots.precode(PrecodingProblem(channel, symbols, ridge, starts, samples, noise), shifts)


def _responses(config: PhyConfig, correction: Correction | None, user: int) -> Array:
    """Each antenna's, with zeros at both ends up to the longest."""
    own = [correction.response(user, antenna) if correction else NO_FILTER for antenna in range(config.antennas)]
    return np.array([np.pad(each, (max(map(len, own)) - len(each)) // 2) for each in own])
