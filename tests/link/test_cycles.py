"""Millisecond TDD cycles: the schedule, the time base, and the link on fading channels."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import afdm, inline, settings
from hypothesis import assume, given
from hypothesis import strategies as st

from transceiver.experiments.engines.block import SharedWork, run_block
from transceiver.experiments.engines.block_link import LinkModel
from transceiver.metrics.records import Observer
from transceiver.runtime.resolve import derived, resolve
from transceiver.runtime.simulation import Simulation, correction_for
from transceiver.settings.load import load_settings
from transceiver.settings.phy_config import phy_config
from transceiver.support.errors import InputError

CYCLE = {"frame__cycle": "1ms", "link__lead": "1ms"}
EVA = {**CYCLE, "channel__profile": "eva", "channel__speed": "30km/h"}


def on_usrp(**values):
    chosen = settings(channel__frontend="usrp", **values)
    return Simulation(chosen, correction_for(chosen))


@given(st.floats(0.5e-3, 20e-3), st.floats(0, 30e-3), st.sampled_from([32, 64, 256]))
def test_no_two_slots_overlap_and_each_downlink_has_the_newest_uplink_that_the_lead_allows(cycle, lead, n):
    try:
        config = phy_config(settings(frame__cycle=cycle, link__lead=lead, waveform__subcarriers=n))
    except InputError:
        assume(False)
    schedule = config.schedule
    bursts = [(slot.start % schedule.length, slot.length) for slot in schedule.slots]
    on_air = sorted([(0, schedule.beacon_length), *bursts, (schedule.length, 0)])
    assert all(start + length + config.edge <= later for (start, length), (later, _) in pairwise(on_air))
    ends, newest = [slot.start + slot.length for slot in schedule.of_kind("uplink")], None
    for slot in schedule.slots:
        if slot.kind == "uplink":
            newest = slot.start + slot.length
        else:
            assert newest == max(end for end in ends if end + config.lead <= slot.start)
    assert config.least_lead_s >= lead - 1 / config.rate_hz
    assert all(slot.bits for slot in schedule.slots)


def test_downlink_data_has_over_half_of_the_air_time():
    figures = derived(settings(**CYCLE))
    assert figures["downlink_data_symbols"] * figures["symbol_s"] / figures["frame_s"] == pytest.approx(15 * 7 / 192)
    assert figures["uplink_data_symbols"] == 16


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ({"frontend.timestamps": False}, "no timestamps"),
        ({"frame.guard": "8ms"}, "frame.guard"),
        ({"frame.downlink_symbols": 6}, "frame.downlink_symbols"),
        ({"frame.pilots": 3}, "frame.pilots"),
        ({"link.history": False}, "link.history"),
        ({"waveform.spacing": "3kHz", "channel.speed": 0}, "frame.cycle must be at least 2.5ms"),
    ],
)
def test_what_a_cycle_cannot_use_is_refused(values, names):
    with pytest.raises(InputError, match=names):
        resolve(load_settings(values={"frame.cycle": "1ms", **values}))


def test_with_a_cycle_a_link_keeps_one_channel_running():
    assert [settings(**values).channel.redraw for values in ({}, CYCLE, {**CYCLE, "channel__redraw": 9})] == [1, 0, 9]


@pytest.mark.parametrize(("lead_ms", "antennas"), [(1, 2), pytest.param(4, 1, marks=pytest.mark.long)])
def test_no_downlink_sample_depends_on_an_uplink_sample_younger_than_the_lead(lead_ms, antennas):
    """Two runs differ only in what the BS receives from one moment on."""

    def sent(from_count):
        array = {"radio__antennas": antennas, "radio__calibration": "off"}
        link, bursts = inline(**{**EVA, **array, "link__lead": f"{lead_ms}ms"}), {}
        radio = link.radios["bs"]
        read, write = radio.read, radio.write
        radio.read = lambda start, count: (
            read(start, count) * np.where(start + np.arange(count) < from_count, 1, 1j).astype(np.complex64)
        )
        radio.write = lambda start, samples, more: (bursts.update({start: samples.copy()}), write(start, samples, more))
        while link.bs.loop.frame < 16:
            link.bs.loop.step()
            link.step_ue()
        return link.config, bursts

    config, usual = sent(np.inf)
    slot = config.schedule.of_kind("uplink")[6]
    moment = config.radio_count(14, slot.start + slot.length - 20)
    changed = sent(moment)[1]
    first = min(start for start in usual if not np.array_equal(usual[start], changed.get(start)))
    assert lead_ms <= (first - moment) / 3840 < lead_ms + 0.1


def test_eva_at_30_km_h_works_with_both_directions_in_every_cycle():
    result = on_usrp(run__frames=24, **EVA).run()
    slots = result.slots
    assert (slots.planned, slots.late, result.frames.lost, result.diagnosis) == (24 * 15, 0, 0, None)
    assert slots.delivered == slots.planned - slots.lost >= 0.99 * slots.planned
    assert result.downlink.bits == slots.delivered * 7 * 128
    assert result.uplink.bits >= 0.99 * 24 * 16 * 128
    assert result.downlink.ber < 1.8e-2
    assert result.uplink.ber < 8e-3
    assert result.timing.lead_s == pytest.approx(1000 / 960e3)


def test_a_lost_slot_is_counted_and_its_bits_are_not():
    link = inline(run__frames=8, channel__profile="awgn", **CYCLE)
    send = link.bs.sender.send
    link.bs.sender.send = lambda frame, slot, *burst: slot.index != 3 and send(frame, slot, *burst)
    result = link.run()
    assert (result.slots.lost, result.slots.late, result.frames.lost) == (8, 8, 0)
    assert (result.downlink.errors, result.downlink.bits) == (0, 8 * 14 * 896)
    assert result.downlink.ber_all == pytest.approx(0.5 / 15)


@pytest.mark.parametrize("values", [CYCLE, {"channel__redraw": 0}])
def test_the_ue_steers_its_carrier_to_the_bss_whatever_the_doppler_is(values, tmp_path):
    (table := tmp_path / "rays.csv").write_text("delay_ns,power_db,doppler_hz\n0,0,2000\n2000,-6,-700\n")
    link = inline(run__frames=12, channel__profile=str(table), channel__frequency_offset="900Hz", **values)
    assert link.run().downlink.ber < 1e-3
    clock, rate = link.ue._clock, 3.84e6
    assert rate * (clock.of(link.ue.frame).frequency - link.config.centre) == pytest.approx(-900, abs=25)
    assert rate * (clock.remote.frequency - link.config.centre) > 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("values", "most"),
    [
        ({**CYCLE, "channel__profile": "etu", "channel__speed": "30km/h"}, 1.5e-2),
        ({**EVA, "channel__speed": "10km/h", "link__lead": "4ms"}, 1.8e-2),
        ({**CYCLE, "channel__profile": "hst-sfn", "channel__speed": "500km/h", "link__lead": "4ms"}, 2e-3),
        ({**EVA, "frame__cycle": "0.5ms"}, 1.8e-2),
        ({**EVA, "frame__cycle": "2.3ms", "channel__speed": "10km/h"}, 1.8e-2),
        ({**EVA, "frame__cycle": "8ms", "channel__speed": "3km/h", "run__frames": 12}, 3e-2),
        ({**EVA, "link__modulation": "16qam", "channel__speed": "5km/h", "channel__snr": 30}, 1e-2),
        ({**EVA, "waveform__subcarriers": 256, "waveform__prefix": 32}, 1.8e-2),
    ],
)
def test_other_channels_cycles_and_waveforms(values, most):
    result = on_usrp(**{"run__frames": 40, **values}).run()
    assert result.diagnosis is None
    assert result.slots.lost <= 0.01 * result.slots.planned
    assert result.downlink.ber < most


class TrueError(Observer):
    """Of each prediction that a block model precoded for, less the phase that the UE removes."""

    def __init__(self, model):
        self.error = self.power = self.tested = self.tested_power = 0.0
        self._model, self._on_frame, self._precode = model, model.on_frame, model.scheme.transmitter.precode
        model.on_frame, model.scheme.transmitter.precode = self.on_frame, self.precode

    def precode(self, users, factors):
        if self._model.work.frame >= 4:
            times = (users[0].gap + np.linspace(0, 640, 8)) / 64
            got, true = users[0].states[0].prediction.channel.at(times), self._model.known_channels(0)[0].at(times)
            self.error += np.sum(abs(got * np.exp(1j * np.angle(np.vdot(got, true))) - true) ** 2)
            self.power += np.sum(abs(true) ** 2)
        return self._precode(users, factors)

    def on_frame(self, record):
        if record.planned:
            self.tested += record.uplink.prediction.tested_error
            self.tested_power += record.uplink.prediction.tested_power
        self._on_frame(record)


@pytest.mark.parametrize(("speed", "lead"), [(30, 1), pytest.param(10, 4, marks=pytest.mark.long)])
def test_the_measured_prediction_error_is_within_2_db_of_the_truth(speed, lead):
    chosen = settings(**{**EVA, "channel__speed": f"{speed}km/h", "link__lead": f"{lead}ms"})
    seen = TrueError(model := LinkModel(chosen, work := SharedWork()))
    run_block([model], work, range(24))
    assert abs(10 * np.log10(seen.tested / seen.tested_power * seen.power / seen.error)) < 2


def block_ber(frames, **values):
    chosen = resolve(load_settings(values={name.replace("__", "."): value for name, value in values.items()}), True)
    (outcome,) = run_block([LinkModel(chosen, work := SharedWork())], work, range(frames))
    assert len(outcome.slots) == frames
    return sum(slot.counts.errors for slot in outcome.slots) / sum(slot.slot.bits for slot in outcome.slots)


@pytest.mark.parametrize(
    "values",
    [
        {"channel__profile": "eva", "channel__speed": "30km/h"},
        {"channel__profile": "epa", "channel__speed": "40km/h"},
        pytest.param({**EVA, "channel__speed": "130km/h"}, marks=pytest.mark.long),
    ],
)
def test_where_prediction_fails_the_ue_is_no_worse_off_than_with_no_precoding(values):
    frames = 8 if "frame__cycle" in values else 40
    assert block_ber(frames, **values) < 1.1 * block_ber(frames, link__precoder="none", **values)


@pytest.mark.long
@pytest.mark.parametrize(("profile", "speed"), [("paper", 30), ("paper", 625), ("eva", 20), ("hst-sfn", 500)])
def test_with_cycles_more_signal_never_hurts(profile, speed):
    channel = {**CYCLE, "channel__profile": profile, "channel__speed": f"{speed}km/h"}
    at_20, at_40 = (block_ber(12, channel__snr=snr, **channel) for snr in (20, 40))
    assert at_40 <= at_20


@pytest.mark.long
def test_the_long_frame_gains_from_the_memory_on_fading_that_runs_on():
    channel = {"run__frames": 120, "channel__profile": "eva", "channel__speed": "10km/h", "channel__redraw": 0}
    with_memory, without = (on_usrp(link__history=history, **channel).run() for history in (True, False))
    assert with_memory.downlink.ber < 0.7 * without.downlink.ber
    assert with_memory.prediction.measured_error_db == pytest.approx(with_memory.prediction.error_db, abs=2)
    assert without.prediction.measured_error_db is None


@pytest.mark.long
@pytest.mark.parametrize("engine", ["block", "link"])
def test_a_sweep_counts_no_frame_in_which_the_tracker_warms_up(engine, tmp_path):
    words = f"sweep --engine {engine} --cycle 1ms --lead 4ms --speed 100km/h --snr 30 --frames 14 --workers 1 --out out"
    (row,) = afdm(tmp_path, *words.split()).result["points"]
    assert (row["frames"], row["frames_fallback"], row["note"]) == (14, 0, "")
    assert row["bits"] >= 0.99 * 14 * 15 * 896
    assert row["ber"] < 1e-3
