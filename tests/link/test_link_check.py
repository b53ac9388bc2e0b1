"""A link that is far worse than its SNR promises says so, and names the likeliest cause."""

import numpy as np
import pytest
from helpers import afdm, inline, settings
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc

import transceiver as tr
from transceiver.dsp.channel import TapChannel
from transceiver.dsp.sync.correlation import power_and_tone
from transceiver.metrics.causes import doppler_remedy, prediction_remedy, wider_window
from transceiver.metrics.expected_ber import expected_ber, power_gains
from transceiver.runtime.resolve import advice
from transceiver.settings.phy_config import phy_config


def two_rays(folder, apart_us):
    path = folder / "rays.csv"
    path.write_text(f"delay_ns,power_db,doppler_hz\n0,0,700\n{1000 * apart_us},0,-900\n")
    return str(path)


def test_the_promise_on_a_flat_channel_is_the_textbook_one():
    config, noise = phy_config(settings()), np.array([0.5, 0.2, 0.1])
    assert expected_ber(config, np.ones((1, 1)), noise, True) == pytest.approx(erfc(np.sqrt(0.5 / noise)) / 2)


@pytest.mark.parametrize(
    ("kind", "modulation", "precoder", "snr"),
    [
        ("afdm", "bpsk", "zf", 7),
        ("afdm", "qpsk", "zf", 12),
        ("afdm", "8psk", "mmse", 16),
        ("afdm", "16qam", "zf", 18),
        ("ofdm", "qpsk", "mmse", 10),
        ("ocdm", "16psk", "mmse", 22),
    ],
)
def test_the_promise_is_what_a_dense_precoder_gives(kind, modulation, precoder, snr, rng):
    config = phy_config(settings(waveform__kind=kind, link__modulation=modulation, link__precoder=precoder))
    taps, noise, points = np.array([0.8, 0.48j, -0.36]), 10 ** (-snr / 10), config.constellation
    h = config.waveform.channel_matrix(tr.Paths(taps, [0, 1, 2], [0, 0, 0]))
    matrix = h.conj().T @ np.linalg.inv(h @ h.conj().T + noise * (precoder == "mmse") * np.eye(64))
    arrives = h @ matrix * 8 / np.linalg.norm(matrix)
    bits = rng.integers(2, size=(1000, 64 * points.bits_per_symbol))
    y = points.modulate(bits) @ arrives.T + rng.normal(size=(1000, 64, 2)).view(complex)[..., 0] * (noise / 2) ** 0.5
    measured = (points.demodulate(y / arrives.diagonal().real.mean()) != bits).mean()
    gains = power_gains(config, [[TapChannel(np.zeros(1), taps[None])]], 640)
    assert expected_ber(config, gains, np.array([noise]), True)[0] == pytest.approx(measured, rel=0.15)


@given(st.floats(0.5, 1), st.floats(-0.5, 0.5), st.integers(0, 1000))
def test_a_tone_is_told_from_noise(share, frequency, seed):
    noise = np.random.default_rng(seed).normal(size=(192, 2)).view(complex)[:, 0] / 2**0.5
    mixed = share**0.5 * np.exp(2j * np.pi * frequency * np.arange(192)) + (1 - share) ** 0.5 * noise
    assert power_and_tone(mixed.astype(np.complex64)[None])[1] == pytest.approx(share, abs=0.16)
    assert power_and_tone(noise.astype(np.complex64)[None])[1] < 0.2


@pytest.mark.parametrize(
    ("stage", "names", "preset", "values"),
    [
        ("interference", "is a tone", "paper", {"channel__interferer": 0}),
        ("prediction", "frame.pilots", "paper", {"channel__snr": 30, "channel__speed": "30km/h", "frame__pilots": 2}),
        ("clipping", "radio.backoff", "paper", {"radio__backoff": 0, "link__modulation": "16psk", "channel__snr": 35}),
        ("reciprocity", "afdm calibrate", "paper", {"frontend__filter_ripple": 4, "channel__snr": 30}),
        pytest.param(
            *("prediction", "timestamps", "pluto", {"frontend__timestamps": False, "frontend__stream_offset": "2ms"}),
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_broken_link_counts_its_frames_and_then_names_the_cause(stage, names, preset, values):
    result = inline(preset, run__frames=24, **values).run()
    assert result.frames.planned == 24
    assert result.diagnosis.stage == stage
    assert names in result.diagnosis.message


@pytest.mark.parametrize("values", [{"link__precoder": "none"}, {"link__predict": False}])
def test_a_baseline_gets_a_note_and_no_diagnosis(values):
    result = inline(run__frames=20, **values).run()
    assert result.downlink.ber > 0.05
    assert result.diagnosis is None
    assert len(result.notes) == 1


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"channel__snr": 2, "link__modulation": "16qam"},
        {"channel__snr": 7, "channel__profile": "awgn"},
        {"channel__uplink_snr": 8, "waveform__kind": "ofdm", "channel__snr": 8},
    ],
)
def test_a_link_that_is_only_noisy_has_no_note(values):
    result = inline(run__frames=30, **values).run()
    assert (result.diagnosis, result.notes) == (None, [])


@pytest.mark.parametrize(("apart_us", "taps"), [(14, 17), (16, 17), (26, 32)])
def test_a_downlink_arrives_over_two_rays_at_the_ends_of_the_window(apart_us, taps, tmp_path):
    window = {"waveform__prefix": taps - 1, "link__taps": taps}
    result = inline(run__frames=20, channel__snr=30, channel__profile=two_rays(tmp_path, apart_us), **window).run()
    assert result.frames.lost == 0
    assert result.downlink.ber < 2e-3


def test_the_advice_for_a_late_echo_removes_its_errors(tmp_path):
    run = {"run__frames": 20, "channel__snr": 30, "channel__profile": two_rays(tmp_path, 16)}
    fix = "Give --set waveform.prefix=21 --set link.taps=22."
    narrow, wide = inline(**run), inline(**run, waveform__prefix=21, link__taps=22)
    assert advice(narrow.settings)[0].endswith(fix)
    assert narrow.run().notes[-1].endswith(fix)
    assert advice(wide.settings) == wide.run().notes == []


def test_a_remedy_that_the_settings_leave_no_room_for_is_not_given():
    limits = {"frame__pilots": 255, "frame__uplink_symbols": 256, "frame__downlink_symbols": 1, "link__lead": "0.33ms"}
    config = phy_config(settings(**limits, link__modulation="bpsk", link__max_doppler="30kHz"))
    assert prediction_remedy(config) == "Try --cycle 1ms or a slower channel."
    assert "waveform.spacing" in doppler_remedy(config)
    assert "link.taps" not in wider_window(config, 30)


@pytest.mark.long
def test_the_command_exits_with_1_and_every_warning_is_in_the_notes(tmp_path):
    (tmp_path / "a.toml").write_text("format = 1\n[channel]\nspeed = 30\n")
    (tmp_path / "flaky.py").write_text(
        "import transceiver as tr\n\n"
        "class Flaky(tr.SlpPrecoder):\n"
        "    calls = 0\n\n"
        "    def precode(self, paths, symbols, noise_var=0.0, *, starts=None):\n"
        "        self.calls += 1\n"
        "        assert self.calls != 12, 'a hiccup'\n"
        "        return super().precode(paths, symbols, noise_var, starts=starts)\n"
    )
    words = "loopback --frames 30 --config a.toml --precoder flaky.py:Flaky --set channel.interferer=0"
    outcome = afdm(tmp_path, *words.split())
    printed = [line.removeprefix("afdm: warning: ") for line in outcome.stderr.splitlines() if "warning" in line]
    assert (outcome.status, outcome.result["diagnosis"]["stage"]) == (1, "interference")
    assert printed == outcome.result["notes"]
    assert ["no unit" in printed[0], "a hiccup" in printed[1]] == [True, True]
