"""Finds the paths of `path_model`: one at a time, from the peak of the residual's delay-Doppler periodogram."""

import math
from typing import Any, NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.kernels.jit import inner_kernel
from transceiver.dsp.kernels.simd import LANES, divide, join, lane, lane_array, load, maximum, pack_columns, store
from transceiver.dsp.tracking.path_model import (
    DELAY,
    DEVIATION_COVARIANCE,
    DOPPLER,
    IM,
    MAX_PATHS,
    RE,
    TAPS,
    Observed,
    State,
    refine,
    residual_energy,
    tap_pulse,
)

FEW_PATHS = 6
"""More unresolved paths than this are a fading cluster."""
STRONG = 0.01
"""A path with this share of the power is a strong one."""
# Refinement steps after each new path, and at the end.
_COARSE_STEPS, _FINE_STEPS = 5, 12
# Until all paths are found, a step must promise this share of the misfit that noise does not explain.
_ROUGH = 0.01
# A path with less than this share of the power is kept only if the others cannot do without it.
_WEAK = 0.03


class Search(NamedTuple):
    """The periodogram's grid and buffers.

    Attributes:
        dopplers: its Dopplers, which fill the lanes in groups.
        groups: the groups to search.
        steering: the conjugate of each Doppler's phasor at each pilot, in lanes.
        ramps: the same at each sample of a pilot. Only fast paths need it.
        pulse: on the six taps around a delay that lies between two.
        spectra: room for the snapshots' transform in all groups.
        work: room for one group.
    """

    dopplers: Array
    groups: Array
    steering: Array
    ramps: Array
    pulse: Array
    spectra: Array
    work: Array

    @classmethod
    def of(cls, times: Array, max_doppler: float, max_width: int, n: int) -> "Search":
        """With `n`, the samples in a pilot, it is for fast paths."""
        steps = int(np.ceil(max_doppler * 2.5 * np.ptp(times)))
        dopplers = np.linspace(-max_doppler, max_doppler, 2 * steps + 1)
        steering = pack_columns(np.exp(-2j * np.pi * np.outer(times, dopplers)), np.float32)
        within = (np.arange(n) - (n - 1) / 2) / n if n else np.zeros(1)
        ramps = pack_columns(np.exp(-2j * np.pi * np.outer(within, dopplers)), np.float32)
        pulses, groups, width = np.zeros((2, 6), complex), len(steering) // len(times), max(max_width, n)
        tap_pulse(2.5, 6, *pulses)
        spectra, work = lane_array(groups * width, np.float32), lane_array(2 * width + MAX_PATHS, np.float32)
        return cls(dopplers, np.arange(groups), steering, ramps, pulses[0].real.copy(), spectra, work)


@inner_kernel
def _is_resolved(paths: Array, span: float) -> bool:
    """Whether all paths are separate in delay or Doppler, for pilots over the time `span`."""
    for i in range(len(paths)):
        for j in range(i):
            # Among a few paths, Doppler can resolve two of one delay. Among many, they are a fast-fading cluster.
            by_doppler = len(paths) <= FEW_PATHS and abs(paths[i, DOPPLER] - paths[j, DOPPLER]) * span > 2
            if abs(paths[i, DELAY] - paths[j, DELAY]) < 0.6 and not by_doppler:
                return False
    return len(paths) < MAX_PATHS


@inner_kernel
def _transform(rows: Array, steering: Array, group: int, out: Array, first: int) -> None:
    """Each row's correlation with one group of Dopplers, into `out` from its row `first` on."""
    pilots = rows.shape[1]
    for row in range(len(rows)):
        by_real = by_imag = load(steering, 0) * 0.0
        for k in range(pilots):
            phasors = load(steering, group * pilots + k)
            by_real, by_imag = by_real + phasors * rows[row, k].real, by_imag + phasors * rows[row, k].imag
        store(out, first + row, join(by_real.real - by_imag.imag, by_real.imag + by_imag.real))


@inner_kernel
def _matched_taps(work: Array, ramps: Array, group: int, copies: Array) -> None:
    """Turn the first rows of `work` from samples into taps."""
    width = copies.shape[1]
    spare = len(work) - width
    for m in range(width):
        store(work, spare + m, load(work, m) * load(ramps, group * width + m))
    for tap in range(len(copies)):
        total = load(work, 0) * 0.0
        for m in range(width):
            total += load(work, spare + m) * copies[tap, m].conjugate()
        store(work, tap, total)


@inner_kernel
def _at_half_tap(rows: Array, taps: int, half: int, pulse: Array) -> tuple[Any, float]:
    """The first `taps` rows, matched to a pulse at the delay `half` / 2, and that pulse's energy on them."""
    if half % 2 == 0:
        return load(rows, half // 2), 1.0
    total, norm = load(rows, 0) * 0.0, 0.0
    for tap in range(max(0, half // 2 - 2), min(taps, half // 2 + 4)):
        weight = pulse[tap - half // 2 + 2]
        total, norm = total + load(rows, tap) * weight, norm + weight * weight
    return total, norm


@inner_kernel
def _peak(count: int, width: int, copies: Array, state: State, search: Search, path: Array) -> float:
    """Set `path` to the one that would explain most after `count` others, on a grid of half taps. Return how much."""
    dopplers, groups, steering, ramps, pulse, spectra, work = search
    pilots, taps, best = state.phasors.shape[1], len(copies) if len(copies) else width, 0.0
    for group in groups:
        _transform(state.phasors[:count], steering, group, work, width)
        for tap in range(width):
            residual = load(spectra, group * width + tap)
            for i in range(count):
                residual -= load(work, width + i) * state.by_tap[TAPS, i, tap]
            store(work, tap, residual)
        # At a Doppler that a path has already, that path's deviations explain most of a new one.
        free = load(work, 0).real * 0.0 + pilots
        for i in range(count):
            for j in range(count):
                weight = state.by_pair[DEVIATION_COVARIANCE, i, j]
                free -= (load(work, width + i) * weight * load(work, width + j).conjugate()).real
        inverse = divide(1.0, maximum(free, 1e-4 * pilots))
        if len(copies):
            _matched_taps(work, ramps, group, copies)
        most = free * 0.0
        for half in range(2 * taps - 1):
            total, norm = _at_half_tap(work, taps, half, pulse)
            most = maximum((total * total.conjugate()).real * (1 / norm), most)
        explained, winner = most * inverse, -1
        for j in range(min(LANES, len(dopplers) - group * LANES)):
            if lane(explained, j) > best:
                winner, best = j, lane(explained, j)
        highest = 0.0
        for half in range(2 * taps - 1 if winner >= 0 else 0):
            total, norm = _at_half_tap(work, taps, half, pulse)
            real, imag = lane(total.real, winner), lane(total.imag, winner)
            if (real * real + imag * imag) / norm > highest:
                highest, scale = (real * real + imag * imag) / norm, lane(inverse, winner) / norm
                path[RE], path[IM] = real * scale, imag * scale
                path[DELAY], path[DOPPLER] = half / 2, dopplers[group * LANES + winner]
    return best


@inner_kernel
def strong_paths(paths: Array, span: float, out: Array) -> int:
    """Copy the strong paths. Returns their count, or 0 if they are not resolved."""
    total, count = 0.0, 0
    for i in range(len(paths)):
        total += paths[i, RE] ** 2 + paths[i, IM] ** 2
    for i in range(len(paths)):
        for a in range(4):
            out[count, a] = paths[i, a]
        count += paths[i, RE] ** 2 + paths[i, IM] ** 2 > STRONG * total
    return count if _is_resolved(out[:count], span) else 0


@inner_kernel
def _without_weakest(paths: Array, least: float, out: Array) -> bool:
    """Copy all paths but the weakest, if its power is under `least`."""
    weakest = -1
    for i in range(len(paths)):
        if paths[i, RE] ** 2 + paths[i, IM] ** 2 < least:
            weakest, least = i, paths[i, RE] ** 2 + paths[i, IM] ** 2
    for i in range(len(paths) - 1):
        for a in range(4):
            out[i, a] = paths[i + (i >= weakest), a]
    return weakest >= 0


@inner_kernel
def _grow(
    observed: Observed,
    room: Array,
    count: int,
    mismatch: float,
    threshold: float,
    hasty: bool,
    state: State,
    search: Search,
) -> tuple[int, float, bool]:
    paths, fewer, width, span = room[0], room[1], len(observed.snapshots), observed.times[-1] - observed.times[0]
    # Computed, because numba compiles a callee anew for each literal that it is given.
    none = count - count
    coarse, fine, exact = none + _COARSE_STEPS, none + _FINE_STEPS, none * 0.0
    for group in search.groups:
        _transform(observed.snapshots, search.steering, group, search.spectra, group * width)
    while len(search.groups):
        if count:
            misfit = refine(observed, paths[:count], mismatch, coarse, exact + _ROUGH, state)
            if hasty and not _is_resolved(paths[:count], span) and strong_paths(paths[:count], span, fewer):
                return count, misfit, False
        if count == MAX_PATHS:
            break
        if _peak(count, width, observed.copies, state, search, paths[count]) < threshold and count:
            break
        count += 1
    misfit = refine(observed, paths[:count], mismatch, fine, exact, state)
    # An early guess that fell between two paths leaves a spurious one behind.
    weak = _WEAK * observed.energy / len(observed.times) if len(search.groups) else 0.0
    while count > 1 and _without_weakest(paths[:count], weak, fewer):
        without = refine(observed, fewer[: count - 1], mismatch, coarse, exact, state)
        if not without < misfit + threshold:
            return count, refine(observed, paths[:count], mismatch, none, exact, state), True
        count, misfit = count - 1, without
        for i in range(count):
            for a in range(4):
                paths[i, a] = fewer[i, a]
    return count, misfit, True


@inner_kernel
def find_paths(
    observed: tuple[Any, ...],
    room: Array,
    count: int,
    mismatch: float,
    hasty: bool,
    state: tuple[Any, ...],
    search: tuple[Any, ...],
) -> tuple[int, float, float, float, bool, bool]:
    """Add paths to the first `count` in the first plane of `room` (2, MAX_PATHS, 4), while one explains enough.

    With no group to search, they are only refined. A `hasty` search stops as soon as only weak paths are unresolved.
    Returns their count, and the last five fields of a `PathFit`. The tuples are an `Observed`, a `State` and a
    `Search` without their names, which would triple the cost of the call.
    """
    seen, model, grid = Observed(*observed), State(*state), Search(*search)
    # Noise alone exceeds the first term about once in twenty frames. The second is 45 dB below the channel.
    threshold = max(math.log(len(grid.dopplers) * len(seen.snapshots)) + 3, 3e-5 * seen.energy)
    count, misfit, finished = _grow(seen, room, count, mismatch, threshold, hasty, model, grid)
    residual = residual_energy(misfit, count, len(seen.snapshots), model)
    return count, misfit, residual, threshold, _is_resolved(room[0, :count], seen.times[-1] - seen.times[0]), finished
