"""Rewrite the tables of limits and keys in docs/settings.md from the code. A test checks that they are current."""

from pathlib import Path

from transceiver.cli.options import SHORT_FORMS
from transceiver.dsp.pilots import MAX_ATOMS
from transceiver.emulator.channel.measured import MAX_FILE_BYTES, MAX_LINE_BYTES
from transceiver.emulator.channel.profile_csv import MAX_PATHS
from transceiver.emulator.channel.ray_file import MAX_BYTES as MAX_RAY_BYTES
from transceiver.emulator.channel.ray_file import MAX_RAYS
from transceiver.experiments.axes import MAX_POINTS
from transceiver.experiments.campaign import MAX_TAP_SAMPLES
from transceiver.link.control.messages import MAX_BYTES
from transceiver.phy.waveforms import MAX_PLUGIN_SUBCARRIERS
from transceiver.radio.emulated.wire import MAX_SAMPLES
from transceiver.runtime.resolve import MAX_DENSE_SUBCARRIERS, MAX_FRAME_SAMPLES, MAX_PATH_SAMPLES
from transceiver.settings.keys import KEYS, Key
from transceiver.settings.schema import Settings
from transceiver.support.files import MAX_TEXT_BYTES

PAGE = Path(__file__).parent.parent / "docs" / "settings.md"
MARK = "<!-- scripts/settings_reference.py writes what follows. -->\n"
LIMITS = {
    "Subcarriers": KEYS["waveform.subcarriers"].high,
    "Subcarriers with the solver `osqp` or `socp`, or an embedded pilot": MAX_DENSE_SUBCARRIERS,
    "Subcarriers with a plug-in's waveform": MAX_PLUGIN_SUBCARRIERS,
    "Atoms in the estimator's grid: taps × Dopplers": MAX_ATOMS,
    "Radio samples in a frame": MAX_FRAME_SAMPLES,
    "Paths in a channel CSV": MAX_PATHS,
    "Rays of one user in a `.npz` or `.mat` file": MAX_RAYS,
    "Bytes in that file's arrays": MAX_RAY_BYTES,
    "A channel's paths × the radio samples in a burst": MAX_PATH_SAMPLES,
    "In the block model, with delays between samples: taps × the AFDM samples in a burst": MAX_TAP_SAMPLES,
    "Points in a sweep": MAX_POINTS,
    "Bytes in a settings, channel CSV, rig, calibration or keys file": MAX_TEXT_BYTES,
    "Bytes in a measured channel": MAX_FILE_BYTES,
    "Bytes in one of its lines": MAX_LINE_BYTES,
    "Bytes in a control message": MAX_BYTES,
    "Samples in a message to or from the emulator": MAX_SAMPLES,
}
TABLES = """
## Limits

Settings and files past a limit exit with 2 before anything starts. A message past its limit is dropped unread.

| What | At most |
|---|---|
{limits}
## Keys

| Key | Flag | Default | Values | Meaning |
|---|---|---|---|---|
{keys}"""


def row(key: Key) -> str:
    section, leaf = key.name.split(".")
    flag = next((f"`--{flag.replace('_', '-')}`" for flag, name in SHORT_FORMS.items() if name == key.name), "")
    values = ", ".join(key.choices) or (
        " to ".join(key.show(key.kind(limit)) for limit in (key.low, key.high) if limit is not None)
    )
    default = key.show(getattr(getattr(Settings(), section), leaf))
    return f"| `{key.name}` | {flag} | {default} | {values} | {key.description} |\n"


def page() -> str:
    """The page as it should be."""
    limits = "".join(f"| {what} | {most:,} |\n" for what, most in LIMITS.items())
    tables = TABLES.format(limits=limits, keys="".join(map(row, KEYS.values())))
    return PAGE.read_text(encoding="utf-8").split(MARK)[0] + MARK + tables


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
