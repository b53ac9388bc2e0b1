"""Each UE's own channel: its loss, speed and delay, and the draws that follow from a seed."""

import dataclasses
import re
from functools import lru_cache

from msgspec.structs import replace

from transceiver.emulator.channel.array import ArrayDraw, draw_array
from transceiver.emulator.channel.profiles import Profile, load_profile, sets_its_doppler
from transceiver.emulator.faults import impairments_of, planned_slips
from transceiver.emulator.noise import generator
from transceiver.radio.base import end_name
from transceiver.settings.keys import KEYS, Key
from transceiver.settings.schema import ChannelSettings, Settings, with_redraw
from transceiver.settings.units import is_unit, tidy
from transceiver.support.addresses import is_hardware
from transceiver.support.errors import InputError

# What one value in each of the lists may be.
_VALUES = {
    "user_loss": Key("channel.user_loss", float, False, (), "", "dB", 0, 100),
    "user_speed": dataclasses.replace(KEYS["channel.speed"], name="channel.user_speed"),
    "user_delay": Key("channel.user_delay", float, False, (), "", "s", 0, 1e-3),
}


class UserChannel:
    """The channel between one UE and the BS's antennas. A new draw begins every `channel.redraw` frames.

    The arguments from `frequency_hz` to `spacing_hz` go to `load_profile`. Raises InputError if the channel has no such
    form. Of the paper's channel it makes so many draws `together`: most of the cost of one is in cold caches.

    Attributes:
        profile: at this UE's speed.
        delay_s: is added to every path in both directions. The draws leave it out, and have the UE's loss in them.
        redraw: the frames that a draw lasts, or 0 if one lasts for ever.
    """

    def __init__(
        self,
        channel: ChannelSettings,
        seed: int,
        user: int,
        antennas: int,
        frequency_hz: float,
        sample_s: float,
        offset_hz: float = 0.0,
        spacing_hz: float = 0.0,
        together: int = 1,
    ) -> None:
        speed = _value_of(channel, "user_speed", user, channel.speed)
        amplitude = 10 ** (-_value_of(channel, "user_loss", user, 0.0) / 20)
        self.delay_s = _value_of(channel, "user_delay", user, 0.0)
        band = frequency_hz, sample_s, offset_hz, spacing_hz
        self.profile = profile = load_profile(replace(channel, speed=speed), *band)
        require_array(profile, antennas, user + 1)
        self.redraw = with_redraw(channel, cycles=False).redraw or 0

        def drawn(index: int) -> ArrayDraw:
            rng = generator(seed, f"channel/{user}" if user else "channel", index)
            return draw_array(profile, speed, rng, antennas, channel.correlation, user, index).scaled(amplitude)

        self._together = together if profile.kind.startswith("paper") and self.redraw else 1
        self._draws = lru_cache(4)(lambda first: [drawn(first + index) for index in range(self._together)])

    def at(self, frame: int) -> tuple[ArrayDraw, int]:
        """The draw in force, and the frame with which it began."""
        index = frame // self.redraw if self.redraw else 0
        return self._draws(index - index % self._together)[index % self._together], index * self.redraw


def per_user(channel: ChannelSettings, name: str) -> list[float]:
    """The values of `user_loss` in dB, `user_speed` in m/s or `user_delay` in s. Empty if the key is not set."""
    if (text := getattr(channel, name)) is None:
        return []
    items: list[str] = []
    for word in re.findall(r"[^\s,;]+", tidy(text)):
        if items and is_unit(word):
            items[-1] += word
        else:
            items.append(word)
    if not items:
        raise InputError(f"channel.{name} is {text!r}, which holds no value. Give one for each user, or write auto.")
    return [_VALUES[name].read(item) for item in items]


def fastest_speed(channel: ChannelSettings) -> float:
    """Of any user, in m/s."""
    return max(per_user(channel, "user_speed"), default=channel.speed)


def require_array(profile: Profile, antennas: int, users: int) -> None:
    """Raise InputError if the profile cannot be had on so many antennas, and for so many users."""
    if (rays := profile.rays) and (antennas > rays.antennas or users > len(rays.users)):
        raise InputError(
            f"the file of rays has the shape ({len(rays.users)}, {rays.antennas}, …) for its users and antennas, and "
            f"the link needs ({users}, {antennas}, …). Lower --users or --antennas, or check the order of its axes."
        )
    if profile.measured and antennas > 1:
        raise InputError(
            f"a measured channel is that of one antenna, and the BS has {antennas}. "
            "Give --antennas 1, or choose another channel."
        )


def check_users(settings: Settings, imposed: str | None, antennas: int | None, users: int | None) -> None:
    """Raise InputError unless the emulator's keys for several antennas and users can be read, and each has an effect.

    `imposed` is the profile that the BS imposes. A count is None if it is not known here, or varies as in a sweep.
    """
    channel = settings.channel
    lists = {name: values for name in _VALUES if (values := per_user(channel, name))}
    for name, values in lists.items():
        if users is not None and len(values) != users:
            raise _wrong_count(name, len(values), users)
    for stream, _, _ in planned_slips(impairments_of(settings).slips):
        if users is not None and stream[:-3] not in ("bs", *map(end_name, range(users))):
            raise InputError(f"frontend.slips names {stream}, but the link has no such UE. Raise --users.")
    names = [imposed] if imposed else []
    if not is_hardware(settings.radio.device):
        names.append(channel.profile)
    elif not imposed:
        return
    elif lists:
        raise InputError(
            f"channel.{next(iter(lists))} cannot be imposed, as all users share the BS's antennas. Leave it out."
        )
    # Only their kinds are asked for, so any length of a sample will do.
    profiles = [load_profile(replace(channel, profile=name), settings.radio.frequency, 1.0) for name in names]
    for name, profile in zip(names, profiles, strict=True):
        require_array(profile, antennas or 1, 1 if name is imposed else users or 1)
    if channel.user_speed and (profiles[-1].kind == "awgn" or profiles[-1].measured or sets_its_doppler(names[-1])):
        raise InputError("channel.user_speed would do nothing: this channel has no speed. Choose another --channel.")
    if channel.correlation == "low":
        return
    if not any(profile.fades for profile in profiles):
        raise InputError(
            "channel.correlation would do nothing: it is for fading taps, and this channel has only rays. "
            "Choose one such as --channel eva or flat, or leave it out."
        )
    if antennas == 1:
        raise InputError("channel.correlation would do nothing with one antenna. Give --antennas 2, or leave it out.")


def _value_of(channel: ChannelSettings, name: str, user: int, default: float) -> float:
    values = per_user(channel, name)
    if values and user >= len(values):
        raise _wrong_count(name, len(values), user + 1)
    return values[user] if values else default


def _wrong_count(name: str, count: int, users: int) -> InputError:
    return InputError(
        f"channel.{name} has {count} value{'s' * (count > 1)} for {users} user{'s' * (users > 1)}. "
        "Give one for each user, with spaces between them and a point for decimals, or change --users."
    )
