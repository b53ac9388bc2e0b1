"""A recording of what was sent, and one made with a plug-in's waveform."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import sigmf
from helpers import afdm, settings

from transceiver.link.control.messages import Start, Welcome, decode, encode
from transceiver.phy.parameters import WaveformSettings
from transceiver.runtime.options import RunOptions
from transceiver.runtime.simulation import Simulation
from transceiver.runtime.ue import _agreed_settings
from transceiver.settings.load import changed
from transceiver.settings.schema import Settings
from transceiver.support.errors import LinkError

PLUG_INS = Path(__file__).parents[1] / "experiments" / "plug_ins.py"


@pytest.mark.parametrize("values", [{}, {"frame__cycle": "1ms", "radio__antennas": 2}], ids=str)
def test_the_file_is_the_stream_that_the_radio_was_given_in_whole_frames(values, tmp_path):
    link = Simulation(
        settings(run__frames=2, **values), options=RunOptions(record=str(tmp_path), record_transmitted=True)
    )
    length, radio = link.config.frame_samples, link.radios["bs"]
    stream, write = np.zeros((link.config.antennas, 200 * length), np.complex64), radio.write

    def keep(start, samples, more):
        stream[:, start + link.config.edge * link.config.oversampling :][:, : samples.shape[-1]] = samples
        write(start, samples, more)

    radio.write = keep
    link.run()
    link.bs.instruments.close()
    file = sigmf.fromfile(tmp_path / "transmitted" / "bs")
    file.validate()
    notes, samples = file.get_annotations(), file.read_samples().reshape(-1, link.config.antennas).T
    first = notes[0]["afdm:frame"]
    # The first beacon was written before the test looked on.
    np.testing.assert_array_equal(
        samples[:, length:], stream[:, (first + 1) * length :][:, : samples.shape[1] - length]
    )
    assert not stream[:, first * length + samples.shape[1] :].any()
    assert file.get_global_field("afdm:frame_samples") == length
    last = [note for note in notes if note["afdm:frame"] == link.bs.loop.planned.first]
    assert len(last) == 1 + len(link.config.schedule.of_kind("downlink"))
    assert {(note["core:sample_start"] + note["core:sample_count"]) // length for note in last} == {
        last[0]["afdm:frame"] - first
    }


@pytest.mark.long
def test_both_ends_record_it_and_a_replay_needs_a_plug_in_waveform_named_again(tmp_path):
    own = f"waveform.kind={shutil.copy(PLUG_INS, tmp_path)}:SingleCarrier"
    assert "--record" in afdm(tmp_path, "loopback", "--record-transmitted").stderr
    ran = afdm(
        tmp_path, "loopback", "--frames", 5, "--snr", 10, "--set", own, "--record", "run", "--record-transmitted"
    )
    assert sorted(path.name for path in (tmp_path / "run/transmitted").glob("*-meta")) == [
        "bs.sigmf-meta",
        "ue.sigmf-meta",
    ]
    (tmp_path / "plug_ins.py").write_text("open('ran', 'w')\nclass SingleCarrier: ...")
    refused = afdm(tmp_path, "replay", "run")
    assert (refused.status, "runs no code" in refused.stderr, (tmp_path / "ran").exists()) == (2, True, False)
    again = afdm(tmp_path, "replay", "run", "--set", f"waveform.kind={PLUG_INS}:SingleCarrier")
    assert again.result["downlink"]["errors"] == ran.result["downlink"]["errors"] > 0


def test_a_ue_runs_no_waveform_that_only_the_bs_names(tmp_path):
    (theirs := tmp_path / "theirs.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nclass SingleCarrier: ...")
    welcome = Welcome(changed(Settings(), {"waveform.kind": f"{theirs}:SingleCarrier"}))
    with pytest.raises(LinkError, match=r"--set waveform\.kind=FILE\.py:SingleCarrier"):
        _agreed_settings(Settings(), welcome)
    local = settings(waveform__kind=f"{PLUG_INS}:SingleCarrier")
    assert _agreed_settings(local, welcome).waveform.kind == local.waveform.kind
    start = Start(0, True, waveforms=(WaveformSettings(kind="otfs"),))
    assert decode(encode(1, start)) == (1, start)
    with pytest.raises(ValueError, match="cannot name a plug-in"):
        Start(0, True, waveforms=(welcome.settings.waveform,))
    assert not (tmp_path / "ran").exists()
