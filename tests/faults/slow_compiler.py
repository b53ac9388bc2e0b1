"""Becomes `sitecustomize` of a test's three processes, and holds them up in numba's compiler.

Each line of HOLD_UP is "role owner function seconds ending". Before that function's first call the role compiles new
kernels for so long, and leaves a file named *.held. Then it goes on, or with the ending `hang` it stops making
progress in the middle of a compilation.
"""

import importlib
import os
import sys
import time
from pathlib import Path
from pkgutil import resolve_name

ROLES = ("emulator", "bs", "ue")


def compile_for(seconds, ending):
    import numba
    from numba.extending import overload

    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        numba.njit(lambda x: x + 1)(1)
        time.sleep(0.2)
    if ending == "hang":

        def stuck():
            pass

        overload(stuck)(lambda: time.sleep(600))
        numba.njit(lambda: stuck())()


def hold_up(owner, name, seconds, ending):
    owner = resolve_name(owner)
    original = getattr(owner, name)

    def slow(*arguments):
        setattr(owner, name, original)
        Path(__file__).with_name(f"{owner.__name__}.{name}.held").touch()
        compile_for(float(seconds), ending)
        return original(*arguments)

    setattr(owner, name, slow)


def set_up(role):
    # The waits are short, so the three start together, with their imports behind them.
    for module in ("runtime.bs", "runtime.ue", "emulator.server", "cli.main"):
        importlib.import_module(f"transceiver.{module}")
    folder, deadline = Path(__file__).parent, time.monotonic() + 300
    (folder / role).touch()
    while not all((folder / each).exists() for each in ROLES) and time.monotonic() < deadline:
        time.sleep(0.05)
    for slow_role, *how in map(str.split, os.environ["HOLD_UP"].splitlines()):
        if role == slow_role:
            hold_up(*how)


if "loopback" in sys.orig_argv:
    # Its forks do not start the interpreter again.
    from transceiver.runtime import process

    process.set_up()
    process.name_process = lambda name: set_up(name.removeprefix("afdm-"))
for word in set(ROLES).intersection(sys.orig_argv):
    set_up(word)
