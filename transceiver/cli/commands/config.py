"""afdm config"""

import json

import msgspec

from transceiver.cli.options import Options
from transceiver.cli.output import note, save
from transceiver.settings.keys import KEYS
from transceiver.settings.schema import FORMAT
from transceiver.settings.units import format_quantity


def config(*, options: Options | None = None) -> int:
    """Print the resolved settings as TOML, and what follows from them."""
    from transceiver.runtime.resolve import advice, derived

    options = options or Options()
    settings = options.settings()
    tree, following = msgspec.to_builtins(settings), derived(settings)
    save(options.json, {"format": FORMAT, **tree, "derived": following})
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
    for warning in advice(settings):
        note(f"warning: {warning}")
    return 0
