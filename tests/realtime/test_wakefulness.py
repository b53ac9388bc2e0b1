"""The request that idle cores stay awake."""

import os
import sys
from pathlib import Path

import psutil
import pytest

from transceiver.support import wakefulness
from transceiver.support.wakefulness import cores_awake

DEVICE = Path("/dev/cpu_dma_latency")


@pytest.fixture
def request_file(tmp_path, monkeypatch):
    monkeypatch.setattr(wakefulness, "_IDLE_DRIVER", tmp_path / "driver")
    monkeypatch.setattr(wakefulness, "_REQUEST", tmp_path / "request")
    return tmp_path / "request"


def is_open(path):
    return any(Path(each.path).name == path.name for each in psutil.Process().open_files())


@pytest.mark.parametrize(("driver", "limit_us"), [("intel_idle", 10), ("acpi_idle", 10), ("haltpoll", 0)])
def test_the_limit_suits_the_driver_and_is_held_only_within(request_file, driver, limit_us):
    request_file.touch()
    request_file.with_name("driver").write_text(f"{driver}\n")
    with cores_awake() as given:
        assert (given, is_open(request_file)) == (True, True)
        assert request_file.read_bytes() == limit_us.to_bytes(4, sys.byteorder)
    assert not is_open(request_file)


@pytest.mark.parametrize(("driver", "has_device"), [(None, True), ("none", True), ("intel_idle", False)])
def test_a_host_that_cannot_do_it_is_only_reported(request_file, driver, has_device):
    if has_device:
        request_file.touch()
    if driver:
        request_file.with_name("driver").write_text(driver)
    with cores_awake() as given:
        assert (given, request_file.exists()) == (False, has_device)


@pytest.mark.skipif(not os.access(DEVICE, os.W_OK), reason="this user may not ask")
def test_the_kernel_takes_the_limit():
    with cores_awake() as given, DEVICE.open("rb", buffering=0) as limit:
        if not given:
            pytest.skip("this kernel has no idle driver")
        assert int.from_bytes(limit.read(4), sys.byteorder) <= 10
