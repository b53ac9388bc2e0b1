"""The block model of the link's own frame: the BS's chain on a channel that moves, without the radios."""

from functools import cached_property

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.estimation.bounds import squared_error
from transceiver.dsp.sync.downlink import DownlinkSync
from transceiver.dsp.tracking.tracker import Prediction
from transceiver.experiments.campaign import signature
from transceiver.experiments.engines.block import AFTER_ESTIMATE, BlockFrame, Moment
from transceiver.experiments.tally import Trial
from transceiver.phy.uplink_receiver import Chain, Estimate
from transceiver.settings.schema import Settings

_Heard = tuple[Array, Estimate, tuple[float, float] | None]


class LinkFrame(BlockFrame):
    """Timing is ideal. The UE finds its frequency, phase and gain from the noisy sync symbols."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        plan = self.plan
        self._estimate_key = signature(settings, *AFTER_ESTIMATE)
        self._gap = plan.downlink_start - plan.uplink_start
        self._chain = Chain(plan)

    def trial(self, moment: Moment) -> Trial:
        plan, chain = self.plan, self._chain
        direction = plan.settings.experiment.direction
        bits, fallback = plan.payload(direction, moment.frame), False
        if direction == "downlink" and plan.conventional:
            decided, misfit = self._conventional(moment, bits)
        else:
            symbols, estimate, misfit = moment.once(self._estimate_key, lambda: self._uplink(moment))
            if direction == "uplink":
                decided = chain.equalise(estimate, symbols)[0]
            else:
                decided, fallback = self._downlink(moment, estimate, bits)
        return Trial(int(np.count_nonzero(decided != bits)), fallback, misfit)

    def _uplink(self, moment: Moment) -> _Heard:
        samples, time = self.plan.uplink_samples(moment.frame), moment.frame * self.plan.length
        return self._hear(moment, self._chain, "uplink", self.channel(moment), samples, time)

    def _conventional(self, moment: Moment, bits: Array) -> tuple[Array, tuple[float, float] | None]:
        channel = self.channel(moment).advanced(self._gap / self.plan.waveform.n)
        samples = self.plan.waveform.modulate(self.plan.downlink_values(moment.frame, bits))
        symbols, estimate, misfit = self._hear(moment, self._mirror, "downlink", channel, samples, None)
        return self._mirror.equalise(estimate, symbols)[0], misfit

    def _hear(
        self, moment: Moment, chain: Chain, direction: str, channel: TapChannel, samples: Array, time: float | None
    ) -> _Heard:
        """A burst with pilots, and what `chain` makes of them."""
        waveform = self.plan.waveform
        sent = samples.reshape(-1, waveform.length)
        symbols = self._noisy(
            moment,
            direction,
            direction,
            channel.convolve(sent, waveform.length * np.arange(len(sent)) - waveform.prefix, waveform.n),
        )
        if self._perfect:
            return symbols, Estimate(Prediction(channel, 1.0, 0.0, 0.0, "paths"), self._noise_var[direction]), None
        estimate = chain.estimate(symbols.astype(np.complex64), time)
        times = np.linspace(0, sent.size / waveform.n, 16)
        return symbols, estimate, squared_error(estimate.prediction.channel, channel, times)

    def _downlink(self, moment: Moment, estimate: Estimate, bits: Array) -> tuple[Array, bool]:
        plan, channel, waveform = self.plan, self.channel(moment), self.plan.waveform
        ratio = self._noise_var["downlink"] / self._noise_var["uplink"]
        burst = self._chain.precode(estimate, moment.frame, bits, self._gap, ratio)
        # The UE's timing follows the precoder's window or, without one, the strongest path.
        if burst.problem:
            first = channel.first + burst.moved
        else:
            first = -int(channel.profile(np.array([self._gap / waveform.n])).argmax())
        sent = burst.samples.reshape(-1, waveform.length)
        starts = self._gap - waveform.prefix + waveform.length * np.arange(len(sent))
        clean = channel._replace(first=first).convolve(sent, starts, waveform.n)
        heard = self._noisy(moment, "downlink", "downlink", clean)
        values = self._sync.receive_aligned(heard, plan.sync_symbols(moment.frame))
        return plan.constellation.demodulate(values), burst.fallback

    @cached_property
    def _sync(self) -> DownlinkSync:
        plan = self.plan
        return DownlinkSync(plan.waveform, plan.sync_rows, plan.downlink_rows, 0, plan.doppler_reach)

    @cached_property
    def _mirror(self) -> Chain:
        return Chain(self.plan.mirrored())
