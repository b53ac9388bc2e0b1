"""One UE's channel at each of the BS's antennas. The antennas share its paths' delays, and differ in their gains."""

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.emulator.channel.draws import Draw, Rays, draw
from transceiver.emulator.channel.profiles import Profile

# Between the two outermost antennas: α of 3GPP TS 36.101 annex B.2.3.
_END_TO_END_CORRELATION = {"low": 0.0, "medium": 0.3, "high": 0.9}
# Highly correlated antennas have a matrix that is singular but for rounding.
_RIDGE = 1e-10
_LATEST_START_S = 100.0


class ArrayDraw:
    """Path p has the gain Σ_s weights[p, m, s] · (its gain in sources[s]) at antenna m.

    Without `weights` there is one antenna, and it has the one source as it is.
    """

    def __init__(self, sources: list[Draw], weights: Array | None = None) -> None:
        self._sources, self._weights = sources, weights

    def sample(self, start_s: float, step_s: float, count: int) -> tuple[Array, Array]:
        """As `Draw.sample`, with the gains shaped (antennas, paths, count)."""
        delays, gains = self._sources[0].sample(start_s, step_s, count)
        if self._weights is None:
            return delays, gains[None]
        others = [source.sample(start_s, step_s, count)[1] for source in self._sources[1:]]
        mixed = self._weights @ np.stack([gains, *others], axis=1)
        return delays, np.ascontiguousarray(mixed.swapaxes(0, 1))

    def at_antenna(self, antenna: int) -> Draw:
        if self._weights is None:
            return self._sources[antenna]
        own = self._weights[:, antenna : antenna + 1]
        used = np.flatnonzero(own.any(axis=(0, 1)))
        return _OneAntenna(ArrayDraw([self._sources[each] for each in used], own[..., used]))

    def scaled(self, amplitude: float) -> "ArrayDraw":
        weights = np.ones((1, 1, 1)) if self._weights is None else self._weights
        return self if amplitude == 1 else ArrayDraw(self._sources, amplitude * weights)


class _OneAntenna:
    def __init__(self, array: ArrayDraw) -> None:
        self._array = array

    def sample(self, start_s: float, step_s: float, count: int) -> tuple[Array, Array]:
        delays, gains = self._array.sample(start_s, step_s, count)
        return delays, gains[0]


def correlation_matrix(correlation: str, antennas: int) -> Array:
    """α^((d / (M − 1))²) for antennas d apart. The standard gives it for 2 and 4, and the same rule serves any M."""
    position = np.linspace(0, 1, antennas)
    return np.asarray(_END_TO_END_CORRELATION[correlation] ** (position[:, None] - position) ** 2)


def draw_array(
    profile: Profile,
    speed_m_s: float,
    rng: np.random.Generator,
    antennas: int,
    correlation: str = "low",
    user: int = 0,
    index: int | None = None,
) -> ArrayDraw:
    """One random channel of `profile`. Antenna 0 has what `draw` makes from the same `rng`.

    - A ray of `paper` has an independent gain at each antenna.
    - A fading tap has the standard's `correlation`.
    - Any other ray is a plane wave from a random angle, on a line of antennas half a wavelength apart.
    - `awgn` has nothing random: user k has column k of the DFT matrix, so the users are orthogonal.
    - A file's rays are as it has them in the first draw. Each other draw is those at a random later time.
    """
    if profile.rays:
        delays_s, gains, dopplers_hz = profile.rays.users[user]
        gains = gains * np.exp(2j * np.pi * dopplers_hz * (0.0 if index == 0 else rng.uniform(0, _LATEST_START_S)))
        own = (zip(gains[at, :, None], dopplers_hz[at, :, None], strict=True) for at in range(antennas))
        return ArrayDraw([Rays(delays_s, list(rays)) for rays in own], np.eye(antennas)[None] if antennas > 1 else None)
    first = draw(profile, speed_m_s, rng, index)
    if antennas == 1:
        return ArrayDraw([first])
    first_gains, along = first.sample(0.0, 0.0, 1)[1], np.arange(antennas)
    paths = len(first_gains)
    if profile.kind == "awgn":
        return ArrayDraw([first], np.exp(2j * np.pi * user * along / antennas)[None, :, None])
    if profile.kind in ("paper", "paper-fractional"):
        gains = rng.normal(size=(antennas - 1, 2 * paths)).view(complex).T / np.sqrt(2 * paths)
        return ArrayDraw([first], np.hstack([np.ones((paths, 1)), gains / first_gains])[:, :, None])
    steering = np.exp(1j * np.pi * np.sin(rng.uniform(-np.pi / 2, np.pi / 2, (paths, 1))) * along)
    if not profile.fades:
        return ArrayDraw([first], steering[:, :, None])
    weights = np.zeros((paths, antennas, antennas), complex)
    weights[:, :, 0] = steering
    matrix = (correlation_matrix(correlation, antennas) + _RIDGE * np.eye(antennas)) / (1 + _RIDGE)
    weights[[tap.doppler_hz is None for tap in profile.taps]] = np.linalg.cholesky(matrix)
    return ArrayDraw([first, *(draw(profile, speed_m_s, rng) for _ in range(antennas - 1))], weights)
