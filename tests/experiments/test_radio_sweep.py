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


@contextlib.contextmanager
def bench():
    """The flags that reach an emulated AWGN channel, with a UE behind it."""
    radio, control = f"--radio=emulator:127.0.0.1:{free_port()}", f"--control=127.0.0.1:{free_port()}"
    lines = (["emulator", radio, "--channel=awgn", "--snr=12"], ["ue", radio, control])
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
