"""The kernels' cache, on a small package of its own. Each import afresh stands for a new process."""

import importlib
import sys

import pytest

from transceiver.dsp.kernels import jit

SOURCES = {
    "numbers_of_it": "FACTOR = 2.0\n",
    "callee_of_it": """from numbers_of_it import FACTOR
from transceiver.dsp.kernels.jit import kernel
@kernel
def scaled(x): return FACTOR * x
""",
    "caller_of_it": """from callee_of_it import scaled
from transceiver.dsp.kernels.jit import kernel
@kernel
def outer(x): return scaled(x) + 1.0
""",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def forget():
        jit._cache_folder.cache_clear()
        for name in SOURCES:
            sys.modules.pop(name, None)
            jit._fingerprints.pop(name, None)

    def start():
        """The kernel's answer, and whether it came from the cache."""
        forget()
        outer = importlib.import_module("caller_of_it").outer
        return outer(10.0), bool(outer.stats.cache_hits)

    yield start
    forget()


def test_changed_source_never_meets_stale_code(start, tmp_path):
    assert start() == (21, False)
    assert start() == (21, True)
    (tmp_path / "callee_of_it.py").write_text(SOURCES["callee_of_it"].replace("* x", "+ x"))
    assert start() == (13, False)
    (tmp_path / "numbers_of_it.py").write_text("FACTOR = 3.0\n")
    assert start() == (14, False)


def test_kernels_run_without_a_cache_folder_that_can_be_written(start, tmp_path):
    # A file in the folder's place stops even an administrator.
    (tmp_path / "cache").touch()
    assert start() == start() == (21, False)
    assert not list(tmp_path.rglob("*.nb?"))


def test_kernels_run_when_the_disk_fills_as_they_are_saved(start):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
    try:
        on_a_full_disk = start()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (on_a_full_disk, start(), start()) == ((21, False), (21, False), (21, True))


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: bytes(len(data))],
    ids=["empty", "cut", "zeros"],
)
def test_a_cache_file_that_a_power_cut_damaged_is_made_again(start, tmp_path, files, damage):
    start()
    for path in tmp_path.rglob(files):
        path.write_bytes(damage(path.read_bytes()))
    assert (start(), start()) == ((21, False), (21, True))
