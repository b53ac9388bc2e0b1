"""A sweep on a virtual USRP, through SoapySDR."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import free_port
from radios.driving import end_settings
from radios.virtual.board import TX_GAIN

from transceiver.cli.main import run
from transceiver.runtime.ue import run_ue


@pytest.mark.long
def test_the_measured_snr_follows_the_gain(make_rig, tmp_path):
    rig, control = make_rig("usrp", channel__profile="awgn"), f"127.0.0.1:{free_port()}"
    values = rig.values("bs") | {"radio.tx_gain": f"{TX_GAIN - 10}:5:{TX_GAIN}", "control.address": control}
    line = ["sweep", "--engine=radio", f"--out={tmp_path / 'out'}", f"--config={rig.config}", "--frames=10"]
    line += ["--precoder=rslp,mmse-receiver", *(f"--set={name}={value}" for name, value in values.items())]
    assert run([*line, "--no-transmit"]) == 2
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run_ue, end_settings(rig, "ue", control__address=control), lambda _: None)
        assert run(line) == 0
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    assert (table.frames.tolist(), table.frames_lost.sum()) == ([10] * 6, 0)
    np.testing.assert_allclose(np.diff(table.snr_measured_db[:3]), 5, atol=1.2)
