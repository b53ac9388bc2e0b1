"""A sweep on radios: one run of the link, in which the gain steps down and the schemes take turns."""

from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.sync.uplink import UplinkBurst
from transceiver.experiments.campaign import Campaign
from transceiver.experiments.frame_log import FrameLog
from transceiver.experiments.tally import Tally, Trial
from transceiver.link.base_station import BaseStation
from transceiver.link.control.bs import BsControl
from transceiver.link.control.messages import Report, Start
from transceiver.link.conventional import ConventionalReceiver
from transceiver.metrics.audit import Auditor
from transceiver.metrics.result import Result
from transceiver.phy.config import Plan
from transceiver.phy.uplink_receiver import Chain, Estimate
from transceiver.radio.base import Radio
from transceiver.runtime.bs import BsRun
from transceiver.runtime.warm_up import made_up_uplink
from transceiver.settings.schema import LinkSettings, Settings
from transceiver.support.errors import LinkError

# Frames that are not counted after a step, while the radio settles and both ends measure their SNR anew.
_SETTLE = 24
_LOOK_EVERY = 50


class _SteppedLog(FrameLog):
    """It is finished when the station says so."""

    over = False

    @property
    def finished(self) -> bool:
        return self.over or super().finished


class _SteppingStation(BaseStation):
    """At each gain the schemes alternate frame by frame, until all of them are done."""

    ledger: _SteppedLog

    def __init__(
        self, campaign: Campaign, tallies: dict[int, Tally], plan: Plan, radio: Radio, correction: Correction | None
    ) -> None:
        super().__init__(plan, radio, correction)
        self.ledger, self.auditor = _SteppedLog(plan, self._count), Auditor(plan, wanted=False)
        self._campaign, self._tallies, self._steps = campaign, tallies, gain_steps(campaign, tallies)
        links = dict.fromkeys(point.settings.link for point in campaign.points)
        self._chains = {link: _warm(Chain(Plan(replace(plan.settings, link=link)), correction)) for link in links}
        self._receivers = {
            link: ConventionalReceiver(c.plan) for link, c in self._chains.items() if c.plan.conventional
        }
        # One tracker for all schemes with one estimator, so that each has the frame just before as its history.
        self._estimating = {_estimator(link): chain for link, chain in self._chains.items()}
        self._turns: dict[int, int] = {}
        self._schemes: dict[int, LinkSettings] = {}
        self._settled_at, self._draining = 0, False
        if plan.settings.frame != campaign.points[0].settings.frame:
            raise LinkError(
                "late bursts",
                f"only {plan.settings.frame.downlink_symbols} downlink symbols fit in the lead with this solver. "
                "Set frame.downlink_symbols lower than that, or use --solver fast.",
            )

    def begin(self, ue_timestamps: bool) -> Start:
        return replace(super().begin(ue_timestamps), return_samples=bool(self._receivers))

    def step(self, frame: int) -> None:
        if self._draining and not self._turns:
            self._next_gain(frame)
        members = self._steps[0]
        index = members[frame % len(members)]
        self._schemes[frame] = link = self._campaign.points[index].settings.link
        self.chain = self._chains[link]
        if frame >= self._settled_at and self.ledger.counts(frame) and not self._draining:
            tally = self._tallies[index]
            if tally.frames + list(self._turns.values()).count(index) < tally.budget:
                self._turns[frame] = index
        super().step(frame)

    def take(self, report: Report) -> None:
        link = self._schemes.get(report.frame)
        self._schemes = {frame: later for frame, later in self._schemes.items() if frame > report.frame}
        self._conventional = self._receivers.get(link) if link else None
        self.ledger.settle(self._completed(report))

    def _estimate(self, uplink: UplinkBurst) -> Estimate:
        chain = self._estimating[_estimator(self.chain.plan.settings.link)]
        return chain.estimate(uplink.symbols, uplink.position / self.plan.oversampling)

    def _count(self, frame: int, trial: Trial) -> None:
        if (index := self._turns.pop(frame, None)) is None:
            return
        tally = self._tallies[index]
        tally.add(trial)
        if tally.frames % _LOOK_EVERY == 0 or tally.frames == tally.budget:
            self._draining |= not any(self._tallies[i].frames_left(self._campaign.precision) for i in self._steps[0])

    def _next_gain(self, frame: int) -> None:
        """No counted frame is in the air, so the gain may change."""
        for index in self._steps[0]:
            self._tallies[index].done = True
        if len(self._steps) == 1:
            self.ledger.over = True
            return
        del self._steps[0]
        gain = self._campaign.points[self._steps[0][0]].settings.radio.tx_gain
        assert gain is not None
        self.radio.set_gains(gain, self.radio.info.rx_gain)
        self._settled_at, self._draining = frame + _SETTLE, False


def gain_steps(campaign: Campaign, tallies: dict[int, Tally]) -> list[list[int]]:
    """The points of each unfinished gain, loudest first, since the link must come up before it can be followed."""
    steps: dict[float | None, list[int]] = {}
    for index, point in enumerate(campaign.points):
        steps.setdefault(point.settings.radio.tx_gain, []).append(index)
    ordered = (steps[gain] for gain in sorted(steps, key=lambda gain: -(gain or 0)))
    return [
        members
        for members in ordered
        if any(tallies[i].frames < tallies[i].budget and not tallies[i].done for i in members)
    ]


def run_radios(campaign: Campaign, tallies: dict[int, Tally], on_progress: Callable[[Result], None]) -> Result:
    """Be the BS of one run, with `afdm ue` at the other end. There must be a gain left to measure."""
    steps = gain_steps(campaign, tallies)
    settings = _for_the_ue([campaign.points[index].settings for index in steps[0]])
    frames = len(steps) * (len(steps[0]) * (settings.run.frames + _LOOK_EVERY) + 10 * _SETTLE)
    settings = replace(settings, run=replace(settings.run, frames=min(frames, 10**9)))
    # Compile every scheme, and let a plug-in fail, before anything is on the air.
    for index in steps[0]:
        _warm(Chain(Plan(campaign.points[index].settings)))
    control = BsControl.of(settings)
    return BsRun(settings, control, on_progress, partial(_SteppingStation, campaign, tallies)).run()


def _for_the_ue(schemes: list[Settings]) -> Settings:
    """The UE does the same for every precoder, but nothing for the conventional downlink."""
    return min(schemes, key=lambda settings: Plan(settings).conventional)


def _estimator(link: LinkSettings) -> tuple[str, int | None]:
    return link.estimator, link.omp_atoms


def _warm(chain: Chain) -> Chain:
    chain.precode(chain.estimate(made_up_uplink(chain.plan)), 0, chain.plan.payload("downlink", 0), 0.0, 1.0)
    return chain
