"""Turn a run's statistics into its result."""

import msgspec
from msgspec.structs import replace

from transceiver import __version__
from transceiver.metrics.result import Audit, Diagnosis, Outage, Result
from transceiver.metrics.run_statistics import RunStatistics
from transceiver.radio.base import RadioInfo
from transceiver.radio.tuning import expected_source, imposed_profile
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import ChannelSettings, FrontendSettings, Settings
from transceiver.support.addresses import is_hardware

INTERRUPTED = Diagnosis("interrupted", "the run was stopped. The counts are those so far.")


def make_result(
    settings: Settings, statistics: RunStatistics, radios: dict[str, RadioInfo], diagnosis: Diagnosis | None
) -> Result:
    """The counts so far. If an emulator made the channel, its settings replace ours, unless we imposed one."""
    bs = radios.get("bs")
    imposed = imposed_profile(settings) if bs is None or "imposed" in bs.details else None
    if bs and "settings" in bs.details:
        emulated = bs.details["settings"]
        channel = msgspec.convert(emulated["channel"], ChannelSettings)
        if imposed:
            channel = replace(settings.channel, profile=channel.profile, frontend=channel.frontend)
        settings = replace(
            settings,
            run=replace(settings.run, realtime=not bs.lockstep),
            channel=channel,
            frontend=msgspec.convert(emulated["frontend"], FrontendSettings),
        )
    source = bs.source if bs else expected_source(settings)
    drawn = source == "emulated" and not is_hardware(settings.radio.device)
    correlated = not (drawn or imposed) or settings.channel.redraw != 1
    return Result(
        version=__version__,
        source=source,
        settings=settings,
        frames=statistics.frames(),
        downlink=statistics.direction(statistics.downlink, correlated),
        uplink=statistics.direction(statistics.uplink, correlated),
        timing=statistics.timing(),
        audit=Audit(),
        diagnosis=diagnosis,
        stages=statistics.stages(),
        prediction=statistics.prediction(),
        transmit={},
        radios={
            role: replace(info, details={k: v for k, v in info.details.items() if k != "settings"})
            for role, info in radios.items()
        },
        calibrated=False,
        notes=_cable_notes(settings, bs),
        imposed_channel=imposed,
        data=statistics.data(),
    )


def _cable_notes(settings: Settings, bs: RadioInfo | None) -> list[str]:
    """The cable's own noise goes through an imposed channel and fades with it, so it has to be small."""
    cable_db = bs.details.get("imposed", {}).get("cable_snr_db") if bs else None
    wanted_db = settings.channel.snr if settings.channel.uplink_snr is None else settings.channel.uplink_snr
    if cable_db is None or cable_db >= wanted_db + 10:
        return []
    return [
        f"the cable's uplink SNR is under {wanted_db + 10:g} dB, so some of the noise fades with the imposed channel. "
        "Raise the UE's --tx-gain, or lower --snr."
    ]


def cut_short(settings: Settings, latest: Result | None, diagnosis: Diagnosis | None) -> Result:
    """The result of a run whose BS could not give one: its latest counts, or none."""
    if latest:
        return replace(latest, diagnosis=diagnosis)
    return replace(make_result(settings, RunStatistics(phy_config(settings)), {}, diagnosis), sessions=0)


def after_outage(outage: Outage | None, diagnosis: Diagnosis) -> Diagnosis:
    """Why a run gave up, led by what took the link down in the first place."""
    if outage is None or outage.message == diagnosis.message:
        return diagnosis
    return replace(diagnosis, message=f"{outage.message} After that, {diagnosis.message}")
