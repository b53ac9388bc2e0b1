"""The commands that prepare and check a host and its radio."""

import json
import os
from pathlib import Path
from typing import Annotated

import msgspec
from cyclopts import Parameter

from transceiver.cli.options import NO_FLAGS, Options
from transceiver.cli.output import check_before_transmitting, note, save, warn_once
from transceiver.settings.keys import KEYS
from transceiver.settings.schema import FORMAT
from transceiver.settings.units import format_quantity
from transceiver.support import signals
from transceiver.support.errors import InputError
from transceiver.support.files import require_writable, write_json, writing


def config(*, options: Options = NO_FLAGS) -> int:
    """Print the resolved settings as TOML, and what follows from them, and the channel's paths."""
    from transceiver.cli.channel_paths import channel_paths, path_lines
    from transceiver.runtime.auto_lead import with_untimed_lead
    from transceiver.runtime.resolve import advice, derived

    settings = options.settings()
    tree, following = msgspec.to_builtins(settings), derived(settings)
    paths = channel_paths(settings)
    save(options.json, {"format": FORMAT, **tree, "derived": following | ({"channel_table": paths} if paths else {})})
    print(f"format = {FORMAT}")
    for section, entries in tree.items():
        print(f"\n[{section}]")
        for name, value in entries.items():
            key = KEYS[f"{section}.{name}"]
            print(f"{name} = {json.dumps(key.show(value) if value is None or key.unit else value, ensure_ascii=False)}")
    print("\n# What follows")
    for name, value in following.items():
        stem, _, suffix = name.rpartition("_")
        shown = {
            "hz": format_quantity(float(f"{value:.7g}"), "Hz"),
            "s": format_quantity(float(f"{value:.4g}"), "s"),
            "bps": f"{value / 1e3:.1f} kbit/s",
        }
        label = f"{stem} bit rate" if suffix == "bps" else stem if suffix in shown else name
        print(f"# {label.replace('_', ' '):<24}{shown.get(suffix, value)}")
    if paths:
        print("", *(f"# {line}" for line in path_lines(paths)), sep="\n")
    with_untimed_lead(settings, "config")
    for warning in advice(settings):
        warn_once(warning)
    return 0


def doctor(*, options: Options = NO_FLAGS) -> int:
    """Check the libraries, the kernels, this host's speed and, with --radio, a radio.

    It transmits nothing. With --transmit it also runs the transmit stream, with zeros, at the lowest gain.
    """
    from transceiver.radio.tuning import expected_source
    from transceiver.runtime.doctor import FORMAT, Doctor

    settings = options.settings()
    if settings.radio.transmit:
        check_before_transmitting(settings)
    examiner, checks = Doctor(settings), []
    for check in examiner.checks():
        checks.append(check)
        print(
            f"{check.state:<8}{check.name:<17}{check.finding}" + f"\n{'':<25}{check.fix}" * bool(check.fix), flush=True
        )
    source = examiner.radio.source if examiner.radio else expected_source(settings)
    save(options.json, {"format": FORMAT, "source": source, "checks": checks, "radio": examiner.radio})
    failed = [check for check in checks if check.state == "failed"]
    for check in failed:
        note(f"{check.name}: {check.finding}. {check.fix}")
    return 1 if failed else 0


def keys(*, out: Annotated[Path, Parameter(help="The file to make.")] = Path("afdm-keys.json")) -> int:
    """Make the keys that protect the control link between two hosts."""
    import zmq

    from transceiver.link.control.keys import Keys

    if os.path.lexists(out):
        raise InputError(f"{out} exists, and a host may depend on it. Delete it, or give another --out.")
    require_writable(out)
    with writing(out):
        write_json(out, Keys(bs=zmq.curve_keypair()[1].decode(), ue=zmq.curve_keypair()[1].decode()), secret=True)
    print(f"Wrote {out}. Keep it secret, copy it to the other host, and give both ends --keys {out}")
    return 0


def off(*, options: Options = NO_FLAGS) -> int:
    """Silence the radio that --radio names, such as after its program was killed."""
    from transceiver.radio.hardware.radio import silence
    from transceiver.runtime.radios import open_driver

    settings = options.settings(checked=False)
    driver = open_driver(settings)
    with signals.shielded():
        silence(driver, settings.radio.device)
    identity = driver.identity
    print(f"{identity.model} {identity.serial} is silent.")
    if options.json:
        options.require_outputs(settings)
    source = "emulated" if identity.virtual else "hardware"
    save(options.json, {"format": FORMAT, "source": source, "serial": identity.serial, "silent": True})
    return 0
