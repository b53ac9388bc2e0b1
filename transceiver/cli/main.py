"""Parses the command line, and turns every expected failure into a message and an exit status."""

import pkgutil
import sys
from importlib import import_module

from cyclopts import App, CycloptsError

from transceiver import __version__
from transceiver.cli import commands
from transceiver.cli.words import explained, mended
from transceiver.errors import InputError, LinkError
from transceiver.run import process
from transceiver.settings.doubts import doubts_told_to

app = App(
    name="afdm",
    help="An AFDM link with sparse Bayesian channel estimation and symbol-level precoding.",
    version=__version__,
    help_format="plaintext",
    result_action="return_value",
)
for module in pkgutil.iter_modules(commands.__path__):
    app.command(getattr(import_module(f"{commands.__name__}.{module.name}"), module.name))


def run(words: list[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        with doubts_told_to(lambda doubt: print(f"afdm: warning: {doubt}", file=sys.stderr)):
            return app(mended(words), exit_on_error=False, print_error=False) or 0
    except CycloptsError as error:
        print(f"afdm: {explained(error)}", file=sys.stderr)
        return 2
    except InputError as error:
        print(f"afdm: {error}", file=sys.stderr)
        return 2
    except LinkError as error:
        print(f"afdm: {error.stage}: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("afdm: this host has run out of memory. Use fewer subcarriers, symbols or workers.", file=sys.stderr)
        return 1
    except BrokenPipeError:
        return 1
    except KeyboardInterrupt:
        return 130


def main() -> None:
    """The entry point of `afdm`."""
    process.set_up()
    for stream in (sys.stdout, sys.stderr):
        # A console with an old code page gets a question mark for a Greek letter, and no traceback.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    sys.exit(run(sys.argv[1:]))
