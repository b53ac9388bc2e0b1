"""What the design rules out, beyond the import rules."""

import ast
import gc
from collections import Counter
from pathlib import Path
from types import FunctionType, ModuleType

import pytest
from helpers import inline
from numba.core.dispatcher import Dispatcher

import transceiver
from transceiver.emulator.air import Air
from transceiver.link.payload import Payload
from transceiver.runtime.simulation import InProcessRadio
from transceiver.settings.schema import ChannelSettings, FrontendSettings, RunSettings, Settings

SEED = 918_273_645


def secrets_held_by(root):
    """What `root` can reach that it must not know.

    The walk ends at a radio, which gives out samples only, and at code. Through a kernel it would reach all of the
    compiler, with whatever other tests have left there.
    """
    seen, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type | ModuleType | Dispatcher | InProcessRadio):
            continue
        seen[id(item)] = item
        # A function holds what it closes over, and not all of its module.
        waiting += (item.__closure__ or ()) if isinstance(item, FunctionType) else gc.get_referents(item)
    secret = Settings | ChannelSettings | FrontendSettings | RunSettings | Payload | Air
    found = {type(item).__name__ for item in seen.values() if isinstance(item, secret)}
    return found | {"seed" for item in seen.values() if type(item) is int and item == SEED}


@pytest.mark.parametrize("precoder", ["rslp", "mmse-receiver"])
def test_the_signal_path_cannot_reach_the_seed_the_true_channel_or_the_expected_bits(precoder):
    link = inline(run__seed=SEED, run__frames=3, link__precoder=precoder)
    assert link.run().frames.delivered == 3
    assert secrets_held_by([link.bs.loop.station, link.bs.loop.policy, link.ue._receivers]) == set()
    assert secrets_held_by(lambda: link) >= {"seed", "Settings", "ChannelSettings", "SeededBits", "Air"}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in Path(transceiver.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert names["BaseStation"] == 1
    assert [name for name, count in names.items() if count > 1] == []
