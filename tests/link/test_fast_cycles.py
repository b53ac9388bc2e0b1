"""The kernels that take a settled cycle, against the stages one by one."""

from collections import Counter
from operator import attrgetter

import numpy as np
import pytest
from helpers import settings
from msgspec.structs import astuple, replace

from transceiver.link.fast_downlinks import FastDownlinks
from transceiver.link.fast_uplinks import FastUplinks
from transceiver.metrics.records import Observer
from transceiver.runtime.simulation import Simulation, correction_for

FRAMES = 6


def run(chosen, fast, spoil=None):
    """The result, and each burst that the BS wrote. `spoil` changes what it reads."""
    link, bursts = Simulation(chosen, correction_for(chosen)), {}
    if not fast:
        link.bs.loop.station._fast = None
    radio = link.radios["bs"]
    read, write = radio.read, radio.write
    radio.write = lambda start, samples, more: (bursts.update({start: samples.copy()}), write(start, samples, more))
    if spoil:
        radio.read = lambda start, count: spoil(link.config, start, read(start, count))
    return link.run(), bursts


@pytest.fixture
def taken(monkeypatch):
    """How many slots each kind of kernel took, and how many it left."""
    counts = Counter()

    def count(owner, name):
        def counted(*arguments):
            answer = method(*arguments)
            counts[name, answer is not None] += 1
            return answer

        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, counted)

    count(FastUplinks, "hear")
    count(FastDownlinks, "precode")
    return counts


def assert_the_same(chosen, spoil=None):
    (result, bursts), (expected, expected_bursts) = (run(chosen, fast, spoil) for fast in (True, False))
    assert bursts.keys() == expected_bursts.keys()
    assert max(np.linalg.norm(bursts[at] - each) / np.linalg.norm(each) for at, each in expected_bursts.items()) < 0.02
    assert (result.slots, result.stages) == (expected.slots, expected.stages)
    assert result.uplink.errors == pytest.approx(expected.uplink.errors, abs=2)
    assert result.uplink.snr_db == pytest.approx(expected.uplink.snr_db)
    assert result.prediction.measured_error_db == pytest.approx(expected.prediction.measured_error_db, abs=0.01)
    return result


@pytest.mark.parametrize(
    "values",
    [
        {"channel__frontend": "usrp", "channel__speed": "100km/h"},
        pytest.param({"channel__frontend": "usrp", "radio__antennas": 3, "link__users": 2}, marks=pytest.mark.long),
        pytest.param(
            {
                "waveform__subcarriers": 96,
                "radio__oversampling": 3,
                "link__modulation": "8psk",
                "link__precoder": "slp",
            },
            marks=pytest.mark.long,
        ),
    ],
    ids=str,
)
def test_they_send_the_same_samples_and_take_nearly_all_slots(values, taken):
    cycles = {"frame__cycle": "1ms", "link__lead": "2ms", "channel__speed": "10km/h"}
    assert_the_same(settings(run__frames=FRAMES, **cycles | values))
    assert min(taken["hear", True], taken["precode", True]) > 0.9 * 15 * FRAMES


def test_a_slot_that_is_out_of_the_ordinary_is_left_to_the_stages(taken):
    spoilers = {(32, 3): lambda x: 0 * x, (34, 7): lambda x: 100 * x, (35, 2): lambda x: x + np.roll(x, 20)}
    spoilers[36, 9] = lambda x: x * np.float32(np.nan)

    def spoil(config, start, samples):
        return spoilers.get(divmod(start // (config.cycle * config.oversampling), 16), lambda x: x)(samples)

    fading = {"channel__profile": "eva", "channel__speed": "35km/h"}
    result = assert_the_same(settings(run__frames=FRAMES, frame__cycle="1ms", link__lead="1ms", **fading), spoil)
    assert min(taken[name, took] for name in ("hear", "precode") for took in (True, False)) > 10
    assert result.uplink.bits < FRAMES * 16 * 128


def test_the_records_have_what_the_stages_would_leave_in_them(taken):
    class Keeper(Observer):
        def on_frame(self, record):
            if record.planned:
                kept[-1].append((record.uplink.signals, [(replace(each), each.signals) for each in record.uplinks]))

    chosen, kept = settings(run__frames=2, frame__cycle="1ms", radio__antennas=2, channel__speed="50km/h"), []
    for fast in (True, False):
        kept.append([])
        link = Simulation(chosen, observers=[Keeper()])
        link.bs.loop.station._fast = link.bs.loop.station._fast if fast else None
        link.run()
    assert taken["hear", True] >= 2 * 16
    # They are read only now, after later frames have run.
    for (whole, slots), (expected_whole, expected_slots) in zip(*kept, strict=True):
        np.testing.assert_allclose(whole.decoded.values, expected_whole.decoded.values, atol=1e-3)
        for (record, signals), (expected_record, expected) in zip(slots, expected_slots, strict=True):
            for name in ("levels", "prediction"):
                assert astuple(getattr(record, name)) == pytest.approx(
                    astuple(getattr(expected_record, name)), rel=1e-3
                )
            assert astuple(signals.reception)[1:7] == pytest.approx(astuple(expected.reception)[1:7])
            assert signals.snapshots[1:4] == pytest.approx(expected.snapshots[1:4], rel=1e-3)
            for part in ("samples", "reception.symbols", "burst.symbols", "snapshots.taps"):
                np.testing.assert_allclose(*map(attrgetter(part), (signals, expected)), atol=1e-4)
            responses = ([each.at(np.arange(3.0)) for each in own.channels] for own in (signals, expected))
            np.testing.assert_allclose(*responses, atol=1e-4)
