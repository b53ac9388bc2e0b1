"""A downlink that is written part by part is the one that would have been written at once."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import inline, settings
from hypothesis import given
from hypothesis import strategies as st
from twins import complex_normal

import transceiver as tr
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.frontend.band import PULSE_REACH
from transceiver.dsp.frontend.pulse import root_pulse
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.dsp.stacked import StackedChannel
from transceiver.link import base_station, uplink_timing
from transceiver.link.transmitter import Transmitter
from transceiver.phy.bursts import PrecodingProblem
from transceiver.phy.fast_slots import FastSlots
from transceiver.settings.phy_config import phy_config


class Notebook:
    """A radio that notes its writes, and can be reached from `reachable` on."""

    def __init__(self):
        self.writes, self.reachable = [], 0

    def earliest(self):
        return self.reachable

    def write(self, start, samples, more=False):
        self.writes.append((start, samples.copy(), more))


@given(
    oversampling=st.sampled_from([2, 3, 4, 8]),
    start=st.floats(0, 1e4),
    stretch=st.floats(1 - 5e-5, 1 + 5e-5),
    cuts=st.lists(st.integers(0, 200), max_size=3),
)
def test_the_parts_of_a_burst_are_the_sum_of_its_pulses(oversampling, start, stretch, cuts):
    samples, shaper = complex_normal(np.random.default_rng(1), 200), Shaper(oversampling, silence=3)
    place, counts = (start, 0.21, stretch, 0.3, 0.4), [*((cut, True) for cut in sorted(cuts)), (200, False)]
    starts, firsts, parts, _ = zip(
        *(shaper.next_part(samples[None, :count], place, more) for count, more in counts), strict=True
    )
    burst, (totals,) = np.hstack(parts)[0], shaper.totals
    positions = starts[0] + np.arange(len(burst))
    assert set(starts) == {firsts[0]}
    assert np.diff(firsts).tolist() == [part.shape[1] for part in parts[:-1]]
    pulses = root_pulse(PULSE_REACH)((positions[:, None] - start) / (oversampling * stretch) - np.arange(200))
    expected = 0.3 * np.exp(2j * np.pi * (0.21 * positions + 0.4)) * (pulses @ samples)
    assert np.sum(abs(burst - expected) ** 2) < 1e-5 * np.sum(abs(expected) ** 2)
    assert totals.item() == pytest.approx((len(burst), 0, np.sum(abs(burst) ** 2), np.max(abs(burst) ** 2)), rel=1e-4)


@pytest.mark.parametrize("antennas", [1, 3])
def test_the_mean_power_is_within_the_level_at_the_end_of_each_part(antennas, rng):
    config, radio = phy_config(settings()), Notebook()
    samples = complex_normal(rng, antennas, 900) * np.repeat([2, 0.1, 3], 300)
    transmitter = Transmitter(config, radio, antennas)
    for count in (300, 600, 900):
        assert transmitter.send(samples[:, :count], 1000, 0.2, more=count < 900) == radio.writes[0][0]
        so_far = np.concatenate([part for _, part, _ in radio.writes], axis=-1)
        assert np.sum(abs(so_far) ** 2) <= 1.0001 * config.level**2 * so_far.shape[-1]
    starts, parts, more = zip(*radio.writes, strict=True)
    assert more == (True, True, False)
    assert np.diff(starts).tolist() == [part.shape[-1] for part in parts[:2]]


def test_the_meter_takes_a_whole_long_burst_in_the_frames_that_it_looks_at(rng):
    transmitter, ratios = Transmitter(phy_config(settings()), radio := Notebook()), {}
    for frame in range(1, 400):
        samples, radio.writes = complex_normal(rng, 400), []
        for count in (100, 400):
            transmitter.send(samples[:count], 10_000 * frame, 0.2, more=count < 400)
        levels = abs(np.concatenate([part for _, part, _ in radio.writes])) ** 2
        transmitter.send(samples[:280], 10_000 * frame + 5000, 0.2)
        ratios[frame] = levels.max() / levels.mean()
        transmitter.meter()
    looked_at = [1, *range(16, 256, 16), 256, 320, 384]
    assert transmitter.summary().papr_db == pytest.approx(10 * np.log10(np.mean([ratios[at] for at in looked_at])))


def test_a_late_part_ends_its_burst_and_the_next_burst_is_whole(rng):
    radio, samples = Notebook(), complex_normal(rng, 600)
    transmitter = Transmitter(phy_config(settings()), radio)
    start = transmitter.send(samples[:200], 1000, 0.2, more=True)
    radio.reachable = (end := start + len(radio.writes[0][1])) + 1
    assert transmitter.send(samples[:400], 1000, 0.2, more=True) is None
    assert [(at, len(part), more) for at, part, more in radio.writes[1:]] == [(end, 0, False)]
    assert transmitter.send(samples, 9000, 0.2) == start + 8000
    assert len(radio.writes[2][1]) > 4 * 600
    sent = np.concatenate([part for _, part, _ in radio.writes])
    assert transmitter.summary().samples == len(sent)
    assert transmitter.antennas()[0].mean_dbfs == pytest.approx(10 * np.log10(np.mean(abs(sent) ** 2)), abs=1e-3)


def test_a_slot_whose_second_part_is_late_is_counted_as_late():
    link = inline(run__frames=6)
    radio, loop = link.radios["bs"], link.bs.loop
    write, earliest, stalls = radio.write, radio.earliest, []

    def stall_once(start, samples, more=False):
        write(start, samples, more)
        radio.earliest = earliest
        if more and loop.frame in loop.planned and not stalls:
            stalls.append(start)
            radio.earliest = lambda: start + len(samples) + 1

    radio.write = stall_once
    frames = link.run().frames
    assert (frames.late, frames.lost, frames.delivered) == (1, 1, 5)


@pytest.mark.parametrize(
    ("n", "antennas", "users", "precoder", "order"),
    [(64, 1, 1, "rslp", 4), (48, 1, 1, "slp", 8), (32, 3, 2, "rslp", 4), (16, 2, 1, "rslp", 2), (256, 1, 1, "rslp", 4)],
)
def test_a_slot_in_parts_has_slp_on_its_data_and_mmse_on_its_sync_symbols(n, antennas, users, precoder, order, rng):
    modulation = {2: "bpsk", 4: "qpsk", 8: "8psk"}[order]
    chosen = {"radio__antennas": antennas, "link__users": users, "link__precoder": precoder}
    config = phy_config(settings(waveform__subcarriers=n, link__modulation=modulation, **chosen))
    waveform, slot, noise = config.waveform, config.downlink, 0.03
    # A strong first tap keeps the channel from a null, where the answer would hang on the solver's tolerance.
    taps = complex_normal(rng, users, antennas, 2, 3) * [1, 0.2, 0.2] * [[1], [0.1]]
    channels = [[TapChannel(rng.uniform(-0.1, 0.1, 2), own, 1) for own in row] for row in taps]
    symbols, starts = rng.choice(tr.Psk(order).points, (users, slot.symbols, n)), 500 + 90.0 * np.arange(slot.symbols)
    samples, ridge = np.empty((antennas, slot.symbols, waveform.length), np.complex64), noise * (precoder == "rslp")
    problem = PrecodingProblem(StackedChannel.of(waveform, channels), symbols, ridge, starts, samples, noise)
    burst, lengths = FastSlots(config, in_parts=True).precode(problem, {}), []
    while burst.more:
        lengths.append(burst.samples.shape[-1] // waveform.length)
        burst = burst.more()
    assert lengths == {32: [8], 48: [8], 64: [8], 96: [8, 24], 256: [8, 16, 24, 32, 40]}[n * antennas]
    assert not burst.fallback

    expected = np.empty((antennas, slot.symbols, n), complex)
    for row in slot.known_rows:
        h = np.block(
            [[waveform.channel_matrix(link.advanced(starts[row] / n).paths()) for link in own] for own in channels]
        )
        x = h.conj().T @ np.linalg.solve(h @ h.conj().T + users * noise * np.eye(len(h)), symbols[:, row].ravel())
        expected[:, row] = (x * np.sqrt(n) / np.linalg.norm(x)).reshape(antennas, n)
    data = slot.data_rows
    expected[:, data] = tr.MultiUserPrecoder(waveform, order).precode(
        channels, symbols[:, data], ridge, starts=starts[data]
    )
    errors = np.mean(abs(burst.samples.reshape(samples.shape) - waveform.modulate(expected)) ** 2, axis=2).sum(axis=0)
    assert errors[slot.known_rows].max() < 1e-6
    assert errors[data].max() < 5e-3


@pytest.mark.parametrize("sends_parts", [True, False])
def test_a_later_part_counts_in_the_turnaround_less_the_air_time_before_it(sends_parts, monkeypatch):
    link, clock = inline(run__frames=3), SimpleNamespace(perf_counter=lambda: clock.now, now=0.0)
    sender, send = link.bs.sender, link.bs.sender.send
    for module in (base_station, uplink_timing):
        monkeypatch.setattr(module, "time", clock)

    def taking_a_millisecond(*burst):
        clock.now += 1e-3
        return send(*burst)

    sender.send, sender.sends_parts = taking_a_millisecond, sends_parts
    before_ms = 1e3 * (8 * 80 - link.config.edge) / 960e3
    assert link.run().timing.turnaround_ms.max == pytest.approx(2 - sends_parts * before_ms, rel=0.01)
