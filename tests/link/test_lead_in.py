"""A transmitter that needs time to settle, and the zeros before each burst that give it that time."""

import math
import runpy
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import numpy as np
import pytest
from helpers import inline, settings
from hypothesis import given
from hypothesis import strategies as st

from transceiver.emulator.air import Air
from transceiver.radio.base import Late
from transceiver.radio.lead_in import with_lead_in
from transceiver.radio.tuning import tuning_of
from transceiver.runtime.calibration import calibration_bench
from transceiver.runtime.simulation import calibrate
from transceiver.settings.phy_config import phy_config
from transceiver.support.errors import InputError, LinkError

HIL = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "hil_tests" / "rise.py")))
STILL = {"channel__speed": 0, "channel__redraw": 0, "run__seed": 2}


def measured_rise(delay_s=0.0, **values):
    """What the HIL step makes of the emulator's samples. The transmitter stays off for `delay_s` first."""
    config = phy_config(chosen := settings(**STILL, **values))
    air, burst, rate = Air(chosen, tuning := tuning_of(chosen)), HIL.gapped_tone(config), tuning.sample_rate
    for start in range(777, round(HIL.LISTEN_S * rate), len(burst) + round(HIL.PAUSE_S * rate) + 1):
        air.send("ue", start + round(delay_s * rate), burst[round(delay_s * rate) :])
    return HIL.rise_in(air.receive("bs", 5000, round(HIL.LISTEN_S * rate)), config)


@given(st.lists(st.integers(1, 1999), max_size=4, unique=True))
@hypothesis.settings(max_examples=10, deadline=None, derandomize=True)
def test_the_emulated_rise_is_exponential_however_a_burst_is_cut(cuts):
    chosen = settings(channel__profile="awgn", channel__snr=200, frontend__tx_settling="50us")
    air, tone = Air(chosen, tuning_of(chosen)), np.exp(0.4j * np.pi * np.arange(2000)).astype(np.complex64)
    for start in (1000, 4000):
        for first, stop in pairwise([0, *sorted(cuts), 2000]):
            air.send("bs", start + first, air.tuning.level * tone[first:stop], more=stop < 2000)
    heard = np.abs(air.receive("ue", 1000, 6000)).reshape(2, -1)[:, 20:1900] / air.receive_scale("ue")
    np.testing.assert_allclose(heard, [1 - np.exp(-np.arange(20, 1900) / (50e-6 * 3.84e6))] * 2, atol=3e-3)


@pytest.mark.parametrize(
    ("settling_us", "delay_us", "values"),
    [
        (0, 0, {}),
        (20, 150, {"frontend__ue_ppm": 20, "radio__antennas": 2}),
        (400, 0, {"waveform__spacing": "7.5kHz", "radio__oversampling": 3}),
    ],
)
def test_the_hil_step_finds_when_the_amplitude_is_at_99_per_cent(settling_us, delay_us, values):
    rise = measured_rise(1e-6 * delay_us, channel__frontend="usrp", frontend__tx_settling=f"{settling_us}us", **values)
    assert 1e6 * rise.time_to(0.99) == pytest.approx(delay_us + settling_us * math.log(100), rel=0.06, abs=6)


def test_the_hil_step_takes_no_rise_from_noise():
    with pytest.raises(LinkError, match="too few or too weak"):
        measured_rise(channel__snr=-30)


@pytest.mark.long
def test_with_the_lead_in_of_the_hil_step_the_link_is_within_1_db():
    def counts(snr, **values):
        result = inline(run__frames=60, channel__snr=snr, **values).run()
        return result.downlink.ber_all, result.uplink.ber_all

    slow = {"frontend__tx_settling": "100us"}
    settled = counts(10, radio__lead_in=f"{measured_rise(**slow).lead_in_us}us", **slow)
    assert np.all(np.less(counts(11), settled) & np.less(settled, counts(9)))


def switched(radio):
    """Give it a USRP's TX/RX switch, which takes the receiver off the antenna for as long as a burst lasts."""
    read, write, spans = radio.read, radio.write, []

    def deaf(start, count):
        samples = read(start, count)
        for first, stop in spans:
            samples[..., max(first - start, 0) : max(stop - start, 0)] = 0
        return samples

    def noted(start, samples, more=False):
        spans.append((start, start + samples.shape[-1]))
        write(start, samples, more)

    radio.read, radio.write = deaf, noted
    return spans


@pytest.mark.parametrize("frame", [{}, {"frame__cycle": "2ms"}, {"radio__antennas": 2, "link__users": 2}], ids=str)
def test_no_end_listens_during_its_own_lead_in_and_no_two_bursts_overlap(frame):
    slow = {"frontend__tx_settling": "80us", "radio__lead_in": "400us"}
    link = inline(run__frames=6, channel__profile="awgn", **slow, **frame)
    spans = [switched(radio) for radio in link.radios.values()]
    result = link.run()
    assert (result.frames.lost, result.downlink.errors, result.uplink.errors, result.notes) == (0, 0, 0, [])
    assert [result.downlink.snr_db, result.uplink.snr_db] == pytest.approx([20, 20], abs=0.7)
    assert all(stop <= later for (_, stop), (later, _) in pairwise(sorted(span for own in spans for span in own)))


def test_a_burst_is_due_one_lead_in_earlier_but_not_its_later_parts():
    written, config = [], phy_config(settings(radio__lead_in="250us"))
    radio = with_lead_in(
        SimpleNamespace(
            write=lambda start, samples, more: written.append((start, samples.shape)),
            earliest=lambda: 100,
            events=lambda: [Late(start) for start, _ in written],
        ),
        config,
    )
    assert radio.earliest() == 1060
    radio.write(5000, part := np.ones((2, 40), np.complex64), more=True)
    assert radio.earliest() == 100
    radio.write(5040, part)
    radio.write(5090, part)
    assert written == [(4040, (2, 1000)), (5040, (2, 40)), (5080, (2, 50))]
    assert radio.events() == [Late(5000), Late(5040), Late(5090)]


@pytest.mark.parametrize("values", [{"frame__cycle": "1ms"}, {"link__lead": "0.5ms"}])
def test_a_frame_with_no_room_for_it_is_refused(values):
    settings(**values)
    with pytest.raises(InputError, match=r"at least .*ms.* radio\.lead_in"):
        settings(radio__lead_in="470us", **values)


@pytest.mark.parametrize("settling", ["40us", "100us"])
def test_without_a_lead_in_the_diagnosis_names_the_rise(settling):
    diagnosis = inline(run__frames=16, run__patience=60, frontend__tx_settling=settling).run().diagnosis
    assert diagnosis.stage == "slow rise"
    assert "radio.lead_in" in diagnosis.message


@pytest.mark.long
def test_a_calibration_needs_the_lead_in_and_says_so():
    def made(**values):
        return calibrate(calibration_bench(settings(channel__frontend="usrp", run__patience=60, **values)))

    with pytest.raises(LinkError, match=r"radio\.lead_in"):
        made(frontend__tx_settling="100us")
    slow, instant = made(frontend__tx_settling="100us", radio__lead_in="470us"), made(frontend__tx_settling=0)
    np.testing.assert_allclose(slow.real + slow.imag, instant.real + instant.imag, atol=0.03)
