"""Compile kernels with numba, and cache them so that a read-only or upgraded install still works."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import platformdirs

F = TypeVar("F", bound=Callable[..., Any])

# Everything that lets LLVM vectorise sums and fuse multiplies. NaN and infinity keep their meaning.
FAST_MATH = frozenset({"reassoc", "contract", "nsz", "arcp"})

_fingerprints: dict[str, str] = {}


def kernel(function: F) -> F:
    """Compile `function` on first use. It releases the GIL."""
    folder = _cache_folder(_fingerprint(function))
    compile_ = numba.njit(cache=folder is not None, nogil=True, fastmath=set(FAST_MATH), error_model="numpy")
    # numba reads this setting as it decorates, so the user's own functions are not affected.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
    try:
        compiled = compile_(function)
    finally:
        numba.config.CACHE_DIR = previous
    if disk_cache := getattr(compiled, "_cache", None):
        # numba raises on a full disk, although the kernel is compiled by then. It has no public way to prevent that.
        disk_cache.save_overload = partial(_save_if_possible, disk_cache.save_overload)
    return compiled


def _save_if_possible(save: Callable[..., None], *arguments: Any) -> None:
    with contextlib.suppress(OSError):
        save(*arguments)


def _fingerprint(function: Callable[..., Any]) -> str:
    """A hash of all source that a module's kernels are built from.

    numba only notices changes to a kernel's own file, and would keep a stale copy of what it calls, and of the
    constants that it imports.
    """
    if function.__module__ not in _fingerprints:
        digest = hashlib.sha256(numba.__version__.encode())
        for path in (function.__code__.co_filename, __file__, Path(__file__).with_name("simd.py")):
            digest.update(Path(path).read_bytes())
        for value in function.__globals__.values():
            digest.update(_fingerprints.get(getattr(value, "__module__", ""), "").encode())
            if isinstance(value, int | float | complex | np.generic | np.ndarray):
                digest.update(np.asarray(value).tobytes())
        _fingerprints[function.__module__] = digest.hexdigest()[:16]
    return _fingerprints[function.__module__]


@cache
def _cache_folder(fingerprint: str) -> str | None:
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("afdm-transceiver")
    folder = Path(root) / fingerprint
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, tempfile would try a forbidden folder for hours.
        (probe := folder / f"probe-{os.getpid()}").touch()
        probe.unlink()
    except OSError:
        return None
    return str(folder)
