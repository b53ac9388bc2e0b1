"""The quick part of scripts/fault_campaign.py, and proof that its checks can fail."""

import copy
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

if sys.platform != "linux":
    pytest.skip("the campaign needs Linux", allow_module_level=True)
sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))

import msgspec
from campaign_parts import checks
from campaign_parts.rack import Rack
from fault_campaign import trial
from helpers import inline

from transceiver.radio.emulated import wire
from transceiver.radio.tuning import tuning_of


@pytest.mark.long
@pytest.mark.parametrize(
    ("scene", "faults"),
    [
        ("paper", ["kill ue", "garble messages", "nan", "kill emulator", "stale messages"]),
        ("real time", ["pause bs", "kill bs", "drop messages"]),
        ("file", ["terminate ue", "pause emulator"]),
        ("watched", ["pause ue", "full disk"]),
    ],
)
def test_a_run_stays_whole(scene, faults, tmp_path):
    # However late a busy host makes the bursts, the run must go on.
    injected, breaches = trial(tmp_path, scene, faults, 1, **{"run.patience": 10**6})
    assert breaches == []
    # On a busy host the frames can run out during a fault.
    assert injected == faults[: max(len(injected), 1)]


def test_the_checks_find_what_they_look_for(tmp_path):
    good = msgspec.to_builtins(inline(run__frames=3).run())
    with closing(Rack(tmp_path, "paper", 3, False, 1)) as rack:

        def send(samples):
            rack.radio.passes(b"bs", True, [wire.encode(wire.Write(0, 0)), samples.astype(np.complex64).tobytes()])

        def found(result=good, text=None):
            (rack.out / "bs.json").write_text(text or msgspec.json.encode(result).decode())
            return [breach.split(":")[0] for breach in checks.of_files(rack)]

        rack.radio.passes(b"bs", True, [wire.encode(wire.Open(wire.VERSION, "bs", tuning_of(rack.settings)))])
        assert found() == ["counts"], "three downlinks are counted, and none was on the air"
        for level in (0.1, 0.9, np.nan):
            send(np.full(20_000, level))
        assert len(rack.radio.breaches) == 2
        assert [breach.split(":")[0] for breach in checks.left_open(rack)] == ["live transmitter"]
        assert found() == []
        assert found(text='{"frames": {') == ["corrupt file"]
        for section, key in (("frames", "planned"), ("downlink", "bits"), ("stages", "downlink_locked")):
            wrong = copy.deepcopy(good)
            wrong[section][key] -= 1
            assert found(wrong) == ["counts"]
