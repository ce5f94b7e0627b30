"""Errors, crashes and hangs within a standard: what is blamed, and what it costs."""

import os
import signal
import time

import numpy as np
import pytest

from beamlock import Packet
from beamlock.deferred import at_hand
from beamlock.receiver import StretchReceiver
from support.service import Script, delivered, engine_for, run
from support.setups import SETUPS, after_each_stretch, every_setup, packets_of


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def raise_error():
    raise ZeroDivisionError("on purpose")


every_fate = pytest.mark.parametrize("fate", [die, raise_error])


def run_on(setup, *, live=False, samples=None, **workers):
    source = Script([(0, setup.samples if samples is None else samples)])
    source.live = live
    return run(source, setup.config(workers={"count": 2, "deadline_ms": 1e5} | workers))


def holds(frames, wanted):
    return any(frame.sample == wanted.sample for frame in frames)


def break_frame(monkeypatch, culprit, fate):
    """The stretch's other frames are admitted first, as among frames that overlap."""
    receive = StretchReceiver.receive

    def patched(self, samples, first_sample, start, stop, options):
        admitted = []

        def admit(span):
            return options.admit(span) and not admitted.append(span.sample)

        frames = receive(self, samples, first_sample, start, stop, options._replace(admit=admit))
        for sample in admitted:
            if abs(sample - culprit.sample) < 20 and options.working_on(sample):
                fate()
        return frames

    monkeypatch.setattr(StretchReceiver, "receive", patched)


@every_setup
@every_fate
def test_a_deadly_frame_is_left_out_and_no_other(setup, fate, monkeypatch, caplog):
    culprit, others = setup.frames[2], setup.frames[:2] + setup.frames[3:]
    break_frame(monkeypatch, culprit, fate)
    *messages, status = run_on(setup)
    assert delivered(messages) == packets_of(others)
    assert {m.frame for m in messages if isinstance(m, Packet)} == set(range(status.frames)) - {2}
    assert (status.frames, status.frames_dropped, status.frames_failed) == (len(others) + 1, 1, 1)
    assert (status.workers_replaced >= 3) == (fate is die)
    assert "skipped the frame at sample" in caplog.text


def test_a_frame_that_hangs_is_left_out_too(monkeypatch):
    setup = SETUPS["aligned"]
    others = setup.frames[:2] + setup.frames[3:]
    break_frame(monkeypatch, setup.frames[2], lambda: time.sleep(600))
    messages = run_on(setup, timeout_s=0.3)
    assert (delivered(messages), messages[-1].frames_failed) == (packets_of(others), 1)


@every_setup
@every_fate
def test_a_deadly_remedy_costs_only_the_further_attempts(setup, fate, monkeypatch, caplog):
    packets, culprit = setup.packets, setup.lone_frame

    def retry(frames, options):
        if holds(frames, culprit) and options.working_on(culprit.sample) and options.may_retry():
            fate()

    after_each_stretch(monkeypatch, retry)
    *messages, status = run_on(setup)
    assert delivered(messages) == packets
    assert (status.remedies_failed, status.frames_failed, status.retries_skipped) == (1, 0, 0)
    assert "further attempts failed" in caplog.text


@pytest.mark.parametrize("live", [False, True])
def test_after_a_chance_death_only_a_live_job_loses_its_retries(live, monkeypatch, tmp_path):
    setup, answers = SETUPS["aligned"], tmp_path / "answers"
    packets, culprit = setup.packets, setup.frames[2]

    def die_once(frames, options):
        if holds(frames, culprit):
            before = answers.read_text()
            answers.write_text(f"{before} {options.may_retry()}")
            if not before:
                die()

    answers.touch()
    after_each_stretch(monkeypatch, die_once)
    *messages, status = run_on(setup, live=live)
    assert answers.read_text().split() == ["True", str(not live)]
    assert (delivered(messages), status.workers_replaced, status.remedies_failed) == (packets, 1, 0)


def break_search(monkeypatch, setup, fate, is_deadly):
    engine_for(setup.config(workers={"count": 2, "deadline_ms": 1e5}))
    receive = StretchReceiver.receive

    def patched(self, samples, first_sample, start, stop, options):
        first, end = self.reach(start, stop, first_sample, first_sample + len(samples))
        if is_deadly(at_hand(samples[first - first_sample : end - first_sample]), start, stop):
            fate()
        return receive(self, samples, first_sample, start, stop, options)

    monkeypatch.setattr(StretchReceiver, "receive", patched)


@every_setup
def test_a_sample_that_breaks_the_search_costs_its_frame_and_is_named(setup, monkeypatch, caplog):
    samples, hit = setup.samples.copy(), setup.lone_frame
    others = packets_of(frame for frame in setup.frames if frame is not hit)
    samples[hit.sample + 200] = 1e30
    break_search(monkeypatch, setup, raise_error, lambda read, *_: np.any(read == samples.max()))
    *messages, status = run_on(setup, samples=samples)
    assert delivered(messages) == others
    assert 0 < status.samples_skipped < len(samples) / 100
    assert (status.searches_failed > 0, status.frames_failed) == (True, 0)
    assert "the search failed" in caplog.text
    assert "cannot keep up" not in caplog.text


@every_setup
@every_fate
def test_a_search_that_always_fails_costs_one_stretch(setup, fate, monkeypatch, caplog):
    frames, length = setup.frames, engine_for(setup.config()).stretches.standard.stretch_samples
    break_search(monkeypatch, setup, fate, lambda _, start, stop: start <= length < stop)
    *messages, status = run_on(setup)
    assert delivered(messages) == packets_of(f for f in frames if f.sample // length != 1)
    assert (status.samples_skipped, status.searches_failed, status.frames_failed) == (length, 1, 0)
    assert "cannot keep up" not in caplog.text
