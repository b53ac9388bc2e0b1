"""afdm bench"""

from dataclasses import replace
from typing import TYPE_CHECKING

from transceiver.cli.options import NO_FLAGS, Options
from transceiver.cli.output import note, print_table, save
from transceiver.cli.progress import Progress
from transceiver.settings.keys import find_key
from transceiver.settings.units import format_quantity

if TYPE_CHECKING:
    from transceiver.experiments.bench.report import BenchReport
    from transceiver.experiments.bench.timing import Times


def bench(*, options: Options = NO_FLAGS) -> int:
    """Time each stage and both ends beside their baselines. The front end is usrp unless one is named."""
    from transceiver.experiments.bench.report import run_bench
    from transceiver.runtime.auto_lead import with_untimed_lead

    if options.config is None and all(find_key(name).name != "channel.frontend" for name in options.values()):
        options = replace(options, frontend="usrp")
    settings = with_untimed_lead(options.settings(), "bench")
    with Progress() as progress:
        report = run_bench(settings, progress.say)
    save(options.json, report)
    _print(report)
    for disagreement in report.disagreements:
        note(f"the answers do not agree: {disagreement}.")
    return 1 if report.disagreements else 0


def _section(title: str, extra: list[str], rows: list[tuple[str, "Times", list[str]]]) -> None:
    if rows:
        body = [[name, *(f"{t:.1f}" for t in (times.p50, times.p99, times.max)), *more] for name, times, more in rows]
        print_table([title, "p50 us", "p99 us", "max us", *extra], body)
        print()


def _print_bands(report: "BenchReport") -> None:
    rows = [
        [
            format_quantity(each.band_hz, "Hz"),
            *(str(count) for count in (each.subcarriers, each.oversampling)),
            *(f"{share:.2f}" for share in (each.load, each.turnaround)),
            "yes" if each.sustained else "no",
        ]
        for each in report.bands
    ]
    print_table(["Band, on eva", "N", "oversampling", "BS x airtime", "turnaround x 10 ms", "sustained"], rows)
    widest = format_quantity(report.widest_band_hz, "Hz") if report.widest_band_hz else "none of these"
    print(f"The widest band that one core sustains for the BS: {widest}\n")


def _print(report: "BenchReport") -> None:
    antennas, users = report.settings.radio.antennas, report.settings.link.users
    print(f"Emulated inputs, {report.settings.channel.frontend} front end, one core of {report.host['processor']}")
    if antennas > 1:
        print(
            f"{antennas} antennas, {users} user{'s' * (users > 1)}. SLP serves all users, and a UE's time is one UE's."
        )
    print()
    _section(
        "SLP, per symbol",
        ["x fast", "loss dB p95"],
        [(n, s.per_symbol_us, [f"{s.ratio:.1f}", f"{s.loss_db_p95:.4f}"]) for n, s in report.slp.items()],
    )
    _section(
        "SBL, per pilot",
        ["x numba", "NMSE dB"],
        [(n, e.per_pilot_us, [f"{e.ratio:.1f}", f"{e.nmse_db:.2f}"]) for n, e in report.sbl.items()],
    )
    for title, against, paths in (
        ("Whole path, per frame", "x airtime", report.airtime),
        ("Stage, per frame", "x airtime", report.stages),
        ("Receiver, per frame", "x UE's sync and DAFT", report.ue_baselines),
    ):
        _section(title, [against], [(name, path.per_frame_us, [f"{path.ratio:.3f}"]) for name, path in paths.items()])
    if costs := report.receivers:
        _section(
            "Downlink receiver, per frame",
            ["x UE", "x UE, per data bit"],
            [
                ("the UE: sync and DAFT", costs.ue_us, ["1.0", "1.0"]),
                (
                    "conventional: sync, estimator, detector",
                    costs.conventional_us,
                    [f"{costs.ratio:.1f}", f"{costs.ratio_per_bit:.1f}"],
                ),
            ],
        )
    ratios = report.turnaround_p99_over_lead, report.turnaround_p99_over_solve
    _section(
        "Turnaround, per slot" if report.settings.frame.cycle else "Turnaround",
        ["p99 x lead", "p99 x OSQP"],
        [("last sample in to first out", report.turnaround_us, [f"{ratio:.2f}" for ratio in ratios])],
    )
    _print_bands(report)
    scaling = report.cost_per_sample_1024_over_64
    print(f"Cost per sample at N = 1024 over N = 64: BS {scaling['bs']:.2f}, UE {scaling['ue']:.2f}")
    print(
        "With these settings, one core sustains the BS up to "
        f"{format_quantity(float(f'{report.highest_sample_rate_hz:.3g}'), 'Hz')} of sample rate"
    )
    if watching := report.view_and_record:
        print(
            f"--view --record add {watching.added:.1%} to the BS's path, and {watching.background:.1%} in other threads"
        )
    else:
        print("--view --record could not be timed. They need 250 MB in the temporary folder, which TMPDIR chooses.")
    if report.fec_speed_over_air:
        print(f"Error correction at its limit decodes {report.fec_speed_over_air:.0f} x as fast as the air")
    if report.slp and "daqp" not in report.slp:
        print('DAQP is not installed. To add it:  pip install ".[bench]"')
    if "liquid_ofdm" not in report.ue_baselines:
        print("liquid-dsp is not installed, or does not take this waveform. On Debian:  apt install libliquid1")
