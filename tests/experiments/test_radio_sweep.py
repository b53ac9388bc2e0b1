"""A sweep on radios, with `afdm emulator` and `afdm ue` as processes of their own."""

import contextlib
import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import AFDM, free_port
from scipy.special import erfc
from scipy.stats import binom


@contextlib.contextmanager
def bench(snr_db=12, users=1):
    """The flags that reach an emulated AWGN channel, with the UEs behind it."""
    radio, control = f"--radio=emulator:127.0.0.1:{free_port()}", f"--control=127.0.0.1:{free_port()}"
    lines = (["emulator", radio, "--channel=awgn", f"--snr={snr_db}"], *[["ue", radio, control]] * users)
    children = [
        subprocess.Popen([*AFDM, *line], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for line in lines
    ]
    try:
        yield f"{radio} {control}"
    finally:
        for child in children:
            child.kill()
            child.wait()


@pytest.mark.long
def test_gain_steps_in_one_run_and_a_stopped_sweep_goes_on(command):
    line = "sweep --engine radio --out out --tx-gain -8:4:0 --precoder mmse-receiver,rslp --frames 30"
    with bench() as flags:
        said = command(f"{line} {flags}")
    assert said.status == 0, said.stderr
    table = pd.read_csv("out/results.csv")
    assert table.frames.tolist() == [30] * 6
    assert table.bits.tolist() == [30 * 16 * 128] * 3 + [30 * 40 * 128] * 3
    assert set(table.source) == {"emulated"}
    np.testing.assert_allclose(table.snr_measured_db, 12 + table.tx_gain_db, atol=0.4)
    noisy = table[table.tx_gain_db < 0]
    np.testing.assert_allclose(noisy.ber, erfc(np.sqrt(10 ** (noisy.snr_measured_db / 10) / 2)) / 2, rtol=0.35)

    # As if it had been stopped before the quietest gain.
    state = json.loads(Path("out/state.json").read_text())
    assert len(state["runs"]) == 1
    for index in "03":
        kept = state["tallies"][index]
        state["tallies"][index] = {
            "rate": {"bits_per_frame": kept["rate"]["bits_per_frame"]},
            "correlated": True,
            "budget": 30,
        }
    Path("out/state.json").write_text(json.dumps({**state, "written": False}))
    with bench() as flags:
        assert command(f"{line} {flags}").status == 0
    again = pd.read_csv("out/results.csv")
    pd.testing.assert_frame_equal(again.drop([0, 3]), table.drop([0, 3]))
    assert again.frames.tolist() == [30] * 6
    np.testing.assert_allclose(again.snr_measured_db, table.snr_measured_db, atol=0.4)


@pytest.mark.long
def test_the_snr_of_an_imposed_channel_steps_and_the_waveforms_alternate_in_one_run(command):
    line = "sweep --engine radio --out out --snr 2,5,12 --precoder mmse --set waveform.kind=afdm,otfs --frames 8"
    assert "add --impose-channel" in command(line).stderr
    with bench(snr_db=45) as flags:
        said = command(f"{line} --impose-channel awgn {flags}")
    assert said.status == 0, said.stderr
    table = pd.read_csv("out/results.csv")
    assert (table.snr_db.tolist(), table.waveform.tolist()) == ([2, 5, 12] * 2, ["afdm"] * 3 + ["otfs"] * 3)
    assert (table.frames.tolist(), table.frames_lost.sum()) == ([8] * 6, 0)
    np.testing.assert_allclose(table.snr_measured_db, table.snr_db, atol=0.6)
    np.testing.assert_allclose(table.ber, erfc(np.sqrt(10 ** (table.snr_db / 10) / 2)) / 2, rtol=0.2, atol=1e-4)
    assert len(json.loads(Path("out/state.json").read_text())["runs"]) == 1


@pytest.mark.long
def test_packets_are_coded_on_radios_and_a_plug_in_that_fails_costs_only_its_points(command):
    Path("mine.py").write_text(
        "class Mine:\n"
        "    def __init__(self, waveform, order): self.calls = iter(range(200))\n"
        "    def precode(self, paths, symbols, noise_var): return symbols + 0 * next(self.calls)\n"
    )
    line = "sweep --engine radio --out out --fec --tx-gain -4,0 --precoder mine.py:Mine,rslp,mmse-receiver --frames 40"
    with bench(snr_db=11.3) as flags:
        said = command(f"{line} --precision 0 {flags}")
    assert said.status == 1, said.stderr
    table = pd.read_csv("out/results.csv")
    assert table.note.str.startswith("failed: ", na=False).tolist() == [True] * 2 + [False] * 4
    # The precoded burst has three packets of 200 bytes, with 158 of payload. The conventional one has two of 120.
    assert table.bits.tolist() == [0] * 2 + [40 * 3 * 158 * 8] * 2 + [40 * 2 * 90 * 8] * 2
    assert table.errors[[3, 5]].tolist() == table.bler[[3, 5]].tolist() == [0, 0]
    wrong_bytes = 1 - (1 - erfc(np.sqrt(10 ** (np.array([7.5, 6.8]) / 10) / 2)) / 2) ** 8
    for bler, correctable, length in ((table.bler[2], 16, 200), (table.bler[4], 10, 120)):
        best, worst = binom.sf(correctable, length, wrong_bytes)
        assert best < bler < worst


@pytest.mark.long
def test_the_antennas_in_use_alternate_in_one_run_with_two_ues(command):
    line = "sweep --engine radio --out out --antennas 2,4 --users 2 --frames 8 --precoder mmse"
    with bench(snr_db=4, users=2) as flags:
        said = command(f"{line} {flags} --set frame.downlink_symbols=20")
    assert said.status == 0, said.stderr
    two, four = pd.read_csv("out/results.csv").itertuples()
    assert (two.bits, two.frames_lost) == (four.bits, four.frames_lost) == (2 * 8 * 20 * 128, 0)
    # Four antennas make the users orthogonal, and give each twice the SNR that one would get from one antenna.
    for ber in (four.ber_user_0, four.ber_user_1):
        assert 0.8 < ber / (erfc(np.sqrt(10**0.4)) / 2) < 1.6
    assert two.ber > 3 * four.ber
