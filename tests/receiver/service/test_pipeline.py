"""The pipeline and its real workers, fed from memory."""

import itertools
import os
import time
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beamlock import Receiver, Scope, Status, Symbols, Telemetry
from beamlock.service import pipeline, sizing
from beamlock.service.intake import Intake
from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import InputError
from beamlock_tools.simulator import Frontend, OneRing, Scene, Simulation, paper_config, senders_for
from support.recordings import core, write_recording
from support.service import (
    ANTENNAS,
    FRAME,
    Kept,
    Script,
    delivered,
    engine_for,
    run,
    small_capture,
    small_config,
)
from support.setups import CLEAR_DB, SETUPS, after_each_stretch, every_setup, packets_of


def results(messages):
    return [message for message in messages if not isinstance(message, Status)]


@cache
def in_one_chunk(setup, snr_db):
    return run(Script([(0, setup.capture(snr_db)[0])]), setup.config())


def in_chunks(samples, sizes):
    edges = itertools.accumulate(itertools.cycle(sizes), initial=0)
    edges = [*itertools.takewhile(lambda edge: edge < len(samples), edges), len(samples)]
    return [(low, samples[low:high]) for low, high in itertools.pairwise(edges)]


def counters(status):
    names = "frames frames_cut frames_empty frames_ignored crc_failures retries_skipped remedies"
    return [getattr(status, name) for name in names.split()]


@every_setup
@settings(max_examples=8)
@given(
    shares=st.lists(st.floats(0, 0.15), min_size=1, max_size=6).filter(
        lambda shares: sum(shares) > 0.002 * len(shares)
    ),
    workers=st.integers(1, 3),
    job_instants=st.sampled_from([1, 10_000]),
    threaded=st.booleans(),
    is_weak=st.booleans(),
)
def test_any_chunks_and_workers_give_the_same_messages(
    setup, shares, workers, job_instants, threaded, is_weak
):
    snr_db = setup.marginal_db if is_weak else CLEAR_DB
    samples, _ = setup.capture(snr_db)
    source = Script(in_chunks(samples, [1 + int(share * len(samples)) for share in shares]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sizing, "_JOB_ANTENNA_SAMPLES", job_instants * ANTENNAS)  # The ring wraps.
        messages = run(source, setup.config(workers={"count": workers}), threaded=threaded)
    assert is_weak or delivered(messages) == setup.packets
    assert results(messages) == results(in_one_chunk(setup, snr_db))
    assert counters(messages[-1]) == counters(in_one_chunk(setup, snr_db)[-1])


class Slow(Script):
    """So slow that frames are taken from stretches that are not yet whole."""

    def read(self, out, timeout_s):
        time.sleep(0.012)
        return super().read(out, timeout_s)


@every_setup
def test_a_slow_lossless_stream_gives_the_same_messages_and_has_no_deadline(setup):
    samples, _ = setup.capture(setup.marginal_db)
    chunks = in_chunks(samples, [len(samples) // 37])
    source = Slow(step for chunk in chunks for step in (chunk, None))
    messages = run(source, setup.config(workers={"count": 2, "deadline_ms": 0}), threaded=True)
    expected = in_one_chunk(setup, setup.marginal_db)
    assert results(messages) == results(expected)
    assert counters(messages[-1]) == counters(expected[-1])


@every_setup
def test_a_live_stream_that_keeps_pausing_gives_every_packet_in_order(setup):
    chunks = in_chunks(setup.samples, [len(setup.samples) // 29])
    source = Slow(step for chunk in chunks for step in (chunk, None))
    source.live = True
    messages = run(source, setup.config(workers={"count": 2, "deadline_ms": 1e5}), threaded=True)
    assert delivered(messages) == setup.packets


@every_setup
def test_the_library_gives_what_the_daemon_gives(setup):
    frames = Receiver(setup.config()).decode(setup.capture(setup.marginal_db)[0])
    messages = in_one_chunk(setup, setup.marginal_db)
    assert [(m.sample, m.user, m.cfo) for m in messages if isinstance(m, Telemetry)] == [
        (frame.sample, user.user, user.cfo) for frame in frames for user in frame.users
    ]
    tallies = [frame.remedies for frame in frames]
    assert messages[-1].remedies == {
        name: {
            key: sum(tally[name][index] for tally in tallies if name in tally)
            for index, key in enumerate(("tried", "won"))
        }
        for name in set().union(*tallies)
    }
    assert (messages[-1].retries_skipped, messages[-1].lag_s) == (0, 0)


def test_a_user_that_keeps_failing_is_named_once(caplog):
    setup = SETUPS["aligned"]
    run(Script([(0, setup.capture(4)[0])]), setup.config())
    assert caplog.text.count("keeps failing") == caplog.text.count("user 1 keeps failing") == 1


def test_messages_carry_the_truth_and_the_hardware_time():
    samples, truths = small_capture()
    epoch_ns = 1_700_000_000_000_000_001
    messages = run(Script([(0, samples)], epoch_ns), small_config(publish={"symbols": True}))
    for message in results(messages):
        frame = truths[message.frame]
        truth = frame.users[message.user]
        assert abs(message.sample - frame.start) <= 9
        if isinstance(message, Telemetry):
            assert message.time_ns == epoch_ns + 1000 * message.sample
            assert message.cfo_hz == pytest.approx(truth.cfo * 1e6 / 64, abs=200)
        elif isinstance(message, Symbols):
            assert np.abs(message.symbols - truth.symbols).mean() < 0.15
    status = messages[-1]
    assert (status.state, status.frames, status.samples) == ("ended", 20, len(samples))
    for topic, count in status.sent.items():
        assert [m.seq for m in messages if m.topic == topic] == list(range(count))
    assert len(status.sent) == 7
    assert min(status.seconds.values()) > 0


@every_setup
@pytest.mark.parametrize("jump", [0, 2**62])
def test_a_gap_costs_only_the_frame_that_it_cuts(setup, jump):
    samples, frames = setup.samples, setup.frames
    hit = setup.lone_frame
    cut = hit.sample + setup.cut_samples
    source = Script([(50, samples[:cut]), (50 + cut + 3 + jump, samples[cut + 3 :])])
    *messages, status = run(source, setup.config())
    assert delivered(messages) == packets_of(frame for frame in frames if frame is not hit)
    assert (status.samples_lost, status.gaps, status.frames_cut) == (3 + jump, 1, 1)
    assert abs(results(messages)[-1].sample - (50 + jump + frames[-1].sample)) <= 9


@pytest.mark.parametrize(("kept", "cut"), [(-30, 0), (100, 1), (FRAME - 30, 1), (FRAME, 0)])
def test_a_frame_that_the_end_cuts_is_counted(kept, cut):
    samples, truths = small_capture(gap_samples=100)
    status = run(Script([(0, samples[: truths[3].start + kept])]))[-1]
    assert (status.frames, status.frames_cut) == (3 + (kept == FRAME), cut)


@every_setup
@pytest.mark.parametrize(
    ("poison", "span"),
    [
        (np.nan, (20, 21)),
        (np.inf, (100, 300)),
        (0, (10, 355)),
        (3e38, (10, 355)),
        (1e30, (250, 251)),
    ],
)
def test_bad_values_cost_at_most_their_own_frame(setup, poison, span):
    samples, hit = setup.samples.copy(), setup.lone_frame
    samples[hit.sample + span[0] : hit.sample + span[1]] = poison
    messages = run(Script([(0, samples)]), setup.config())
    spared = [packet for packet in delivered(messages) if packet not in packets_of([hit])]
    assert spared == packets_of(frame for frame in setup.frames if frame is not hit)
    assert b"NaN" not in msgspec.json.encode(messages)


@every_setup
@pytest.mark.parametrize("threaded", [False, True])
def test_frames_in_hand_come_out_before_a_sources_error(setup, threaded):
    source, kept = Script([(0, setup.samples), InputError("unplugged")]), Kept()
    with pytest.raises(InputError, match="unplugged"):
        run(source, setup.config(), threaded=threaded, sink=kept)
    assert delivered(kept) == setup.packets
    assert kept[-1].state == "ended"


def test_clipping_is_reported_and_warned_of_once(caplog):
    run(Script([(0, small_capture()[0])]))
    assert not caplog.text
    samples, _ = small_capture(frontend=Frontend(level_dbfs=-4, bits=8))
    messages = run(Script([(0, samples)]))
    assert min(m.clipped for m in messages if isinstance(m, Telemetry)) > 0.02
    assert messages[-1].frames_clipped == 20
    assert caplog.text.count("lower the gain") == 1


@pytest.mark.parametrize(
    ("geometry", "phase_spread_deg", "warnings"),
    [("ula", 0, 0), ("ula", 180, 1), ("unknown", 180, 0)],
)
def test_an_uncalibrated_line_is_warned_of_once(caplog, geometry, phase_spread_deg, warnings):
    config = paper_config(2, 32, array={"geometry": geometry}, workers={"count": 1})
    frontend = Frontend(phase_spread_deg=phase_spread_deg)
    scene = Scene(config, senders_for(config, snr_db=15), frames=8, frontend=frontend)
    messages = run(Script([(0, Simulation(scene).capture()[0])]), config)
    assert messages[-1].packets == 16
    assert caplog.text.count("looks uncalibrated") == warnings


class Watching(Kept):
    def wants_scope(self):
        return True


def test_the_scope_points_at_the_user_and_changes_no_result():
    config = paper_config(1, 32, workers={"count": 1})
    scene = Scene(config, senders_for(config, [50], snr_db=20), OneRing(0, 1, 1), frames=3)
    samples, _ = Simulation(scene).capture()
    messages = results(run(Script([(0, samples)]), config, sink=Watching()))
    scope = next(m for m in messages if isinstance(m, Scope) and m.constellations)
    assert scope.angles_deg[np.argmax(scope.spectrum_db)] == pytest.approx(50, abs=1)
    level_db = 10 * np.log10(np.mean(np.abs(samples[200:-200]) ** 2))
    assert [*scope.levels_dbfs, max(scope.spectrum_db)] == pytest.approx([level_db] * 33, abs=1)
    assert len(scope.constellations[0]) == 512
    others = [m for m in messages if not isinstance(m, Scope)]
    assert others == results(run(Script([(0, samples)]), config))


def test_an_empty_channel_still_has_a_scope(monkeypatch):
    monkeypatch.setattr(pipeline, "_SCOPE_PERIOD_S", 0)
    noise = np.random.default_rng(1).normal(size=(40_000, 16)).astype("f4").view("c8")
    noise[:, 3] = 0
    scope = results(run(Script([(0, noise)]), sink=Watching()))[0]
    assert scope.levels_dbfs[3] is None
    assert scope.levels_dbfs[0] == pytest.approx(3, abs=1.5)


@pytest.mark.parametrize(
    ("header_bytes", "is_in_place"),
    [((0, 0), True), ((8, 0), True), ((3, 0), False), ((0, 8), False)],
)
def test_a_recording_read_in_place_gives_what_a_copy_gives(tmp_path, header_bytes, is_in_place):
    config = small_config()
    samples = Simulation(Scene(config, senders_for(config, snr_db=25), OneRing(5, 4), 9)).capture()[
        0
    ]
    cut = len(samples) // 2
    before, after = samples[:cut], samples[cut + 40 :]
    captures = [
        core(sample_start=0, global_index=0, header_bytes=header_bytes[0]),
        core(sample_start=cut, global_index=cut + 40, header_bytes=header_bytes[1]),
    ]
    path = write_recording(tmp_path / "gap", samples, captures=captures)
    parts = (
        bytes(size) + part.tobytes()
        for size, part in zip(header_bytes, (before, after), strict=True)
    )
    path.with_suffix(".sigmf-data").write_bytes(b"".join(parts))
    source = SigmfSource(SigmfSettings(str(path)))
    assert bool(source.in_place()) == is_in_place
    from_file = run(source)
    assert results(from_file) == results(run(Script([(0, before), (cut + 40, after)])))
    assert (from_file[-1].samples_lost, from_file[-1].frames >= 8) == (40, True)


def test_a_recording_that_shrinks_while_it_is_read_in_place_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "_IN_PLACE_JOB_ANTENNA_SAMPLES", 10_000 * ANTENNAS)
    path = write_recording(tmp_path / "short", np.ones((100_000, ANTENNAS), np.complex64))
    source = SigmfSource(SigmfSettings(str(path)))
    advance, chunks = source.advance, itertools.count()

    def advance_and_cut(most_instants):
        if next(chunks) == 2:
            os.truncate(path.with_suffix(".sigmf-data"), 0)
        return advance(most_instants)

    source.advance = advance_and_cut
    with pytest.raises(InputError, match="became shorter"):
        run(source)


@every_setup
def test_overload_drops_the_frame_that_it_cuts_and_is_no_gap(setup, monkeypatch, caplog):
    samples, frames, hit = setup.samples, setup.frames, setup.lone_frame
    cut, resumed = hit.sample + setup.cut_samples, frames[frames.index(hit) + 1].sample - 20
    source = Script([(0, samples[:cut]), (cut, samples[cut:resumed]), (resumed, samples[resumed:])])
    source.live = True
    is_behind = property(lambda _: float(cut <= source.next_sample < resumed))
    monkeypatch.setattr(Intake, "backlog", is_behind)
    monkeypatch.setattr(pipeline, "_SKIP_RETRIES_AT", 2)
    *messages, status = run(source, setup.config(workers={"count": 2, "deadline_ms": 1e6}))
    assert delivered(messages) == packets_of(frame for frame in frames if frame is not hit)
    assert (status.samples, status.samples_skipped) == (len(samples), resumed - cut)
    assert (status.frames, status.frames_dropped) == (len(frames), 1)
    assert (status.gaps, status.samples_lost, status.frames_cut) == (0, 0, 0)
    assert "cannot keep up" in caplog.text


def test_a_frame_that_is_taken_early_is_not_decoded_again(monkeypatch, tmp_path):
    setup, notes = SETUPS["aligned"], tmp_path / "decoded"
    expected = [frame.sample for frame in setup.frames]
    engine_for(setup.config())

    def note_slowly(frames, _):
        with notes.open("a") as file:
            file.writelines(f"{frame.sample}\n" for frame in frames)
        time.sleep(0.02 * bool(frames))

    after_each_stretch(monkeypatch, note_slowly)
    run(Slow(in_chunks(setup.samples, [200])), setup.config(), threaded=True)
    assert sorted(map(int, notes.read_text().split())) == expected
