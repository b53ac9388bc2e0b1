"""From what a user gave, on the command line or in Python, to a campaign."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from transceiver.experiments.campaign import Campaign, plan_campaign
from transceiver.experiments.key_use import Engine
from transceiver.experiments.sweep.folder import holds_campaign
from transceiver.settings.load import load_settings
from transceiver.settings.schema import Settings
from transceiver.settings.settings_file import read_values
from transceiver.support.errors import InputWarning

_BUDGET = 2000


def planned(
    read_axes: Callable[[], dict[str, list[Any]]],
    preset: str,
    config: Path | None,
    engine: Engine,
    precision: float,
    out: Path | None,
) -> tuple[Settings, Campaign]:
    """The settings before any axis, and the campaign. Each point keeps the warnings that reading the input gave."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
            axes = read_axes()
            # Loading checks what the radio may do, so it has to see what was typed about that.
            radio = {name: values[0] for name, values in axes.items() if name.startswith("radio.")}
            base = load_settings(preset, config, radio)
            if not (config and "run.frames" in read_values(config)):
                axes.setdefault("run.frames", [_BUDGET])
            campaign = plan_campaign(base, axes, engine, precision, resumed=bool(out and holds_campaign(out)))
    finally:
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    said = dict.fromkeys(str(each.message) for each in caught if each.category is InputWarning)
    points = [replace(point, remarks=(*point.remarks, *said)) for point in campaign.points]
    return base, replace(campaign, points=points)
