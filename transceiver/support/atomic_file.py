"""Replace a file in one step, once its new contents are on the disk. Everything here raises OSError."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def replace_file(path: Path, contents: IO[bytes], secret: bool = False) -> None:
    """A kill or a power cut leaves the old file or the new one. An older file's permissions stay."""
    target = _follow_links(path)
    with scratch_copy(target, contents, secret) as scratch:
        with suppress(OSError):
            shutil.copymode(target, scratch)
        scratch.replace(target)
    # Windows and some network disks cannot sync a folder.
    with suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def scratch_copy(path: Path, contents: IO[bytes], secret: bool = False) -> Iterator[Path]:
    """A hidden file beside `path`, synced to the disk and removed afterwards. Only its owner can read a secret."""
    scratch, mode = _scratch_path(path, str(os.getpid())), 0o600 if secret else 0o666
    try:
        scratch.unlink(missing_ok=True)
        # Not from `tempfile`, whose files ignore the umask.
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            contents.seek(0)
            shutil.copyfileobj(contents, file)
            file.flush()
            os.fsync(file.fileno())
        yield scratch
    finally:
        with suppress(OSError):
            scratch.unlink()


def spool_file(path: Path) -> IO[bytes]:
    """A temporary file on the disk of `path`, for contents that arrive slowly. Even a kill leaves nothing of it."""
    return tempfile.TemporaryFile(dir=_follow_links(path).parent)


def clear_leftovers(path: Path) -> None:
    """Remove the scratch copies of `path` that killed processes left."""
    pattern = _scratch_path(path, "*")
    with suppress(OSError):
        for leftover in pattern.parent.glob(pattern.name):
            leftover.unlink()


def _scratch_path(path: Path, process: str) -> Path:
    """It holds a hash of the target's name, which may itself be as long as a name can be."""
    target = _follow_links(path)
    return target.with_name(f".afdm-{zlib.crc32(os.fsencode(target.name)):08x}-{process}.part")


def _follow_links(path: Path) -> Path:
    """Before Python 3.13, `Path.resolve` raises RuntimeError at a loop of symbolic links."""
    return Path(os.path.realpath(path))
