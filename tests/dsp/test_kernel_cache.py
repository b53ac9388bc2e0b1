"""The kernels' cache, on a small package of its own. Each import afresh stands for a new process."""

import importlib
import subprocess
import sys

import numba
import numpy as np
import pytest

from transceiver.dsp.kernels import jit
from transceiver.support import compiling

SOURCES = {
    "numbers_of_it": "FACTOR = 2.0\n",
    "callee_of_it": """from numbers_of_it import FACTOR
from transceiver.dsp.kernels.jit import kernel
@kernel
def scaled(x): return FACTOR * x
""",
    "caller_of_it": """import numpy as np
from callee_of_it import scaled
from transceiver.dsp.kernels.jit import kernel
@kernel
def outer(x): return scaled(x) + 1.0
@kernel
def ramp(count, step=1.0):
    out = np.zeros(count)
    for i in range(count):
        out[i] = scaled(i * step)
    return out
@kernel
def first(values): return values[0]
""",
}
BOTH = {"caller_of_it.outer", "callee_of_it.scaled"}


@pytest.fixture
def start(tmp_path, monkeypatch):
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def forget():
        for name in SOURCES:
            sys.modules.pop(name, None)
            jit._fingerprints.pop(name, None)

    def start(call=lambda module: module.outer(10.0)):
        """The answer, and the kernels that were compiled for it."""
        forget()
        compiled = set()
        with compiling.watched(lambda report: compiled.add(report.kernel)):
            return call(importlib.import_module("caller_of_it")), compiled

    yield start
    forget()


def test_changed_source_never_meets_stale_code(start, tmp_path):
    assert start() == (21, BOTH)
    assert start() == (21, set())
    (tmp_path / "callee_of_it.py").write_text(SOURCES["callee_of_it"].replace("* x", "+ x"))
    assert start() == (13, BOTH)
    (tmp_path / "numbers_of_it.py").write_text("FACTOR = 3.0\n")
    assert start() == (14, BOTH)


def test_a_callee_is_compiled_once_for_all_its_callers(start):
    start()
    assert start(lambda module: module.ramp(3).tolist()) == ([0, 2, 4], {"caller_of_it.ramp"})


def test_a_new_process_makes_arrays_and_raises_without_the_compiler(start, tmp_path):
    # Only the wrapper of `first` counts references.
    start(lambda module: module.first(module.ramp(2, step=0.5)))
    script = """import sys, numpy, caller_of_it
print(caller_of_it.first(numpy.ones(1)), caller_of_it.ramp(2, step=0.5), "numba.np.arraymath" in sys.modules)
caller_of_it.ramp(-1, 0.5)"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert done.stdout == "1.0 [0. 1.] False\n"
    assert done.stderr.endswith("ValueError: negative dimensions not allowed\n")


def test_the_users_own_numba_functions_still_work(start):
    start(lambda module: module.ramp(3))
    outer = sys.modules["caller_of_it"].outer
    assert numba.njit(lambda count: np.zeros(count) + outer(1.0))(2).tolist() == [3, 3]


def test_kernels_run_without_a_cache_folder_that_can_be_written(start, tmp_path):
    # A file in the folder's place stops even an administrator.
    (tmp_path / "cache").touch()
    assert start() == start() == (21, BOTH)


def test_kernels_run_when_the_disk_fills_as_they_are_saved(start):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
    try:
        on_a_full_disk = start()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (on_a_full_disk, start(), start()) == ((21, BOTH), (21, BOTH), (21, set()))


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[:99] + bytes(len(data) - 99)],
    ids=["empty", "cut", "zeros"],
)
def test_a_cache_file_that_a_power_cut_damaged_is_made_again(start, tmp_path, damage):
    start()
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert (start(), start()) == ((21, BOTH), (21, set()))
