"""Does one job with one radio, in a process of its own, since SoapyPlutoSDR can hold only one.

    python probe.py RIG ROLE JOB [--transmit]

It prints a line of JSON. A job that keeps sending prints it once it is on the air, and stops when its input closes.
"""

import sys
import threading
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
from rig_file import read_rig
from rise import LISTEN_S, PAUSE_S, gapped_tone, rise_in

from transceiver.radio.base import Late
from transceiver.radio.driver import stream_shape
from transceiver.radio.tuning import tuning_of
from transceiver.runtime import process
from transceiver.runtime.doctor import try_streaming
from transceiver.runtime.radios import hold_gain, open_driver, open_radio
from transceiver.settings.phy_config import phy_config
from transceiver.support import signals
from transceiver.support.errors import InputError, LinkError

_BINS, _AVERAGES, _BURSTS = 16384, 8, 50
_COMB_BINS = 64
# `phases` looks this often, at enough blocks that one of them lies between two pauses of the sender.
_LOOK_EVERY_S, _BLOCKS_PER_LOOK = 0.1, 6


def say(**answer):
    print(msgspec.json.encode(answer).decode(), flush=True)


def describe(radio, settings, rig):
    say(radio=radio.info)


def stream(radio, settings, rig):
    trial = try_streaming(radio, tuning_of(settings), rig.lengths.stream_s)
    say(radio=radio.info, clean=trial.clean, finding=str(trial))


def tone(radio, settings, rig):
    """At the centre of the signal's band, from the first antenna."""
    _send_tones(radio, settings, [0])


def comb(radio, settings, rig):
    """A tone from each antenna, evenly spaced, and after the last a second one from the first antenna."""
    _send_tones(radio, settings, [*range(settings.radio.antennas), 0])


def _send_tones(radio, settings, antennas):
    """One from each of `antennas`, in long bursts whose phase runs on."""
    config, length = phy_config(settings), 8 * _BINS
    frequencies = config.centre + _COMB_BINS / _BINS * np.arange(len(antennas))
    tones = np.exp(2j * np.pi * np.outer(frequencies, np.arange(length)))
    feeds = config.level / np.sqrt(len(antennas)) * np.eye(settings.radio.antennas)[:, antennas]
    _keep_sending(radio, lambda start: feeds * np.exp(2j * np.pi * frequencies * start) @ tones, _BINS // 2)


def edges(radio, settings, rig):
    """The bursts that `rise` listens to, from the first antenna and with no lead-in."""
    burst = np.eye(settings.radio.antennas, 1, dtype=np.float32) * gapped_tone(phy_config(settings))
    _keep_sending(radio, lambda start: burst, round(PAUSE_S * tuning_of(settings).sample_rate))


def rise(radio, settings, rig):
    first, count = _settled(radio), LISTEN_S * tuning_of(settings).sample_rate
    blocks = [radio.read(first + at, _BINS) for at in range(0, round(count), _BINS)]
    say(radio=radio.info, rise=rise_in(np.concatenate(blocks, axis=-1), phy_config(settings))._asdict())


def _keep_sending(radio, burst_at, pause):
    """`burst_at` gives the burst (antennas, samples) for a transmit count. `pause` samples or more lie between two."""
    stop, announced = threading.Event(), False
    threading.Thread(target=lambda: (sys.stdin.buffer.raw.read(), stop.set()), daemon=True).start()
    while not stop.is_set():
        burst = burst_at(start := radio.earliest() + pause)
        radio.write(start, burst.reshape(stream_shape(*burst.shape)))
        radio.read(start + burst.shape[1], 1)
        if not announced:
            announced = True
            say(radio=radio.info)


def listen(radio, settings, rig):
    """The strongest line away from DC: how far it is from the signal's centre, and above the noise in the band."""
    tuning = tuning_of(settings)
    frequencies, usable = _bins(tuning)
    # Long enough to take in a whole burst of `tone`, whose pauses are as long as its radio's buffers.
    spectra = np.abs(_spectra(radio, _settled(radio), 2 * _AVERAGES)) ** 2
    means = spectra.mean(axis=1) * usable
    peak, floors = int(means.sum(axis=0).argmax()), np.median(means[:, usable], axis=1) + 1e-30
    lines = spectra[..., peak - 2 : peak + 3].sum(axis=2).max(axis=1) + 1e-30
    offset_hz = float(frequencies[peak]) - tuning.offset
    say(
        radio=radio.info,
        offset_hz=offset_hz,
        offset_ppm=1e6 * offset_hz / tuning.frequency,
        snr_db=(10 * np.log10(lines / (floors * _BINS / tuning.oversampling))).tolist(),
        line_db=float(10 * np.log10((means.max(axis=1) / floors).max() + 1e-30)),
    )


def phases(radio, settings, rig):
    """Each BS antenna's phase against the first's, over time. The BS hears a UE's `tone`, and a UE the `comb`."""
    tuning, antennas, looks = tuning_of(settings), rig.antennas, []
    teeth = _COMB_BINS * np.arange(1 if tuning.antennas > 1 else antennas + 1)
    usable, first = _bins(tuning)[1], _settled(radio)
    for time_s in np.arange(0, rig.lengths.phase_s + 1e-9, _LOOK_EVERY_S):
        spectra = _spectra(radio, max(first + round(time_s * tuning.sample_rate), radio.now()), _BLOCKS_PER_LOOK)
        powers = (np.abs(spectra) ** 2).sum(axis=0) * usable
        block, peak = divmod(int(sum(np.roll(powers, -tooth, axis=1) for tooth in teeth).argmax()), _BINS)
        looks.append(np.angle(spectra[:, block, (peak + teeth) % _BINS]).ravel())
    turned = np.array(looks)[:, 1:] - np.array(looks)[:, :1]
    if len(teeth) == 1:
        between = np.unwrap(turned, axis=0)
    else:
        # A delay turns the tones in proportion to their frequency. The first antenna's second tone measures that.
        between = np.unwrap(antennas * turned[:, :-1] - np.arange(1, antennas) * turned[:, -1:], axis=0) / antennas
    moved = np.degrees(between - between[0])
    say(radio=radio.info, moved_deg=moved.T.round(2).tolist(), drift_deg=float(np.ptp(moved, axis=0).max()))


def _settled(radio):
    """Let the receive gain settle, and hold it. Returns a count from which the samples have that gain."""
    for _ in range(12):
        radio.read(radio.now(), 2 * _BINS)
    hold_gain(radio)
    return radio.now() + 4 * _BINS


def _spectra(radio, start, blocks):
    """(antennas, blocks, bins)."""
    return np.fft.fft(radio.read(start, blocks * _BINS).reshape(-1, blocks, _BINS) * np.blackman(_BINS))


def _bins(tuning):
    """Each bin's frequency in Hz, and whether it is clear of DC and of the filter's edges."""
    frequencies = np.fft.fftfreq(_BINS)
    return frequencies * tuning.sample_rate, (np.abs(frequencies) > 0.01) & (np.abs(frequencies) < 0.45)


def turnaround(radio, settings, rig):
    """Answer each read with a burst of zeros one lead later, less the lead-in, and count those that are late."""
    config = phy_config(settings)
    lead, late = (config.lead - config.lead_in) * config.oversampling, set()
    length = config.downlink.length * config.oversampling
    burst = np.zeros(stream_shape(settings.radio.antennas, length), np.complex64)
    end = radio.now()
    for _ in range(_BURSTS):
        end = max(end + lead + 2 * length, radio.now() + 1)
        radio.read(end - 1, 1)
        radio.write(end + lead, burst)
        late |= {event.start for event in radio.events() if isinstance(event, Late)}
    radio.read(end + lead + length, 1)
    late |= {event.start for event in radio.events() if isinstance(event, Late)}
    say(radio=radio.info, late_share=len(late) / _BURSTS)


def main(path, role, job, *flags):
    process.set_up()
    rig = read_rig(Path(path), checked=False)
    settings = rig.loaded(role, transmit="--transmit" in flags)
    if job == "gain":
        # Opening a radio in the usual way would turn it down, and hide what this is asked for.
        with closing(open_driver(settings)) as driver:
            above = [driver.gain("tx", n) - driver.gain_range("tx", n)[0] for n in range(driver.channels("tx"))]
            say(above_lowest_db=max(above), virtual=bool(driver.identity.virtual), timestamps=driver.timed)
        return
    with (
        closing(open_radio(settings, "bs" if role == "bs" else "ue", tuning_of(settings))) as radio,
        signals.deferred(),
    ):
        jobs = describe, stream, tone, comb, edges, listen, rise, phases, turnaround
        {job.__name__: job for job in jobs}[job](radio, settings, rig)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (InputError, LinkError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
