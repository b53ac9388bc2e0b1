"""The block model with the paper's assumption: one pilot, and every symbol meets the pilot's own matrix."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import Paths, TapChannel
from transceiver.dsp.equaliser import MmseEqualiser
from transceiver.dsp.estimation.bounds import squared_error, strongest, truncated
from transceiver.dsp.estimation.dictionary import Estimator
from transceiver.dsp.modulation import inner_gain
from transceiver.dsp.pilots import best_root, zadoff_chu
from transceiver.dsp.precoding.precoders import Precoder
from transceiver.dsp.sequences import random_bits
from transceiver.dsp.waveform.afdm import apply_channel
from transceiver.experiments.campaign import signature
from transceiver.experiments.engines.block import AFTER_ESTIMATE, BlockFrame, Moment
from transceiver.experiments.tally import Trial
from transceiver.phy.schemes import estimator_on_grid, make_precoder
from transceiver.settings.schema import Settings
from transceiver.support.errors import InputError
from transceiver.support.plugin_files import PluginError

DOPPLER_STEP = 0.1


class Reception(NamedTuple):
    """The values that the decisions are made on, (symbols, n), the bits that were sent, and how it went."""

    values: Array
    bits: Array
    fallback: bool
    misfit: tuple[float, float] | None


class PaperFrame(BlockFrame):
    """Synchronisation is ideal, and equalisers and precoders are told the noise variance."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        link, experiment = settings.link, settings.experiment
        self._equalised = experiment.direction == "uplink" or self.plan.conventional
        self._starts = np.zeros(settings.frame.downlink_symbols)
        # A conventional UE estimates from a downlink pilot.
        self._pilot_direction = experiment.direction if self._equalised else "uplink"
        estimate = signature(settings, *AFTER_ESTIMATE, "link.modulation"), self._pilot_direction
        cuts = experiment.strongest_atoms, experiment.truncation
        self._knowledge_key = (self._channel_key, cuts) if self._perfect else estimate
        # The paper's SLP and zero forcing take no notice of the noise, so one solution serves every SNR.
        self._ridge = 0.0 if link.precoder in ("slp", "zf", "none") else self._noise_var["downlink"]
        self._precoding_key = self._knowledge_key, link.modulation, link.precoder, link.solver, self._ridge

    @cached_property
    def pilot(self) -> Array:
        """The Zadoff-Chu pilot (n,). Unless one is set, its root is the best for the channel's own delays."""
        waveform, root = self.plan.waveform, self.plan.settings.waveform.pilot_root
        return zadoff_chu(waveform.n, root or best_root(waveform, self.truth.max_delay + 1, self.truth.max_doppler))

    @cached_property
    def grid(self) -> tuple[int, float]:
        """The estimator's largest delay and Doppler: those that the channel can have."""
        return self.truth.max_delay, DOPPLER_STEP * math.ceil(self.truth.max_doppler / DOPPLER_STEP - 1e-9)

    def trial(self, moment: Moment) -> Trial:
        values, bits, fallback, misfit = self.receive(moment)
        return Trial(int(np.count_nonzero(self.plan.constellation.demodulate(values) != bits)), fallback, misfit)

    def receive(self, moment: Moment) -> Reception:
        """One frame, up to the decisions."""
        direction, channel = self.plan.settings.experiment.direction, self.channel(moment)
        sent_key = self._channel_key, self.plan.settings.link.modulation
        bits, symbols = moment.once(("bits", sent_key), lambda: self._payload(moment.frame))
        known, misfit = moment.once(("known", self._knowledge_key), lambda: self._knowledge(moment))
        if self._equalised:
            clean = moment.once(("plain", sent_key), lambda: self._through(channel, symbols))
            values, usable = self._noisy(moment, "data", direction, clean), bool(known.taps.any())
            if usable:
                values = self._receiver.equalise(known, values, self._noise_var[direction], self._starts)
            return Reception(values, bits, not usable, misfit)
        clean, fallback = moment.once(self._precoding_key, lambda: self._precoded(channel, known, symbols))
        gain = abs(inner_gain(clean, symbols)) + 1e-30 if self.plan.qam else 1.0
        return Reception(self._noisy(moment, "data", direction, clean) / gain, bits, fallback, misfit)

    def heard_pilot(self, moment: Moment, channel: TapChannel) -> Array:
        """The pilot after `channel`, with its noise, (n,)."""
        return self._noisy(moment, "pilot", self._pilot_direction, self._through(channel, self.pilot[None])[0])

    def _payload(self, frame: int) -> tuple[Array, Array]:
        plan = self.plan
        bits = random_bits(f"block/{plan.settings.run.seed}/{frame}", len(self._starts) * plan.bits_per_symbol)
        rows = bits.reshape(len(self._starts), -1)
        return rows, plan.constellation.modulate(rows)

    def _knowledge(self, moment: Moment) -> tuple[TapChannel, tuple[float, float] | None]:
        experiment, channel, n = self.plan.settings.experiment, self.channel(moment), self.plan.waveform.n
        paths: Paths = channel.paths() if self._perfect else self._estimator.estimate(self.heard_pilot(moment, channel))
        known = TapChannel.of(strongest(paths, experiment.strongest_atoms) if experiment.strongest_atoms else paths)
        if experiment.truncation is not None:
            known = truncated(known, n, experiment.truncation)
        elif self._perfect and not experiment.strongest_atoms:
            return known, None
        return known, squared_error(known, channel, np.arange(n) / n)

    def _precoded(self, channel: TapChannel, known: TapChannel, symbols: Array) -> tuple[Array, bool]:
        x, fallback = symbols, False
        if precoder := self._precoder:
            unconverged = getattr(precoder, "unconverged", 0)
            try:
                x = precoder.precode(known, symbols, self._ridge, starts=self._starts)
                fallback = getattr(precoder, "unconverged", 0) > unconverged
            except PluginError:
                raise
            except ValueError:
                fallback = True  # the estimate is zero
        return self._through(channel, x), fallback

    def _through(self, channel: TapChannel, x: Array) -> Array:
        return apply_channel(self.plan.waveform, channel, x, self._starts[: len(x)])

    @cached_property
    def _estimator(self) -> Estimator:
        try:
            return estimator_on_grid(self.plan, self.pilot, *self.grid, DOPPLER_STEP)
        except PluginError:
            raise
        except ValueError as error:
            raise InputError(f"the paper's frame cannot estimate this channel: {error}.") from None

    @cached_property
    def _precoder(self) -> Precoder | None:
        return make_precoder(self.plan)

    @cached_property
    def _receiver(self) -> MmseEqualiser:
        return MmseEqualiser(self.plan.waveform, unbiased=self.plan.qam)
