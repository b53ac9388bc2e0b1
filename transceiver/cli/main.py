"""Parses the command line, and turns every expected failure into a message and an exit status."""

import contextlib
import pkgutil
import sys
import warnings
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import Any

from cyclopts import App, CycloptsError

from transceiver import __version__
from transceiver.cli import commands
from transceiver.cli.command_line import explain_error, normalise_arguments
from transceiver.cli.output import note
from transceiver.runtime import process
from transceiver.support.errors import InputError, InputWarning, LinkError

app = App(
    name="afdm",
    help="An AFDM link with sparse Bayesian channel estimation and symbol-level precoding.",
    version=__version__,
    help_format="plaintext",
    result_action="return_value",
)
for module in pkgutil.iter_modules(commands.__path__):
    app.command(getattr(import_module(f"{commands.__name__}.{module.name}"), module.name))


@contextlib.contextmanager
def _printing_input_warnings() -> Iterator[None]:
    """Print each InputWarning once, however often its input is read. Other warnings keep Python's format."""
    note_once, show_other = cache(note), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if category is InputWarning:
            note_once(f"warning: {message}")
        else:
            show_other(message, category, *place)

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def run(arguments: list[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        with _printing_input_warnings():
            status = app(normalise_arguments(arguments), exit_on_error=False, print_error=False) or 0
        sys.stdout.flush()
        return status
    except CycloptsError as error:
        note(explain_error(error))
        return 2
    except InputError as error:
        note(str(error))
        return 2
    except LinkError as error:
        note(f"{error.stage}: {error}")
    except MemoryError:
        note("this host has run out of memory. Use fewer subcarriers, symbols or workers.")
    except BrokenPipeError:
        pass
    except OSError as error:
        note(f"{error}. Check the disk, and where standard output goes.")
    except KeyboardInterrupt:
        return 130
    return 1


def main() -> None:
    """The entry point of `afdm`."""
    process.set_up()
    for stream in (sys.stdout, sys.stderr):
        # A console with an old code page gets a question mark for a Greek letter, and no traceback.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    status = run(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        # What could not be written is dropped here, or the interpreter would fail on it again as it ends.
        try:
            stream.flush()
        except OSError:
            with contextlib.suppress(OSError):
                stream.close()
    sys.exit(status)
