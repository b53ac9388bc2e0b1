"""Parses the command line, and turns every expected failure into a message and an exit status."""

import contextlib
import gc
import re
import sys

from cyclopts import App, CycloptsError, UnknownOptionError, UnusedCliTokensError

from transceiver import __version__
from transceiver.cli.commands import bench, campaigns, link, replay, setup
from transceiver.cli.options import SHORT_FORMS
from transceiver.cli.output import note, printing_input_warnings
from transceiver.runtime import process
from transceiver.settings.keys import KEYS, key_name
from transceiver.settings.units import is_unit, tidy
from transceiver.support.errors import InputError, LinkError

_FLAG = re.compile(r"(?:--|[-−–—]?[−–—]|[−–—]-)([A-Za-z][\w‑-]*)(=.*)?", re.DOTALL)
app = App(
    name="afdm",
    help="An AFDM link with sparse Bayesian channel estimation and symbol-level precoding.",
    version=__version__,
    help_format="plaintext",
    result_action="return_value",
)
for command in (
    *(link.loopback, link.bs, link.ue, link.emulator, link.calibrate),
    *(setup.config, setup.doctor, setup.keys, setup.off),
    *(campaigns.sweep, campaigns.reproduce, campaigns.plot),
    *(replay.replay, bench.bench),
):
    app.command(command)


def normalise_arguments(arguments: list[str]) -> list[str]:
    """The arguments with each flag in its standard spelling, and each value in one piece."""
    joined: list[str] = []
    for token in arguments:
        if flag := _FLAG.fullmatch(token):
            joined.append(f"--{tidy(flag[1]).lower()}{flag[2] or ''}")
        elif joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", token):
            joined[-1] += f"={token}"
        elif _ends_in_value(joined) and _continues(joined[-1], token):
            joined[-1] += token
        else:
            joined.append(token)
    return joined


def _ends_in_value(arguments: list[str]) -> bool:
    if arguments and arguments[-1].startswith("--"):
        return "=" in arguments[-1]
    return len(arguments) > 1 and arguments[-2].startswith("--") and "=" not in arguments[-2]


def _continues(value: str, token: str) -> bool:
    """As in `625 km/h`, `8 PSK`, `0, 5, 10` and `link.lead = 4ms`."""
    if value[-1:].isdigit() and (is_unit(token) or token.lower() in ("psk", "qam")):
        return True
    return value.endswith(",") or token.startswith("=") or (value.endswith("=") and not value.startswith("--"))


def explain_error(error: CycloptsError) -> str:
    """The parser's message, with the fix where it gives none."""
    if isinstance(error, UnusedCliTokensError) and error.unused_tokens:
        return (
            f"{' '.join(error.unused_tokens)!r} belongs to no flag. Put quotes around a value with spaces, commas "
            "between a sweep's values, and --set before each setting."
        )
    if isinstance(error, UnknownOptionError):
        flag = (error.token.keyword or error.token.value).partition("=")[0]
        name = key_name(flag.lstrip("-"))
        keys = [key for key in KEYS if name in (key, key.split(".")[1]) and name not in SHORT_FORMS]
        if keys and any("--set" in argument.names for argument in error.argument_collection):
            return f"there is no flag {flag}. Write --set {keys[0]}=VALUE."
    return str(error)


def run(arguments: list[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        with printing_input_warnings():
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
    # As it ends, the interpreter would search all that was imported for garbage, several times.
    gc.freeze()
    sys.exit(status)
