"""The conventional downlink's receiver, run at the BS on the samples that the UE returns.

The UE has no estimator or equaliser. This is what one would do there: the uplink's own receiver.
"""

from transceiver.dsp.sync.uplink import UplinkSync
from transceiver.link.stream_reader import noise_before, returned_baseband
from transceiver.metrics.records import ReturnedSamples, SlotRecord
from transceiver.phy.config import PhyConfig
from transceiver.phy.uplink_receiver import UplinkReceiver


class ConventionalReceiver:
    """Finds the burst, estimates the channel from its pilots, and equalises by MMSE."""

    def __init__(self, config: PhyConfig) -> None:
        self._config, slot = config, config.downlink
        self._sync = UplinkSync(config.waveform, config.pilot, slot.known_rows, slot.symbols, config.taps)
        self._receiver = UplinkReceiver(config, slot)

    def receive(self, record: SlotRecord, returned: ReturnedSamples) -> None:
        """Note whether the burst is found, and what it decodes to."""
        baseband, position, receiver = returned_baseband(self._config, returned), returned.position, self._receiver
        burst = baseband and self._sync.measure(baseband, position, noise_before(self._config, baseband, position))
        record.found = burst is not None
        if burst:
            state = receiver.track(receiver.estimate(burst.symbols), None)
            record.signals.decoded = receiver.equalise(state, burst.symbols)
