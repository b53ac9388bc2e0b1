"""A warning's advice can be followed, and the warning is kept with the result."""

import re

import pytest
from helpers import settings

import transceiver as tr
from transceiver.runtime.loopback import run_loopback
from transceiver.runtime.resolve import advice


@pytest.mark.parametrize("pilots", [2, 32, 47])
@pytest.mark.parametrize("speed_km_h", [700, 1500, 4000, 8000, 8200])
@pytest.mark.parametrize("profile", ["paper", "eva"])
def test_a_setting_that_is_advised_is_accepted_and_ends_that_warning(profile, speed_km_h, pilots):
    values = {"channel__profile": profile, "channel__speed": f"{speed_km_h}km/h", "frame__pilots": pilots}
    notes = advice(settings(**values))
    # 4 GHz, and a symbol of 80 samples at 960 kS/s. The BS allows for two subcarriers, and 47 pilots, at most.
    doppler_hz = speed_km_h / 3.6 * 4e9 / 299_792_458
    # Rays beyond a quarter of a subcarrier need no more pilots, but fading taps do.
    needed = 2 * (doppler_hz if profile == "eva" else min(doppler_hz, 3750)) * 48 * 80 / 960e3
    followed = dict(re.findall(r"--set (\S+)=(\d+)", " ".join(notes)))
    assert len(notes) == 1 + (needed > pilots)
    assert ("link.max_doppler" in followed, "frame.pilots" in followed) == (doppler_hz < 30e3, pilots < needed <= 47)
    after = advice(settings(**values | {key.replace(".", "__"): value for key, value in followed.items()}))
    assert after == [note for note in notes if "raise waveform.spacing" in note]


def test_hardware_is_warned_only_of_a_channel_that_is_imposed():
    values = {"channel__speed": "1000km/h", "radio__device": "usrp:serial=NONE"}
    assert advice(settings(**values)) == advice(settings(**values, radio__impose_channel="awgn")) == []
    assert "link.max_doppler" in advice(settings(**values, radio__impose_channel="eva"))[0]


@pytest.mark.long
def test_the_warning_is_in_the_results_notes():
    (note,) = tr.run_link({"run.frames": 4, "channel.speed": "700km/h"}).notes
    assert note.endswith("link.max_doppler=2595.")


@pytest.mark.long
def test_a_channel_file_that_is_removed_during_the_run_does_not_cost_the_result(tmp_path):
    (path := tmp_path / "hall.csv").write_text("delay_ns,power_db,doppler_hz\n0,0,0\n")
    # The first progress comes as the frames begin, however fast the host is.
    result = run_loopback(settings(channel__profile=str(path), run__frames=200), lambda _: path.unlink(missing_ok=True))
    assert (path.exists(), result.frames.delivered) == (False, 200)
