"""The conventional downlink's receiver, run at the BS on the samples that the UE returns.

The UE has no estimator or equaliser. This is what one would do there: the uplink's own receiver.
"""

from transceiver.dsp.sync.uplink import UplinkSync
from transceiver.link.control.messages import Burst, Sounding
from transceiver.link.payload import score
from transceiver.link.receiver import noise_before, returned_baseband
from transceiver.phy.config import Plan
from transceiver.phy.uplink_receiver import Chain


class ConventionalReceiver:
    """Finds the burst, estimates the channel from its pilots, and equalises by MMSE."""

    def __init__(self, plan: Plan) -> None:
        self._plan, mirror = plan, plan.mirrored()
        self._chain = Chain(mirror)
        self._sync = UplinkSync(
            plan.waveform, mirror.pilot, mirror.pilot_rows, mirror.settings.frame.uplink_symbols, plan.taps
        )

    def receive(self, frame: int, sounding: Sounding) -> Burst | None:
        """The frame's counts, or None if its burst is not found."""
        plan = self._plan
        if (baseband := returned_baseband(plan, sounding)) is None:
            return None
        burst = self._sync.measure(baseband, sounding.position, noise_before(plan, baseband, sounding.position))
        if burst is None:
            return None
        bits, error_power = self._chain.equalise(self._chain.estimate(burst.symbols), burst.symbols)
        return score(bits, plan.payload("downlink", frame), error_power)
