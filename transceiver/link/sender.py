"""The BS's last stage: puts beacons and downlink bursts on the air, each at its time."""

from collections.abc import Iterable

import numpy as np

from transceiver.dsp.frontend.reciprocity import Correction
from transceiver.dsp.sync.beacon import Beacon
from transceiver.link.transmitter import Transmitter
from transceiver.phy.bursts import Precoded
from transceiver.phy.config import PhyConfig
from transceiver.phy.schedule import Slot
from transceiver.radio.base import Event, Late, Radio


class Sender:
    """This one has no radio: it is never late, and its bursts go nowhere."""

    sends_parts = True
    """See `RadioInfo`."""

    def too_late(self, frame: int) -> bool:
        """Whether the frame's last downlink can no longer be sent."""
        return False

    def send(self, frame: int, slot: Slot, burst: Precoded, delay: int) -> bool:
        """False if it is too late. The burst starts `delay` AFDM samples after its slot does.

        One with `more` is sent again each time that it has grown, unless it has been too late.
        """
        return True

    def send_beacon(self, frame: int) -> None:
        """Send it, unless it has been sent or its time is past."""

    def end_frame(self) -> list[tuple[int, int]]:
        """The frame and index of each downlink that the radio has found to be late since the last call."""
        return []


class RadioSender(Sender):
    """Frame f begins at the transmit count f · frame_samples."""

    def __init__(self, config: PhyConfig, radio: Radio, correction: Correction | None) -> None:
        self._config, self._radio, self.sends_parts = config, radio, radio.info.sends_parts
        self.transmitter = Transmitter(config, radio, config.antennas, correction)
        self._beacon, self._beacon_sent = Beacon(config.segment, 0), -1

    def begin(self) -> int:
        """Send the first beacon that is still in time, and return its frame."""
        self.send_beacon(frame := max(self._radio.earliest(), 0) // self._config.frame_samples + 1)
        return frame

    def too_late(self, frame: int) -> bool:
        return self._radio.earliest() > self._config.radio_count(frame, self._config.schedule.slots[-1].start)

    def send(self, frame: int, slot: Slot, burst: Precoded, delay: int) -> bool:
        position = self._config.radio_count(frame, slot.start + delay)
        return self.transmitter.send(burst.samples, position, self._config.centre, more=bool(burst.more)) is not None

    def send_beacon(self, frame: int) -> None:
        if frame > self._beacon_sent:
            self._beacon_sent, position = frame, self._config.radio_count(frame, self._config.schedule.beacon_start)
            # The antennas take turns, so that no one's fade hides the BS and the UE measures their mean power.
            samples = np.zeros((self._config.antennas, self._config.schedule.beacon_length), np.complex64)
            samples[frame % len(samples)] = self._beacon.samples(frame)
            self.transmitter.send(samples, position, self._config.centre)

    def end_frame(self) -> list[tuple[int, int]]:
        self.transmitter.meter()
        return late_downlinks(self._config, self._radio.events())


def late_downlinks(config: PhyConfig, events: Iterable[Event]) -> list[tuple[int, int]]:
    """The frame and index of each downlink, but of no beacon, that the BS's radio reports as late."""
    schedule, late = config.schedule, []
    for event in (event for event in events if isinstance(event, Late)):
        # A burst begins a little before its place.
        frame, start = divmod(event.start // config.oversampling + config.edge, schedule.length)
        late += [(frame, slot.index) for slot in schedule.of_kind("downlink") if slot.start <= start][-1:]
    return late
