"""A file that gets its name only once it is whole and on the disk."""

import contextlib
import os
import shutil
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

_OPEN_FILES = Path("/proc/self/fd")


class AtomicFile:
    """The next contents of `path`. Until `keep`, an older file there is untouched. Raises OSError.

    On Linux it has no name while it is written, so even a kill leaves nothing. Elsewhere it is a hidden file,
    which `clear_leftovers` removes. Only its owner can read a `secret` one.
    """

    def __init__(self, path: Path, secret: bool = False) -> None:
        self._target, self._mode = _real(path), 0o600 if secret else 0o666
        self._scratch = self._target.with_name(f"{_stem(self._target)}{os.getpid()}.part")
        self._unnamed = _open_unnamed(self._target.parent, self._mode)
        self._file = self._unnamed or self._open_named()

    def write(self, data: bytes) -> None:
        """Add to its end."""
        self._file.write(data)

    def sync(self) -> None:
        """Wait until the disk has it all. Some disks say only now that they are full."""
        self._file.flush()
        os.fsync(self._file.fileno())

    def keep(self) -> None:
        """Replace `path` in one step, which a power cut does not undo. An older file's permissions stay."""
        self.sync()
        if self._unnamed:
            self._name(self._unnamed)
        self._file.close()
        with contextlib.suppress(OSError):
            shutil.copymode(self._target, self._scratch)
        self._scratch.replace(self._target)
        _sync_folder(self._target.parent)

    def close(self) -> None:
        """Drop it, unless it has been kept."""
        with contextlib.suppress(OSError):
            self._file.close()
        with contextlib.suppress(OSError):
            self._scratch.unlink()

    def _open_named(self) -> BinaryIO:
        self._scratch.unlink(missing_ok=True)
        return open(self._scratch, "xb", opener=lambda name, flags: os.open(name, flags, self._mode))

    def _name(self, unnamed: BinaryIO) -> None:
        try:
            # Python follows the link only if it is given a folder's descriptor, which a full path then overrides.
            os.link(_OPEN_FILES / str(unnamed.fileno()), self._scratch, src_dir_fd=unnamed.fileno())
        except OSError:
            self._file = self._open_named()
            with unnamed:
                unnamed.seek(0)
                shutil.copyfileobj(unnamed, self._file)
            self.sync()


def clear_leftovers(path: Path) -> None:
    """Remove the drafts of `path` that a killed process left."""
    target = _real(path)
    with contextlib.suppress(OSError):
        for leftover in target.parent.glob(f"{_stem(target)}*.part"):
            leftover.unlink()


def _real(path: Path) -> Path:
    """Past any symbolic links. Before Python 3.13, `Path.resolve` raises RuntimeError at a loop of them."""
    return Path(os.path.realpath(path))


def _stem(target: Path) -> str:
    """Of a fixed length, since the target's own name may be as long as a name can be."""
    return f".afdm-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _open_unnamed(folder: Path, mode: int) -> BinaryIO | None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, mode), "r+b")
    return None


def _sync_folder(folder: Path) -> None:
    """Windows and some network disks cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
