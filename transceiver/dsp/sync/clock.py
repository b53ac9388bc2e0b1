"""The UE's estimate of the base station's clock and carrier, smoothed over beacons."""

from transceiver.dsp.sync.beacon import BeaconEstimate

# Each beacon is offset by its own channel's delay and Doppler, so the loops average this many.
_TIMING_MEMORY, _FREQUENCY_MEMORY = 32, 16


class RemoteClock:
    """A growing-memory alpha-beta filter on the beacons' positions, and a running mean of their frequencies.

    Args:
        frame: the number of the first beacon.
        position: where it was, in radio samples.
        frequency: the signal's frequency, in cycles per radio sample.
        period: the nominal frame length, in radio samples.
        stretch: a first guess of the base station's sample period over ours.
    """

    def __init__(self, frame: int, position: float, frequency: float, period: int, stretch: float) -> None:
        self._frame, self._position, self._period = frame, position, period
        self.frequency, self.stretch = frequency, stretch
        self.beacons = 1

    def position(self, frame: int) -> float:
        """Where the beacon of `frame` is expected."""
        return self._position + (frame - self._frame) * self._period * self.stretch

    def update(self, frame: int, beacon: BeaconEstimate) -> None:
        """Update the loops with the beacon of `frame`."""
        self.beacons += 1
        expected = self.position(frame)
        # The first guess of the stretch is weighted as four beacons.
        k = min(self.beacons + 4, _TIMING_MEMORY)
        self.stretch += 6 / (k * (k + 1)) * (beacon.position - expected) / (self._period * max(frame - self._frame, 1))
        self._frame, self._position = frame, expected + 2 * (2 * k - 1) / (k * (k + 1)) * (beacon.position - expected)
        self.frequency += beacon.frequency_error / min(self.beacons, _FREQUENCY_MEMORY)

    def resync(self, frame: int, beacon: BeaconEstimate) -> None:
        """Restart the timing at this beacon, after a stream lost samples."""
        self._frame, self._position = frame, beacon.position
