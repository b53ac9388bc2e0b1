"""The rig file: which radios there are, how they are joined, and what they must achieve."""

import difflib
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Struct

from transceiver.phy.parameters import about
from transceiver.runtime.resolve import resolve
from transceiver.settings.keys import find_key, key_name, keys_of, plain_name
from transceiver.settings.load import load_settings
from transceiver.settings.schema import ENDLESS, Settings
from transceiver.settings.settings_file import beside, take_format
from transceiver.settings.typed_toml import parse_toml
from transceiver.support.addresses import is_hardware, radio_address
from transceiver.support.errors import InputError
from transceiver.support.files import read_text

FORMAT = 1
Quantity = str | float


class _Table(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class End(_Table, frozen=True):
    radio: str
    tx_gain: Quantity
    rx_gain: Quantity | None = None


class Limits(_Table, frozen=True):
    tone_snr_db: Annotated[float, about("The least that the tone may have.", "dB", -200, 200)] = 20
    offset_ppm: Annotated[float, about("The most between the two crystals.", "ppm", 1e-3, 1e3)] = 60
    spur_db: Annotated[float, about("The most of a muted radio's carrier, over the noise.", "dB", -200, 200)] = 25
    mismatch_db: Annotated[float, about("The most by which the directions may differ.", "dB", -200, 200)] = -10
    uplink_ber: Annotated[float, about("At most.", low=0, high=1)] = 5e-3
    downlink_ber: Annotated[float, about("At most.", low=0, high=1)] = 5e-3
    lost_share: Annotated[float, about("Of the frames, at most.", low=0, high=1)] = 0.02


class Lengths(_Table, frozen=True):
    stream_s: Annotated[float, about("Of the stream test.", "s", 1e-3, 86400)] = 10
    frames: Annotated[int, about("Of each BER test.", low=1, high=ENDLESS)] = 500
    soak_frames: Annotated[int, about("Of the soak.", low=1, high=ENDLESS)] = 20_000


class Rig(_Table, frozen=True, kw_only=True):
    format: int = FORMAT
    settings: str
    frequency: Quantity
    cabling: Literal["cable", "air"]
    attenuation: Quantity | None = None
    bs: End
    ue: End
    limits: Limits = Limits()
    lengths: Lengths = Lengths()

    def values(self, role: str, transmit: bool) -> dict[str, Quantity | bool]:
        """What one end sets on top of the settings file."""
        end = getattr(self, role)
        return {
            "radio.device": end.radio,
            "radio.frequency": self.frequency,
            "radio.transmit": transmit,
            "radio.attenuation": "auto" if self.attenuation is None else self.attenuation,
            "radio.tx_gain": end.tx_gain,
            "radio.rx_gain": "auto" if end.rx_gain is None else end.rx_gain,
        }

    def resolved(self, role: str, transmit: bool = False) -> Settings:
        """All the settings of one end."""
        return resolve(load_settings(config=Path(self.settings), values=self.values(role, transmit)))


def read_rig(path: Path) -> Rig:
    """Raises InputError, with the cause, unless both ends can run. `settings` is relative to the file."""
    text = read_text(path)
    try:
        tree = parse_toml(text)
        take_format(tree, FORMAT)
        rig = msgspec.convert(_read_table(tree, Rig), Rig, strict=False)
        rig = msgspec.structs.replace(
            rig, settings=str((path.parent / beside(path.absolute(), rig.settings)).resolve())
        )
        if (rig.cabling == "cable") != (rig.attenuation is not None and _is_set(rig.attenuation)):
            raise InputError('give `attenuation` with cabling = "cable", and leave it out with "air".')
        radios = rig.bs.radio, rig.ue.radio
        if radio_address(radios[0]) == radio_address(radios[1]) or not all(map(is_hardware, radios)):
            raise InputError("[bs] and [ue] must name two radios, and neither can be the emulator.")
        for role in ("bs", "ue"):
            rig.resolved(role)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {error}. hil_tests/rigs has examples.") from None
    except (ValueError, OSError) as error:
        raise InputError(f"{path}: {error}") from None
    return rig


def _is_set(attenuation: Quantity) -> bool:
    return find_key("radio.attenuation").read(attenuation) is not None


def _read_table(table: dict[str, Any], struct: type[Struct], section: str = "") -> dict[str, Any]:
    """Keys and numbers are read as in a settings file."""
    types = {field.name: field.type for field in msgspec.structs.fields(struct)}
    numbers = {key.name: key for key in keys_of(section, struct)} if struct in (Limits, Lengths) else {}
    read: dict[str, Any] = {}
    for typed, value in table.items():
        if (name := key_name(typed)) not in types:
            nearest = difflib.get_close_matches(name, types, n=1, cutoff=0)[0]
            raise InputError(
                f"{f'[{section}]' if section else 'it'} has the unknown field `{typed}`. Did you mean {nearest}?"
            )
        if name in read:
            raise InputError(f"{name} is set twice. Keep one.")
        if numbers:
            value = numbers[f"{section}.{name}"].read(value)
        elif isinstance(value, dict) and types[name] in (End, Limits, Lengths):
            value = _read_table(value, types[name], name)
        elif isinstance(value, str):
            value = plain_name(value) if name == "cabling" else value.strip()
        read[name] = value
    return read
