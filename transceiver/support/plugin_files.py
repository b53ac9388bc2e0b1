"""Find and load the class that `my_file.py:MyClass` names, or that was given as a class.

Only a name given on this host gets here.
"""

import ast
import importlib.util
import re
import sys
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from transceiver.support.errors import InputError, LinkError
from transceiver.support.plugin_classes import is_class_name, registered, without_digest


class PluginError(InputError, LinkError):
    """A plug-in is wrong. It is bad input, and a link that meets it ends with the counts so far."""

    def __init__(self, message: str) -> None:
        LinkError.__init__(self, "plug-in", message)


def is_plugin(name: str) -> bool:
    return is_plugin_file(name) or is_class_name(name)


def is_plugin_file(name: str) -> bool:
    """Whether `name` has the form FILE.py:CLASS."""
    return re.fullmatch(r"[^\0\n]+\.py:\w+", name) is not None


def split(name: str) -> tuple[Path, str]:
    """The file and the class in a plug-in's name."""
    file, _, attribute = name.rpartition(":")
    return Path(file).expanduser(), attribute


def class_of(name: str) -> str:
    """The name of a plug-in's class. Any other text stays as it is."""
    return split(name)[1] if is_plugin_file(name) else without_digest(name)


def absolute_name(name: str) -> str:
    """A plug-in's name with its full path, or a built-in name as it is. This reads the file, but does not run it."""
    if is_class_name(name) and not registered(name):
        raise PluginError(f"the plug-in {name} was a class in Python. Give that again, or name it as FILE.py:CLASS.")
    if not is_plugin_file(name):
        return name
    path, attribute = split(name)
    try:
        tree = ast.parse(path.read_bytes())
    except OSError as error:
        raise PluginError(f"cannot read the plug-in {name}: {error.strerror}. Check the name and the folder.") from None
    except (SyntaxError, ValueError) as error:
        raise PluginError(f"the plug-in {name} is not valid Python: {error}.") from None
    nodes = list(ast.walk(tree))
    if not {attribute, "*"} & {getattr(node, field, None) for node in nodes for field in ("name", "asname", "id")}:
        classes = ", ".join(node.name for node in nodes if isinstance(node, ast.ClassDef)) or "none"
        raise PluginError(f"the plug-in {name} names no class of that file. Its classes: {classes}.")
    return f"{path.absolute()}:{attribute}"


@contextmanager
def plugin_errors(name: str) -> Iterator[None]:
    """Turn whatever the plug-in raises into an error that gives its name and the line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename) in _sources_of(name)]
        where = f" at line {lines[-1]}" if lines else ""
        # The message goes into JSON, which cannot hold half of a surrogate pair.
        said = str(error).encode(errors="replace").decode()
        raise PluginError(f"the plug-in {name} raised {type(error).__name__}{where}: {said}") from None


def _sources_of(name: str) -> set[Path]:
    if given := registered(name):
        return {Path(each.__code__.co_filename) for each in vars(given).values() if isinstance(each, FunctionType)}
    return {split(name)[0].absolute()}


def load(name: str) -> Any:
    """The class. Its file runs once in a process, and again if it has changed."""
    if is_class_name(name):
        return registered(absolute_name(name))
    path, attribute = split(name)
    with plugin_errors(name):
        return getattr(_module(path.absolute(), path.read_bytes()), attribute)


@cache
def _module(path: Path, source: bytes) -> Any:
    spec = importlib.util.spec_from_file_location(f"afdm_plugin_{zlib.crc32(bytes(path)):x}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # Last, so that it can import the files beside it and they cannot hide a library.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    # Not through the loader, whose byte-code cache misses an edit of the same size within one second.
    exec(compile(source, path, "exec"), module.__dict__)
    return module
