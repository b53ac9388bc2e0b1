"""The plug-in signatures of release 0.1.0 are still called as they were."""

import shutil
from pathlib import Path

import pytest
from release.stored import read_json

FRAMES = 8


@pytest.fixture(autouse=True)
def plug_ins(in_a_copy_of_the_data):
    shutil.copy(Path(__file__).with_name("plug_ins.py"), "mine.py")


@pytest.fixture
def sweep(afdm):
    line = f"sweep --out new --subcarriers 32 --speed 200km/h --frames {FRAMES} --precision 0 --workers 1"
    return lambda flags: afdm(f"{line} {flags}")["points"]


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 12), ("16qam", 20)])
def test_a_precoder_does_what_its_built_in_twin_does(sweep, modulation, snr_db):
    names = "mine.py:OneSymbol,mmse,mine.py:WholeBurst,rslp,mine.py:NeverConverges"
    points = sweep(f"--modulation {modulation} --snr {snr_db} --precoder {names}")
    one_symbol, mmse, whole_burst, rslp, unconverged = (point["errors"] for point in points)
    assert 0 < points[3]["ber"] < 0.05
    assert one_symbol == pytest.approx(mmse, rel=0.05)
    assert whole_burst == pytest.approx(rslp, rel=0.05)
    assert unconverged == whole_burst
    assert [point["frames_fallback"] for point in points] == [0, 0, 0, 0, FRAMES]


@pytest.mark.long
def test_an_estimators_paths_are_what_the_bs_precodes_for(sweep):
    right, wrong = sweep("--snr 20 --estimator mine.py:Estimator,mine.py:EstimatorWithWrongSigns")
    assert (right["frames"], right["frames_fallback"]) == (FRAMES, 0)
    assert right["ber"] < 0.01
    assert wrong["ber"] > 0.1


@pytest.mark.long
def test_plug_ins_run_on_the_link(afdm):
    result = afdm("loopback --config result.json --estimator mine.py:Estimator --precoder mine.py:WholeBurst")
    stored = read_json("result.json")
    assert result["frames"] == stored["frames"]
    for direction in ("downlink", "uplink"):
        assert result[direction]["bits"] == stored[direction]["bits"]
        assert result[direction]["ber"] < 2 * stored[direction]["ber"]
