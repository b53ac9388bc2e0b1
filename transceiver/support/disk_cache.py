"""Keep on disk what is slow to make, and have only one process make it.

A process *claims* an entry with an empty file beside it, and touches that file as the compiler goes from step to step.
The others wait while the claim is fresh. So one that is killed, stopped or hung holds them up for `STALE_S` at most.
Where nothing can be written, each process makes the entry for itself.
"""

import hashlib
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

from transceiver.support import compiling

# Longer than LLVM takes for the largest kernel on a slow host. If it is not, that kernel is compiled twice.
STALE_S = 10.0
_POLL_S = 0.02
_DIGEST_BYTES = hashlib.sha256().digest_size


def cached(name: str, make: Callable[[], bytes]) -> bytes:
    """What `make` returns, or once returned under this `name`. The name must change with all that it depends on."""
    path = folder() / name
    claim = path.with_name(f"{name}.claim")
    while (contents := _read(path)) is None:
        if _take(claim):
            try:
                with compiling.announced(lambda: _renew(claim)):
                    # Its last holder may have finished since the look above.
                    return _read(path) or _write(path, make())
            finally:
                with suppress(OSError):
                    claim.unlink()
        compiling.step()
        time.sleep(_POLL_S)
    return contents


def folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("afdm-transceiver"))


def _take(claim: Path) -> bool:
    """Whether it is this process's turn."""
    with suppress(OSError):
        claim.parent.mkdir(parents=True, exist_ok=True)
    try:
        claim.touch(exist_ok=False)
    except FileExistsError:
        try:
            if abs(time.time() - claim.lstat().st_mtime) < STALE_S:
                return False
        except OSError:
            return False
        _renew(claim)
    except OSError:
        pass
    return True


def _renew(claim: Path) -> None:
    with suppress(OSError):
        os.utime(claim)


def _read(path: Path) -> bytes | None:
    """None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, contents = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return contents if hashlib.sha256(contents).digest() == digest else None


def _write(path: Path, contents: bytes) -> bytes:
    """The digest tells a reader of a file that is half written, or that a full disk or a power cut has cut short."""
    with suppress(OSError):
        path.write_bytes(hashlib.sha256(contents).digest() + contents)
    return contents
