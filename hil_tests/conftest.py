"""The options and fixtures of the hardware-in-the-loop suite."""

import time
from pathlib import Path

import pytest
from bench import Bench
from rig_file import read_rig

from transceiver.support.errors import InputError

_RIG, _FOLDER = pytest.StashKey(), pytest.StashKey()


def pytest_addoption(parser):
    group = parser.getgroup("radios")
    group.addoption("--rig", type=Path, help="the rig file; hil_tests/rigs has examples")
    group.addoption("--transmit", action="store_true", help="let the radios transmit, as the rig file says")
    group.addoption("--require-hardware", action="store_true", help="fail, and do not skip, without the radios")
    group.addoption("--results", type=Path, default=Path("hil-results"), help="where each run gets a folder")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if (path := config.getoption("rig")) is None:
        return
    if config.getoption("numprocesses", None):
        raise pytest.UsageError("the tests share the radios, so they cannot run side by side. Leave out -n.")
    try:
        config.stash[_RIG] = read_rig(path)
        folder = config.stash[_FOLDER] = _new_folder(config.getoption("results").resolve())
    except (InputError, OSError) as error:
        raise pytest.UsageError(str(error)) from None
    (folder / "rig.toml").write_bytes(path.read_bytes())
    config.option.xmlpath = config.option.xmlpath or str(folder / "junit.xml")


def pytest_generate_tests(metafunc):
    """A step with a `sender` and a `listener` runs each way between the BS and each UE."""
    if "sender" in metafunc.fixturenames:
        ues = list(rig.ends)[1:] if (rig := metafunc.config.stash.get(_RIG, None)) else ["ue"]
        metafunc.parametrize(("sender", "listener"), [pair for ue in ues for pair in (("bs", ue), (ue, "bs"))])


def pytest_collection_modifyitems(config, items):
    """Leave out the steps that are for more antennas or UEs than the rig has."""
    rig = config.stash.get(_RIG, None)
    counts = {"several_antennas": rig.antennas if rig else 1, "several_ues": len(rig.ues) if rig else 1}
    items[:] = [item for item in items if all(counts.get(mark.name) != 1 for mark in item.iter_markers())]


def _new_folder(parent):
    stamp = time.strftime("%Y%m%d-%H%M%S")
    taken = len(list(parent.glob(f"{stamp}*")))
    (folder := parent / (f"{stamp}-{taken + 1}" if taken else stamp)).mkdir(parents=True)
    return folder


def _unavailable(config, reason):
    if config.getoption("require_hardware"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def bench(pytestconfig, record_testsuite_property):
    """The rig, once all its radios have answered."""
    if _RIG not in pytestconfig.stash:
        _unavailable(pytestconfig, "there is no rig. Describe your radios in a file, and give it with --rig=FILE.")
    stash, option = pytestconfig.stash, pytestconfig.getoption
    bench = Bench(stash[_RIG], option("rig").resolve(), stash[_FOLDER], option("transmit"))
    try:
        answers = bench.probe("present", "gain", *bench.roles)
    except pytest.fail.Exception as failure:
        _unavailable(pytestconfig, f"a radio is missing: {failure.msg}")
    record_testsuite_property("source", "emulated" if any(answer["virtual"] for answer in answers) else "hardware")
    bench.timed = {role for role, answer in zip(bench.roles, answers, strict=True) if answer["timestamps"]}
    return bench


@pytest.fixture
def on_air(bench, pytestconfig):
    """The same, for a test that transmits."""
    if not bench.transmit:
        _unavailable(pytestconfig, "this test transmits. Allow that with --transmit.")
    return bench
