"""The keys that let a BS and a UE on two hosts trust each other, and the file that holds them."""

from pathlib import Path
from typing import Literal

import msgspec
import zmq

from transceiver.support.errors import InputError
from transceiver.support.files import read_text

FORMAT = 1


class Keys(msgspec.Struct, frozen=True, kw_only=True):
    """The CURVE secret of each end, in Z85."""

    format: int = FORMAT
    kind: Literal["keys"] = "keys"
    bs: str
    ue: str


def public_key(secret: str) -> bytes:
    return zmq.curve_public(secret.encode())


def read_keys(path: Path) -> Keys:
    """Raises InputError if the file does not hold keys. No message shows what it does hold."""
    text = read_text(path)
    try:
        keys = msgspec.json.decode(text, type=Keys)
        if keys.format == FORMAT and all(len(secret) == 40 and public_key(secret) for secret in (keys.bs, keys.ue)):
            return keys
    except (ValueError, RecursionError, msgspec.DecodeError, zmq.ZMQError):
        pass
    raise InputError(f"{path} does not hold keys of format {FORMAT}. Make them with `afdm keys --out FILE`.")
