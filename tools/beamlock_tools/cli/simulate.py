"""`beamlock simulate`"""

import shlex
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from beamlock.standards import describe
from beamlock_tools.terminal import progress

if TYPE_CHECKING:
    from beamlock import Config
    from beamlock_tools.simulator.channels import Echo
    from beamlock_tools.simulator.scene import BusyBand, GainStep, NoiseBurst, Span, Tone

_PAPER_SET_UP = """\
[waveform]
sample_rate_hz = 1e6

[array]
antennas = 128
""" + "".join(f"\n[[users]]\nid = {user}\n" for user in range(4))


class Motion(StrEnum):
    fixed = "fixed"
    redraw = "redraw"
    drift = "drift"


def _in_panel(panel: str) -> Any:
    return lambda text, **more: typer.Option(help=text, rich_help_panel=panel, **more)


_user = _in_panel("Users: VALUE or LOW:HIGH, for all or one for each with commas")
_channel = _in_panel("Channel")
_radio = _in_panel("Receiving radios")
_other = _in_panel("Signals that are not frames")


def command(
    output: Annotated[Path, typer.Argument(help="The recording to write.")],
    config: Annotated[
        Path | None,
        typer.Option(help="Without it: the paper's set-up, which is saved as OUTPUT.toml."),
    ] = None,
    frames: Annotated[int, typer.Option(min=0, help="How many frames.")] = 100,
    gap: Annotated[str, typer.Option(help="Samples between frames: N or LOW:HIGH.")] = "0",
    lead: Annotated[
        int, typer.Option(help="Samples before the first frame; below 0 joins it midway.")
    ] = 200,
    motion: Annotated[
        Motion,
        typer.Option(help="Draw channels and ranges once, for each frame, or let them move."),
    ] = Motion.fixed,
    datatype: Annotated[str, typer.Option(help="A complex SigMF datatype.")] = "cf32_le",
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same file.")] = 0,
    angle: Annotated[str | None, _user("Degrees; by default spread from 30 to 150.")] = None,
    elevation: Annotated[str, _user("Degrees above the level.")] = "0",
    snr_db: Annotated[str, _user("dB at one antenna.")] = "10",
    cfo: Annotated[str, _user("In carrier spacings.")] = "-0.2:0.2",
    delay: Annotated[str, _user("Samples until the first path.")] = "0",
    offset: Annotated[
        str, _user("Whole samples by which a user starts late, up to a frame; any: 0 to a frame.")
    ] = "0",
    clock_ppm: Annotated[str, _user("Error of the sample clock.")] = "0",
    phase_noise_deg: Annotated[float, _channel("Each user's rms wander, in degrees a block.")] = 0,
    leak_dbc: Annotated[float | None, _channel("Each user's carrier leaks, in dBc.")] = None,
    activity: Annotated[float, _channel("The chance that a user sends in a frame.")] = 1,
    channel: Annotated[
        Path | None, _channel("Paths or responses (.npz), or a CDL table (.json).")
    ] = None,
    channel_array: Annotated[str | None, _channel("Which array of the .npz file.")] = None,
    spread_deg: Annotated[float, _channel("One-ring: half-width of the angles, in degrees.")] = 5,
    taps: Annotated[int | None, _channel("One-ring: by default 10, or as many as fit.")] = None,
    doppler_hz: Annotated[float, _channel("One-ring: the largest Doppler shift.")] = 0,
    line_of_sight: Annotated[
        bool,
        typer.Option(
            "--line-of-sight", help="One path, and any --echo.", rich_help_panel="Channel"
        ),
    ] = False,
    echo: Annotated[
        list[str] | None,
        _channel("Samples late, dB, degrees, elevation. May be repeated.", metavar="S,P,A,E"),
    ] = None,
    gain_spread_db: Annotated[float, _radio("Gains differ by ± this many dB.")] = 0,
    noise_spread_db: Annotated[float, _radio("Noise powers differ by ± this many dB.")] = 0,
    phase_spread_deg: Annotated[float, _radio("Phases differ by ± this; 180 is uncalibrated.")] = 0,
    antenna_delay: Annotated[float, _radio("Antennas are late by up to this many samples.")] = 0,
    dead_antenna: Annotated[list[int] | None, _radio("Gives zeros. May be repeated.")] = None,
    dc_db: Annotated[float | None, _radio("DC offset, in dB over the noise.")] = None,
    iq_gain_db: Annotated[float, _radio("IQ imbalance, in dB.")] = 0,
    iq_phase_deg: Annotated[float, _radio("IQ imbalance, in degrees.")] = 0,
    level_dbfs: Annotated[float, _radio("The rms of I and of Q, in dB of full scale.")] = -20,
    bits: Annotated[int | None, _radio("Round to this many bits, and clip at full scale.")] = None,
    gain_step_db: Annotated[
        str | None, _radio("The gain steps within each frame: VALUE or LOW:HIGH.")
    ] = None,
    gain_step_antenna: Annotated[
        list[int] | None, _radio("Only this antenna's gain steps. May be repeated.")
    ] = None,
    tone: Annotated[
        list[str] | None, _other("In carriers, dB, degrees. May be repeated.", metavar="F,P,A")
    ] = None,
    burst: Annotated[
        list[str] | None,
        _other("Noise in each frame: dB, degrees, blocks, its first sample.", metavar="P,A,B,S"),
    ] = None,
    busy_band: Annotated[
        str | None, _other("Noise that comes and goes: dB, degrees, samples.", metavar="P,A,S")
    ] = None,
    noise_step_db: Annotated[float, _other("The noise steps up and down by this many dB.")] = 0,
    stranger: Annotated[
        list[int] | None, _other("An unconfigured id that also sends, last in the users' lists.")
    ] = None,
) -> None:
    """Simulate users and an array, and write a SigMF recording with the truth in annotations."""
    from beamlock_drivers.source import InputError
    from beamlock_tools import simulator
    from beamlock_tools.simulator.presets import spread_angles_deg
    from beamlock_tools.simulator.recording import write_recording
    from beamlock_tools.simulator.scene import bounds

    set_up = _read_set_up(config)
    ids = [user.id for user in set_up.users] + (stranger or [])
    angles = _spans("--angle", angle, len(ids)) if angle else spread_angles_deg(len(ids))
    delays = _spans("--delay", delay, len(ids))
    columns: tuple[Any, ...] = (
        ids,
        angles,
        _spans("--snr-db", snr_db, len(ids)),
        _spans("--cfo", cfo, len(ids)),
        delays,
        _spans("--clock-ppm", clock_ppm, len(ids)),
    )
    offset = offset.replace("any", f"0:{describe(set_up).frame_samples(set_up)}")
    senders = tuple(
        replace(
            simulator.Sender(*values),
            phase_noise_deg=phase_noise_deg,
            activity=activity,
            offset_samples=offsets,
            leak_dbc=leak_dbc,
            elevation_deg=elevations,
        )
        for offsets, elevations, *values in zip(
            _spans("--offset", offset, len(ids)),
            _spans("--elevation", elevation, len(ids)),
            *columns,
            strict=True,
        )
    )
    if channel and (doppler_hz or taps is not None):
        raise InputError("--doppler-hz and --taps are for the one-ring model: leave out --channel")
    if (line_of_sight or echo) and (channel or doppler_hz or taps is not None):
        raise InputError(
            "--line-of-sight and --echo do not go with --channel, --taps or --doppler-hz"
        )
    if taps is None:
        taps = int(max(1, min(10, set_up.taps - max(bounds(span)[1] for span in delays))))
    shortest_gap, longest_gap = bounds(_spans("--gap", gap, 1)[0])
    scene = simulator.Scene(
        set_up,
        senders,
        simulator.load_channel(channel, channel_array)
        if channel
        else simulator.LineOfSight(tuple(map(_echo, echo or ())))
        if line_of_sight or echo
        else simulator.OneRing(spread_deg, taps, doppler_hz=doppler_hz),
        frames=frames,
        motion=motion.value,
        drift_frames=max(frames, 100),
        gap_samples=(int(shortest_gap), int(longest_gap)),
        lead_samples=lead,
        frontend=simulator.Frontend(
            gain_spread_db=gain_spread_db,
            noise_spread_db=noise_spread_db,
            phase_spread_deg=phase_spread_deg,
            max_delay_samples=antenna_delay,
            dead_antennas=tuple(dead_antenna or ()),
            dc_db=dc_db,
            iq_gain_db=iq_gain_db,
            iq_phase_deg=iq_phase_deg,
            level_dbfs=level_dbfs,
            bits=bits,
        ),
        tones=tuple(_tone(text) for text in tone or ()),
        noise_step_db=noise_step_db,
        seed=seed,
        bursts=tuple(_burst(text) for text in burst or ()),
        busy_band=_busy_band(busy_band) if busy_band else None,
        gain_step=_gain_step(gain_step_db, gain_step_antenna or []),
    )
    # A scene that cannot run must fail before it overwrites an older recording.
    next(iter(simulator.Simulation(scene)), None)
    config = config or _save_paper_set_up(output)
    with progress("simulating", frames) as advance:
        meta_path = write_recording(scene, output, datatype=datatype, advance=advance)
    decode = shlex.join(["beamlock", "decode", str(meta_path), "--config", str(config)])
    print(f"Wrote {frames} frame{'s' * (frames != 1)}. To decode: {decode}")


def _read_set_up(config: Path | None) -> "Config":
    import tomllib

    from beamlock import load_config, parse_config

    return load_config(config) if config else parse_config(tomllib.loads(_PAPER_SET_UP))


def _save_paper_set_up(output: Path) -> Path:
    from beamlock_drivers.sigmf.writer import recording_paths
    from beamlock_drivers.source import InputError

    path = recording_paths(output)[0].with_suffix(".toml")
    if path.is_file() and path.read_bytes() != _PAPER_SET_UP.encode():
        raise InputError(
            f"{path} holds another set-up: give it as --config, or choose another name"
        )
    try:
        path.write_bytes(_PAPER_SET_UP.encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from None
    return path


def _numbers(flag: str, text: str, separator: str) -> list[float]:
    import math

    try:
        numbers = [float(part) for part in text.split(separator)]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise typer.BadParameter(f"{text!r} is not made of numbers", param_hint=flag)
    return numbers


def _spans(flag: str, text: str, count: int) -> "list[Span]":
    entries = [_numbers(flag, entry, ":") for entry in text.split(",")]
    if len(entries) not in (1, count) or any(len(entry) > 2 for entry in entries):
        several = f", or {count} of them with commas" if count > 1 else ""
        raise typer.BadParameter(f"give one VALUE or LOW:HIGH{several}", param_hint=flag)
    spans: list[Span] = [entry[0] if len(entry) == 1 else (entry[0], entry[1]) for entry in entries]
    return spans * (count // len(spans))


def _tone(text: str) -> "Tone":
    from beamlock_tools.simulator import Tone

    numbers = _numbers("--tone", text, ",")
    if len(numbers) not in (2, 3):
        raise typer.BadParameter("give CARRIER,DB or CARRIER,DB,ANGLE", param_hint="--tone")
    return Tone(*numbers)


def _echo(text: str) -> "Echo":
    from beamlock_tools.simulator import Echo

    if text.count(",") not in (2, 3):
        raise typer.BadParameter("give SAMPLES,DB,ANGLE[,ELEVATION]", param_hint="--echo")
    return Echo(*_spans("--echo", text, text.count(",") + 1))


def _burst(text: str) -> "NoiseBurst":
    from beamlock_tools.simulator import NoiseBurst

    numbers = _numbers("--burst", text, ",")
    if len(numbers) > 4:
        raise typer.BadParameter("give DB[,ANGLE[,BLOCKS[,SAMPLE]]]", param_hint="--burst")
    return NoiseBurst(*numbers)


def _busy_band(text: str) -> "BusyBand":
    from beamlock_tools.simulator import BusyBand

    numbers = _numbers("--busy-band", text, ",")
    if len(numbers) > 3:
        raise typer.BadParameter("give DB[,ANGLE[,SAMPLES]]", param_hint="--busy-band")
    band = BusyBand(numbers[0], numbers[1]) if len(numbers) > 1 else BusyBand(numbers[0])
    return replace(band, stretch_samples=round(numbers[2])) if len(numbers) > 2 else band


def _gain_step(text: str | None, antennas: list[int]) -> "GainStep | None":
    from beamlock_tools.simulator import GainStep

    if text is None and antennas:
        raise typer.BadParameter("give --gain-step-db too", param_hint="--gain-step-antenna")
    return GainStep(_spans("--gain-step-db", text, 1)[0], tuple(antennas)) if text else None
