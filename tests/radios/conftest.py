"""Virtual rigs for the tests. Without the radio libraries they skip, unless AFDM_REQUIRE_RADIO_LIBRARIES is set."""

import os
import shutil
import subprocess

import pytest
from radios.virtual.rig import VirtualRig, build_module
from radios.virtual.scan import Scan

from transceiver.radio.hardware.libraries import load_pyadi, load_soapy
from transceiver.support.errors import LinkError


def _missing(reason):
    if os.environ.get("AFDM_REQUIRE_RADIO_LIBRARIES"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def _require(load):
    try:
        return load()
    except LinkError as error:
        _missing(str(error))


@pytest.fixture(scope="session")
def soapy_module(tmp_path_factory):
    _require(load_soapy)
    folder = tmp_path_factory.mktemp("soapy")
    if not shutil.which("c++"):
        _missing("the virtual SoapySDR module needs a C++ compiler. Run `sudo apt install g++`.")
    try:
        build_module(folder)
    except subprocess.CalledProcessError:
        _missing("the virtual SoapySDR module did not compile. Run `sudo apt install libsoapysdr-dev`.")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
        load_soapy().loadModule(str(folder / "afdmVirtual.so"))
        yield


@pytest.fixture
def make_rig(request):
    """Takes the arguments of `VirtualRig`."""
    rigs = []

    def make(kind, **options):
        if kind != "usrp":
            _require(load_pyadi)
        if kind != "pluto-iio":
            request.getfixturevalue("soapy_module")
        rigs.append(VirtualRig(kind, **options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()


@pytest.fixture
def scan(monkeypatch):
    """Takes a rig, whose radios can then be named as real ones are."""
    return lambda rig: Scan(rig, load_soapy(), monkeypatch)
