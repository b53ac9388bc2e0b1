"""A link in one call."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from transceiver.metrics.result import Result
from transceiver.runtime.loopback import run_loopback
from transceiver.runtime.resolve import resolve
from transceiver.settings.load import load_settings


def run_link(
    settings: Mapping[str, Any] | None = None, *, preset: str = "paper", config: str | PathLike[str] | None = None
) -> Result:
    """Run an emulated link, as `afdm loopback` does, and return what that writes with `--json`.

    A link that fails does not raise: its `diagnosis` says why, and its counts are those so far. The three
    processes are its own, so the caller needs no `__main__` guard, and they end before it returns.

    Args:
        settings: by key, such as `{"channel.snr": 15, "channel.speed": "300km/h"}`. They override the rest.
        preset: `paper`, `usrp` or `pluto`.
        config: a TOML file of settings, or the JSON of an earlier run.

    Raises:
        ValueError: a setting is wrong. The message names it, and the fix.

    `Result` has an example.
    """
    return run_loopback(
        resolve(load_settings(preset, None if config is None else Path(config), settings)), lambda _: None
    )
