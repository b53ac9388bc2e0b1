"""afdm keys"""

import os
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from transceiver.support.errors import InputError
from transceiver.support.files import require_writable, write_json, writing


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
