"""Plug-ins that are given as classes, from a script or a notebook. In the settings each stands as CLASS@DIGEST.

The digest covers the class's code and the values that it uses. So it tells an edited class from the one that began a
sweep, and is the same when the same script runs again.
"""

import contextlib
import dis
import hashlib
import io
import pickle
import re
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from transceiver.support.errors import InputError

# What Python and its caches add to a class, and what does not change its behaviour.
_NOT_DESCRIBED = re.compile(r"__(dict|weakref|doc|module|firstlineno|slotnames|annotations|dataclass_\w+)__|_abc_impl")
_classes: dict[str, type] = {}


def register(given: type) -> str:
    """The name under which the settings hold this class."""
    description = io.BytesIO()
    try:
        _Describer(description, given.__module__).dump(given)
    except Exception:  # it holds something, such as an open file, that only this very class has
        description.write(b"%d" % id(given))
    title = re.sub(r"\W", "_", given.__name__)
    _classes[name := f"{title}@{hashlib.sha256(description.getvalue()).hexdigest()[:8]}"] = given
    return name


def is_class_name(name: str) -> bool:
    return re.fullmatch(r"\w+@[0-9a-f]{8}", name) is not None


def without_digest(name: str) -> str:
    """A class's own name. Any other text stays as it is."""
    return name.partition("@")[0] if is_class_name(name) else name


def registered(name: str) -> type | None:
    return _classes.get(name)


def packed(names: Iterable[str]) -> bytes:
    """Those of the plug-ins that are classes, for `unpack` in another process of ours. Raises InputError."""
    if not (classes := {name: _classes[name] for name in names if is_class_name(name)}):
        return b""
    import cloudpickle

    homes = {sys.modules.get(each.__module__) for each in classes.values()}
    with contextlib.ExitStack() as stack:
        # The other process must not import a script, since that would run it.
        for home in (home for home in homes if home and not home.__name__.startswith("transceiver.")):
            cloudpickle.register_pickle_by_value(home)
            stack.callback(cloudpickle.unregister_pickle_by_value, home)
        try:
            return pickle.dumps((sys.path, {name: cloudpickle.dumps(each) for name, each in classes.items()}))
        except Exception as error:
            raise InputError(
                f"the plug-in {' or '.join(map(without_digest, classes))} cannot go to another process: {error}. "
                "Make that object in its __init__, or stay in this process with `simulate` or workers=1."
            ) from None


def unpack(package: bytes) -> None:
    path, classes = pickle.loads(package) if package else ([], {})
    sys.path += [folder for folder in path if folder not in sys.path]
    _classes.update({name: pickle.loads(data) for name, data in classes.items() if name not in _classes})


class _Describer(pickle.Pickler):
    """Writes the functions and classes of the module `home` by what they hold, and all others by name."""

    def __init__(self, file: io.BytesIO, home: str) -> None:
        super().__init__(file, 5)
        self._home = home

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType):
            is_at_home = value.__module__ == self._home and not self._home.startswith("transceiver.")
            if not (is_at_home or "<locals>" in value.__qualname__):
                return NotImplemented
        elif not isinstance(value, CodeType | ModuleType | property | staticmethod | classmethod):
            return NotImplemented
        return list, (), None, _parts_of(value)


def _parts_of(value: Any) -> Iterator[Any]:
    if isinstance(value, type):
        yield value.__bases__
        yield {name: each for name, each in vars(value).items() if not _NOT_DESCRIBED.fullmatch(name)}
    elif isinstance(value, FunctionType):
        yield value.__code__, value.__defaults__, value.__kwdefaults__
        yield [cell.cell_contents for cell in value.__closure__ or ()]
        yield [value.__globals__.get(name) for name in _names_in(value.__code__)]
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_consts
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield value.fget if isinstance(value, property) else value.__func__


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals that it reads, also in its comprehensions and inner functions."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)
