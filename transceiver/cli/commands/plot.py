"""afdm plot"""

import os
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from transceiver.support.errors import InputError
from transceiver.support.files import require_writable, writing

_FORMATS = (".png", ".pdf", ".svg")


def plot(
    *campaigns: Annotated[Path, Parameter(help="Folders that `afdm sweep` wrote, or their results.csv.")],
    out: Annotated[Path, Parameter(help="The figure to write: a .png, .pdf or .svg file.")] = Path("ber.png"),
) -> int:
    """Overlay the BER curves of several sweeps."""
    if not campaigns:
        raise InputError("name at least one folder that `afdm sweep` wrote.")
    if out.suffix.lower() not in _FORMATS:
        raise InputError(f"--out cannot be {out}. Its name must end in one of {', '.join(_FORMATS)}.")
    require_writable(out)
    from transceiver.experiments.sweep.plots import plot_campaigns, shared_abscissa
    from transceiver.experiments.sweep.table import RESULTS, read_results

    places = [Path(os.path.realpath(path.parent if path.name == RESULTS else path)) for path in campaigns]
    names = [place.name for place in places]
    if len(set(names)) < len(set(places)):
        names = [str(path) for path in campaigns]
    tables = {name: read_results(path) for name, path in zip(names, campaigns, strict=True)}
    if (x := shared_abscissa(tables.values())) is None:
        raise InputError("these campaigns sweep no setting in common. Plot them one by one.")
    with writing(out):
        plot_campaigns(tables, [out], x)
    print(f"Written to {out}")
    return 0
