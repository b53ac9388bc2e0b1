"""Read the files that people type, and write ours so that a crash never leaves half of one."""

import codecs
import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from transceiver.support.atomic_file import AtomicFile, clear_leftovers
from transceiver.support.errors import InputError, LinkError

MAX_TEXT_BYTES = 1_000_000
_RESULT_BYTES = 16_000
_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
_FIXES = {
    errno.ENOSPC: "Free some space, or choose another disk.",
    errno.EDQUOT: "Free some space, or choose another disk.",
    errno.EFBIG: "Raise the limit on a file's size, or choose another disk.",
    errno.EACCES: "Make it and its folder writable, close any program that holds it, or choose another place.",
    errno.EROFS: "Choose a disk that can be written.",
    errno.ENOENT: "Make its folder first, or choose another.",
}


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """The text of a small file in UTF-8, UTF-16 or Windows-1252, with any BOM and line ending."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the name and the folder.") from None
    if len(data) > limit:
        raise InputError(f"{path} is over the limit of {limit:,} bytes. Is it the right file?")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def require_writable(path: Path, room: int = _RESULT_BYTES) -> None:
    """Raise InputError now, and not after a long run, unless `room` bytes can be written to `path`."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give a file name, such as {path / 'result.json'}.")
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        if not _is_stream(path):
            clear_leftovers(path)
            with closing(AtomicFile(path)) as trial:
                # Not zeros, which a disk that compresses would find room for.
                trial.write(os.urandom(room))
                trial.sync()
    except OSError as error:
        raise InputError(f"cannot write {path}: {cause_and_fix(error)}") from None


def require_folder(folder: Path, names: Iterable[str], room: int) -> None:
    """Make `folder`. Raise InputError unless the files `names`, of `room` bytes in all, can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {cause_and_fix(error)}") from None
    for index, name in enumerate(names):
        require_writable(folder / name, 0 if index else room)


def require_apart(flag: str, output: Path | None, others: Iterable[Path | None]) -> None:
    """Raise InputError if `output`, which `flag` names, is one of the `others` that the command reads or writes."""
    for other in filter(None, others):
        if output and os.path.realpath(output) == os.path.realpath(other) and not _is_stream(output):
            raise InputError(f"{flag} would overwrite {other}, which this command needs. Choose another name.")


def write_bytes(path: Path, data: bytes, secret: bool = False) -> None:
    """Replace `path` in one step, or raise OSError and leave it as it was. Only its owner can read a `secret` file."""
    if _is_stream(path):
        sys.stdout.flush()
        descriptor = _STANDARD_STREAMS.get(str(path))
        with open(descriptor or path, "wb", closefd=not descriptor) as stream:
            stream.write(data)
        return
    with closing(AtomicFile(path, secret)) as draft:
        draft.write(data)
        draft.keep()


def write_json(path: Path, value: Any, secret: bool = False) -> None:
    """Write a struct or plain data as indented JSON."""
    write_bytes(path, msgspec.json.format(msgspec.json.encode(value)) + b"\n", secret)


@contextmanager
def writing(path: Path, then: str = "") -> Iterator[None]:
    """Turn a failure to write `path` into a LinkError. `then` says what has become of the work."""
    try:
        yield
    except OSError as error:
        raise LinkError("output", f"cannot write {path}: {cause_and_fix(error)} {then}".rstrip()) from None


def cause_and_fix(error: OSError) -> str:
    """Why a write failed and what to do about it, as the end of a message."""
    return f"{error.strerror or error}. {_FIXES.get(error.errno or 0, 'Check the name, the folder and the disk.')}"


def _is_stream(path: Path) -> bool:
    """A pipe or a device is written to and never replaced. Nor is a log that /dev/stdout leads to."""
    return str(path) in _STANDARD_STREAMS or (os.path.exists(path) and not path.is_file())  # noqa: PTH110
