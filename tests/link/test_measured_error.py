"""The prediction error that a whole link reports, against a twin of its air that has no noise."""

import numpy as np
import pytest
from helpers import settings

from transceiver.dsp.frontend.baseband import Baseband
from transceiver.emulator.air import Air
from transceiver.link.transmitter import Transmitter
from transceiver.runtime.simulation import InProcessRadio, Simulation, correction_for

# The probe's first and last samples lack their neighbours' echoes.
EDGE = 32


class TrueError:
    """In the time of each downlink slot, the twin's UE sends a probe, and its BS cuts that out as it does an uplink.

    The probe is white, so what the prediction gets wrong of it is the error of the taps.
    """

    def __init__(self, chosen):
        self.link = link = Simulation(chosen, correction_for(chosen))
        twin = Air(chosen, link.air.tuning)
        twin.noise["bs"] = 0.0
        self._bs, self._ue = (
            InProcessRadio(twin, "bs", False),
            Transmitter(link.config, InProcessRadio(twin, "ue", False)),
        )
        self._rng, self.counted = np.random.default_rng(0), []
        tracker, send = link.bs.loop.policy.schemes[0].users[0].receiver.tracker, link.bs.sender.send

        def send_and_probe(frame, slot, *burst):
            if frame in link.bs.loop.planned:
                self.counted.append(self._probe(frame, slot, tracker))
            return send(frame, slot, *burst)

        link.bs.sender.send = send_and_probe

    @property
    def error_db(self):
        error, power = np.sum(self.counted, axis=0)
        return 10 * np.log10(error / power)

    def _probe(self, frame, slot, tracker):
        """The energy of the error, less one phase, and that of the truth."""
        config, clock = self.link.config, self.link.ue._clock
        probe, timing = np.exp(2j * np.pi * self._rng.uniform(size=slot.length)), clock.of(frame)
        self._ue.send(probe, clock.position(timing, slot.start), timing.frequency, timing.stretch, timing.phase)
        origin, margin = config.radio_count(frame, slot.start), 4 * EDGE * config.oversampling
        samples = self._bs.read(origin - margin, slot.length * config.oversampling + 2 * margin)
        baseband = Baseband(samples, origin - margin, config.oversampling, config.centre)
        true = baseband.rows(origin, [self.link.bs._timings[0].window["start"][0]], slot.length)[0, EDGE:-EDGE]
        uplink = config.schedule.slots[: config.schedule.slots.index(slot)]
        gap = slot.start - max(each.start for each in uplink if each.kind == "uplink") - config.waveform.prefix
        newest = tracker.memory.waiting[tracker._newest_waiting]
        (channel,), _ = tracker.wiener.channels(int(newest["start"]), int(newest["stop"]))
        predicted = channel.convolve(probe, gap, config.waveform.n)[EDGE:-EDGE]
        predicted *= np.exp(1j * np.angle(np.vdot(predicted, true)))
        return np.sum(abs(predicted - true) ** 2), np.sum(abs(true) ** 2)


@pytest.mark.long
def test_the_links_measured_prediction_error_is_within_2_db_of_the_truth():
    channel = {"channel__profile": "eva", "channel__speed": "30km/h", "channel__frontend": "usrp"}
    truth = TrueError(settings(frame__cycle="1ms", link__lead="1ms", run__frames=24, **channel))
    result = truth.link.run()
    assert len(truth.counted) == result.slots.planned
    assert result.prediction.measured_error_db == pytest.approx(truth.error_db, abs=2)
