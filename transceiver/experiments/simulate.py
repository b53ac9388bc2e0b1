"""The whole link in the caller's process, with each downlink slot's arrays handed to the caller."""

import warnings
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.modulation import soft_bits
from transceiver.experiments.downlink_truth import DownlinkTruth
from transceiver.experiments.key_use import changed_keys, is_for_radios
from transceiver.link.payload import seeded_payload
from transceiver.link.policy import Policy, make_scheme
from transceiver.metrics.records import FrameRecord, Signals
from transceiver.phy.bursts import Decoded, PrecodingProblem
from transceiver.phy.config import PhyConfig
from transceiver.phy.guard import no_fallback, plugin_failures_to
from transceiver.runtime.resolve import advice, resolve
from transceiver.runtime.simulation import Simulation, correction_for
from transceiver.settings.load import load_settings
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError, InputWarning, LinkError


def simulate(
    settings: Mapping[str, Any] | None = None, *, preset: str = "paper", config: str | PathLike[str] | None = None
) -> Iterator["SimulatedSlot"]:
    """Run an emulated link in this process, and yield each planned downlink slot, lost ones too.

    The arguments are those of `run_link`. The link runs only as slots are asked for. What the run's result would say
    in its notes or its diagnosis comes as warnings. docs/python.md describes a slot.

    Raises:
        ValueError: a setting or a plug-in is wrong. The message names it, and the fix.
        RuntimeError: the link did not come up. The message says why.

    >>> import transceiver as tr
    >>> slot = next(tr.simulate({"channel.snr": 30}))
    >>> slot.received.shape, int((slot.decided != slot.bits).sum())
    ((1, 40, 64), 0)
    """
    asked = load_settings(preset, None if config is None else Path(config), settings)
    if wrong := [
        name for name in changed_keys(asked) if is_for_radios(name) or name in ("link.user", "frontend.latency")
    ]:
        raise InputError(f"{wrong[0]} would do nothing in one process. Leave it out, or use `run_link`.")
    if asked.link.lead is None:
        raise InputError("link.lead cannot be auto in one process, where time stands still. Give a time.")
    resolved = resolve(asked)
    for message in advice(resolved):
        warnings.warn(message, InputWarning, stacklevel=2)
    return _SlotCollector(resolved).run()


@dataclass(eq=False)
class SimulatedSlot:
    """One downlink slot. Its symbols are the data symbols, without those for sync or pilots.

    Attributes:
        frame, index: the frame's number on the air, and the slot's among its downlinks.
        lost: for each user, whether it did not receive the slot, (users,).
        fallback: whether the slot was not precoded as the settings ask.
        bits: those sent, (users, symbols, bits per symbol).
        decided: the hard decisions, shaped like `bits`. None if every user lost the slot, and zeros for one that did.
        received: the values before those, (users, symbols, n). None, or NaN, where it was lost.
        transmitted: the BS's whole burst before its pulse shaping, (antennas, samples). None if it sent none.
    """

    frame: int
    index: int
    lost: Array
    fallback: bool
    bits: Array
    decided: Array | None
    received: Array | None
    transmitted: Array | None
    _noise_vars: list[float] = field(repr=False)
    _predicted: dict[int, Array] = field(repr=False)
    _config: PhyConfig = field(repr=False)
    _truth: DownlinkTruth = field(repr=False)
    source = "emulated"

    def __repr__(self) -> str:
        return f"SimulatedSlot(frame={self.frame}, index={self.index}, lost={self.lost.tolist()})"

    @cached_property
    def llr(self) -> Array | None:
        """Soft bits, as ln P(0)/P(1) and shaped like `bits`. Their noise is the error power that was measured."""
        if self.received is None:
            return None
        pairs = zip(self.received, self._noise_vars, strict=True)
        return np.nan_to_num([soft_bits(self._config.constellation, values, noise) for values, noise in pairs])

    @property
    def true_channel(self) -> Array:
        """Its taps at the middle of each symbol, (users, antennas, symbols, prefix + 1). Their mean power is 1."""
        return np.array([true for true, _ in self._channels])

    @property
    def predicted_channel(self) -> Array | None:
        """What the slot was precoded for, on the same taps. None if it was not, and NaN for a user left out."""
        each = [np.full_like(true, np.nan) if predicted is None else predicted for true, predicted in self._channels]
        return np.array(each) if self._predicted else None

    @cached_property
    def _channels(self) -> list[tuple[Array, Array | None]]:
        slot = self._config.schedule.of_kind("downlink")[self.index]
        return [self._truth.of(self.frame, slot, user, self._predicted.get(user)) for user in range(len(self.bits))]


class _SlotCollector(Policy):
    """Keeps what each end had of a frame until all users' records of it are closed."""

    tolerant = True

    def __init__(self, settings: Settings) -> None:
        config, correction = phy_config(settings), correction_for(settings)
        super().__init__(make_scheme(config, correction))
        self._config, self._payload = config, seeded_payload(settings.run.seed, settings.link.fec)
        self._link = Simulation(settings, correction, self, as_served=True, payload=self._payload)
        self._truth, self._ready = DownlinkTruth(config, self._link.air, correction), deque[SimulatedSlot]()
        self._sent: dict[int, list[list[Signals]]] = defaultdict(list)
        self._decoded: dict[int, dict[int, Decoded | None]] = defaultdict(dict)
        self._closed: dict[int, dict[int, FrameRecord]] = defaultdict(dict)
        for ue in self._link.ues:
            ue.on_record = self._take_from_ue

    def run(self) -> Iterator[SimulatedSlot]:
        link = self._link
        while self._step() and not link.failure():
            while self._ready:
                yield self._ready.popleft()
        yield from self._ready
        result = link.result(link.failure())
        if result.diagnosis and not link.bs.loop.finished:
            raise LinkError(result.diagnosis.stage, f"{result.diagnosis.stage}: {result.diagnosis.message}")
        for message in [*result.notes, *([result.diagnosis.message] if result.diagnosis else [])]:
            warnings.warn(message, InputWarning, stacklevel=2)

    def on_frame(self, record: FrameRecord) -> None:
        if record.planned:
            self._sent[record.frame].append([each.signals for each in record.downlinks])

    def on_closed(self, record: FrameRecord) -> None:
        if not record.planned:
            return
        frame, closed = record.frame, self._closed[record.frame]
        closed[record.user] = record
        # A conventional downlink is decoded at the BS, as its report comes.
        self._decoded[frame][record.user] = record.downlink.signals.decoded or self._decoded[frame].get(record.user)
        if len(closed) == self._config.users:
            records = [closed[user] for user in range(len(closed))]
            self._ready += self._slots_of(records, self._sent.pop(frame), self._decoded.pop(frame))
            del self._closed[frame]

    def _step(self) -> bool:
        with plugin_failures_to(no_fallback):
            if records := self._link.bs.loop.step():
                self._link.step_ue()
        return bool(records)

    def _take_from_ue(self, record: FrameRecord) -> None:
        if record.frame in self._sent:
            self._decoded[record.frame][record.user] = record.downlink.signals.decoded

    def _slots_of(
        self, records: list[FrameRecord], sent: list[list[Signals]], decoded: dict[int, Decoded | None]
    ) -> Iterator[SimulatedSlot]:
        """`sent` has each user's signals of each slot."""
        config, count = self._config, len(records[0].downlinks)
        bits = _by_slot([self._payload.bits(each.frame, each.downlink.slot) for each in records], count)
        blank = Decoded(
            np.zeros((bits.shape[0] * bits.shape[2], config.waveform.n)), 0 * bits[:, 0], 1.0, lost=(*range(count),)
        )
        heard = [own if (own := decoded.get(each.user)) and each.downlink.sent else blank for each in records]
        values, decided = (_by_slot([getattr(each, name) for each in heard], count) for name in ("values", "bits"))
        noise_vars = [max(each.error_power, 1e-9) for each in heard]
        for index, signals in enumerate(zip(*sent, strict=True)):
            lost = np.array([index in each.lost for each in heard])
            served = [user for user, own in enumerate(signals) if own.transmitted is not None]
            burst = signals[served[0]] if served else Signals()
            yield SimulatedSlot(
                records[0].frame,
                index,
                lost,
                any(each.downlinks[index].fallback for each in records),
                bits[index],
                None if lost.all() else decided[index],
                None if lost.all() else np.where(lost[:, None, None], np.nan, values[index]),
                burst.transmitted,
                noise_vars,
                dict(zip(served, _taps_of(config, burst.problem), strict=True)) if burst.problem else {},
                config,
                self._truth,
            )


def _by_slot(users: list[Array], slots: int) -> Array:
    """Each user's rows of a frame, as (slots, users, symbols, values in each)."""
    return np.stack([rows.reshape(slots, -1, rows.shape[-1]) for rows in users], axis=1)


def _taps_of(config: PhyConfig, problem: PrecodingProblem) -> Array:
    """At the middle of each data symbol, (users, antennas, symbols, prefix + 1)."""
    times = problem.starts[config.downlink.data_rows] / config.waveform.n + 0.5
    return np.array(
        [[link.window(0, config.waveform.prefix + 1).at(times) for link in row] for row in problem.channel.links()]
    )
