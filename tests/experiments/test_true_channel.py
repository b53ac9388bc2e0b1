"""The block model's true channel, against the link's own filters and a train's geometry. And the paper's grid."""

import numpy as np
import pytest
from helpers import settings

from transceiver.dsp.frontend.baseband import Baseband
from transceiver.dsp.frontend.shaper import Shaper
from transceiver.experiments.engines.true_channel import TrueChannel
from transceiver.experiments.engines.true_pulse import REACH, pulse


@pytest.fixture
def echo(tmp_path):
    """Two equal rays, so many samples apart."""

    def write(samples):
        (path := tmp_path / f"{samples}.csv").write_text(
            f"delay_ns,power_db,doppler_hz\n0,0,1000\n{samples / 960e-6},0,-500\n"
        )
        return path

    return write


@pytest.mark.parametrize("delay", [0.0, 0.25, 0.5])
def test_the_pulse_is_what_the_two_filters_give(delay):
    impulse, offsets = np.eye(41)[20], np.arange(-REACH, REACH + 1)
    first, burst = Shaper(4).shape(impulse, 4 * delay, 0.0)
    taps = Baseband(burst, first, 4, 0.0).rows(0, [20 - REACH], len(offsets))[0]
    np.testing.assert_allclose(pulse(offsets - delay), taps.real, atol=3e-4)


def test_the_tails_outside_the_window_are_kept_and_nothing_is_rescaled(echo):
    channel = TrueChannel(settings(channel__profile=echo(15.5))).of_frame(0)[0]
    powers = channel.profile(np.linspace(0, 100, 400))
    assert channel.first < 0 < 16 < channel.last
    # Each ray is a quarter of a sample off, where a raised cosine of roll-off β keeps 1 − β/4 of its energy.
    assert powers.sum() == pytest.approx(1 - 0.35 / 4, abs=0.005)
    assert 1e-3 < 1 - powers[-channel.first :][:17].sum() / powers.sum() < 0.05


@pytest.mark.parametrize("frame", ["link", "paper"])
def test_energy_outside_the_window_and_the_prefix_does_harm(measure, echo, frame):
    values = {"channel__profile": echo(15.5), "channel__snr": 40, "link__modulation": "16psk", "run__frames": 4}
    tight = measure(**values, experiment__frame=frame).iloc[0]
    wide = measure(**values, experiment__frame=frame, waveform__prefix=32, link__taps=28).iloc[0]
    assert tight.nmse_db > wide.nmse_db + 10
    assert tight.ber > 0.01
    assert tight.ber > 10 * wide.ber


@pytest.mark.long
def test_the_block_model_and_the_link_agree_on_a_late_echo(measure, echo):
    values = {"channel__profile": echo(13.44), "channel__snr": 20, "experiment__direction": "uplink", "run__frames": 40}
    assert measure(**values).ber[0] == pytest.approx(measure("link", **values).ber[0], rel=0.3)


def test_a_trains_doppler_moves_within_the_frame():
    truth, step = TrueChannel(settings(channel__profile="hst-tunnel", channel__speed="360km/h", channel__redraw=0)), 0.1
    changes = []
    # 260 frames of 11.6 ms take the train 300 m, so it passes one mast.
    for frame in range(260):
        taps = truth.of_frame(frame)[0].at(np.array([0, step, 150, 150 + step]))[:, 0]
        changes.append(abs(np.diff(np.angle(taps[1::2] / taps[::2]))[0]) / (2 * np.pi * step) * 15e3)
    # In those 10 ms it goes 1 m. Abreast of the mast, 2 m away, the Doppler is f · x / √(x² + 4).
    assert max(changes) == pytest.approx(100 * 4e9 / 3e8 * 2 * 0.5 / np.hypot(0.5, 2), rel=0.1)


def test_the_papers_frame_honours_the_grid_that_is_given_and_names_the_one_that_it_assumes(measure):
    table = measure(
        experiment__frame="paper",
        link__taps="auto,12",
        link__max_doppler="auto,0,600Hz",
        channel__snr=30,
        run__frames=60,
    )
    true_grid, still, slow, wide, _, _ = table.itertuples()
    # With no Doppler on its grid, the estimate misses the phase ramp 2πνt of each path: its power is (πν)²/3.
    assert still.nmse_db == pytest.approx(10 * np.log10((np.pi * 2316 / 15e3) ** 2 / 9), abs=1)
    assert true_grid.nmse_db < min(slow.nmse_db, wide.nmse_db) <= slow.nmse_db < still.nmse_db
    assert [
        method.partition("grid of ")[2].partition(" sized from the true channel")[0] for method in table.method
    ] == [
        *("delays and Dopplers", "delays", "delays"),
        *("Dopplers", "", ""),
    ]
    assert ["beyond link.max_doppler" in note for note in table.note] == [False, True, True] * 2
