"""Rays from another tool, such as Sionna RT or QuaDRiGa: a .npz or .mat file of gains, delays and Dopplers."""

import math
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.support.errors import InputError
from transceiver.support.files import reading

SUFFIXES = (".npz", ".mat")
MAX_BYTES, MAX_RAYS = 200_000_000, 2000
# Ours first, and then what Sionna and QuaDRiGa call them.
_NAMES = (("gain", "gains", "a", "coeff"), ("delay_s", "delay", "delays", "tau"), ("doppler_hz", "doppler", "dopplers"))
# Over an array a ray's delay differs by less than this. Its gains have the phase of that, and the rest is too small.
_SAME_DELAY_S = 10e-9
_MAX_DELAY_S = 1e-2
_AXES = "Give it the axes (users, antennas, paths), as docs/channel-files.md shows."


class UserRays(NamedTuple):
    """`delays_s` (rays,) count from the first. `gains` and `dopplers_hz` are (antennas, rays)."""

    delays_s: Array
    gains: Array
    dopplers_hz: Array


class RayFile(NamedTuple):
    """The first user's mean power over the antennas is 1, and the others keep theirs relative to it."""

    users: tuple[UserRays, ...]
    unused: tuple[str, ...]

    @property
    def antennas(self) -> int:
        return len(self.users[0].gains)


def read_rays(path: Path) -> RayFile:
    """Raises InputError."""
    with reading(path):
        return _read(path.resolve(), path.stat().st_mtime_ns)


@lru_cache(2)
def _read(path: Path, modified: int) -> RayFile:
    variables = _variables(path)
    try:
        names = [_find(variables, aliases) for aliases in _NAMES]
        users = [_rays_of(user, *own) for user, own in enumerate(zip(*_aligned(variables, names), strict=True))]
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    peak = np.abs(users[0].gains).max()
    scale = peak * math.sqrt(power(users[0].gains / peak).sum(axis=1).mean())
    if not all(1e-5 < np.abs(each.gains).max() / scale < 1e5 for each in users):
        raise InputError(f"{path}: the users' gains are over 100 dB apart. Leave out those that are not reached.")
    scaled = tuple(each._replace(gains=each.gains / scale) for each in users)
    return RayFile(scaled, tuple(name for name in variables if name not in names))


def _variables(path: Path) -> dict[str, Array]:
    is_mat = path.suffix.lower() == ".mat"
    how = "In MATLAB or Octave, save it with '-v7'." if is_mat else "Save arrays of numbers with numpy.savez."
    try:
        with path.open("rb") as file:
            if is_mat:
                from scipy.io import loadmat, whosmat  # slow to import

                _require_size(sum(16 * math.prod(shape) for _, shape, _ in whosmat(file)))
                return {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
            _require_size(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            file.seek(0)
            return dict(np.load(file))
    except (PermissionError, IsADirectoryError):
        raise
    # SciPy raises many kinds of error for a damaged file.
    except Exception as error:
        reason = "it is in the HDF5 format of '-v7.3'" if isinstance(error, NotImplementedError) else error
        raise InputError(f"cannot read {path} as a {path.suffix} file: {reason}. {how}") from None


def _require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"its arrays take over {MAX_BYTES:,} bytes, so keep only the gains, delays and Dopplers")


def _find(variables: dict[str, Array], aliases: tuple[str, ...]) -> str:
    found = [name for name in variables if name.lower() in aliases]
    if len(found) > 1:
        raise ValueError(f"both {found[0]!r} and {found[1]!r} could be its {aliases[0]}. Keep one.")
    if not found:
        held = ", ".join(map(repr, list(variables)[:10])) or "nothing"
        raise ValueError(f"it has no {aliases[0]}, only {held}. Save gain, delay_s and doppler_hz, which may be 0.")
    values = np.asarray(variables[found[0]])
    if values.dtype.kind not in ("iufc" if aliases is _NAMES[0] else "iuf") or not np.isfinite(values).all():
        raise ValueError(f"{found[0]} must be an array of finite{' real' * (aliases is not _NAMES[0])} numbers.")
    return found[0]


def _aligned(variables: dict[str, Array], names: list[str]) -> list[Array]:
    """The gains, delays and Dopplers, each as (users, antennas, paths)."""
    if np.ndim(variables[names[0]]) == 6 and not np.iscomplexobj(variables[names[0]]):
        raise ValueError(f"{names[0]} is real, as Sionna's `paths.a` is. Save the complex gains of `paths.cir`.")
    gain, *others = (_on_three_axes(name, variables[name]) for name in names)
    for name, values in zip(names[1:], others, strict=True):
        if any(size not in (1, whole) for size, whole in zip(values.shape, gain.shape, strict=True)):
            shapes = f"{name} has the shape {variables[name].shape}, and {names[0]} {variables[names[0]].shape}"
            raise ValueError(f"{shapes}, which do not fit each other. {_AXES}")
    if not gain.size:
        raise ValueError(f"{names[0]} is empty, so there is no path.")
    return [gain.astype(complex), *(np.broadcast_to(values.astype(float), gain.shape) for values in others)]


def _on_three_axes(name: str, values: Array) -> Array:
    if values.ndim in (5, 6):
        # Sionna's: receivers and their antennas, transmitters and theirs, paths, and perhaps time steps.
        if values.shape[1:3] != (1, 1):
            raise ValueError(
                f"{name} has {values.shape[1]} antennas at each receiver and {values.shape[2]} transmitters. The BS is "
                "the one transmitter, and a UE has one antenna. Take those out of the arrays."
            )
        return values[:, 0, 0, :, :, 0] if values.ndim == 6 and values.size else values[:, 0, 0]
    # MATLAB saves a list as a row or as a column.
    if values.ndim < 2 or (values.ndim == 2 and 1 in values.shape):
        return values.reshape(1, 1, -1)
    if values.ndim != 3:
        padding = " MATLAB drops the last axis if there is one path, so add another of gain 0." * (values.ndim == 2)
        raise ValueError(
            f"{name} has the shape {values.shape}, which does not say which axis is which. {_AXES}{padding}"
        )
    return values


def _rays_of(user: int, gains: Array, delays_s: Array, dopplers_hz: Array) -> UserRays:
    """From arrays (antennas, paths). Sionna fills them up with paths whose delay is −1."""
    is_there = (gains != 0) & (delays_s != -1)
    if not (used := is_there.any(axis=0)).any():
        raise ValueError(f"no path reaches user {user}. Leave that user out.")
    gains, delays_s, dopplers_hz = (np.where(is_there, each, 0)[:, used] for each in (gains, delays_s, dopplers_hz))
    if (longest := np.abs(delays_s).max()) > _MAX_DELAY_S:
        raise ValueError(f"a delay is {longest:g} s. Give the delays in seconds.")
    shared = delays_s.sum(axis=0) / (is_there := is_there[:, used]).sum(axis=0)
    apart = np.abs(delays_s - shared)[is_there].max() > _SAME_DELAY_S
    if (count := np.count_nonzero(is_there) if apart else len(shared)) > MAX_RAYS:
        raise ValueError(f"user {user} has {count:,} rays, and the limit is {MAX_RAYS:,}. Keep the strongest.")
    if apart:
        # Each antenna has rays of its own.
        own = np.nonzero(is_there)[0] == np.arange(len(gains))[:, None]
        shared, gains, dopplers_hz = delays_s[is_there], own * gains[is_there], own * dopplers_hz[is_there]
    return UserRays(shared - shared.min(), gains, dopplers_hz)
