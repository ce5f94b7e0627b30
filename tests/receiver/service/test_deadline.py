"""When a live daemon makes further attempts, and how it counts them."""

import os
from dataclasses import replace

import pytest

from beamlock.messaging.metrics import MetricsServer
from beamlock.results import Frame
from beamlock.service import deadline
from beamlock.service.reporter import Reporter
from support.service import Kept, Script, free_port, run, small_config
from support.setups import every_setup


def test_a_worker_sees_the_deadline_and_a_backlog_that_came_later(monkeypatch):
    monkeypatch.setattr(deadline.time, "monotonic", lambda: 100.0)
    limit = deadline.Deadline(50)
    assert (limit.allows(99.96, 99.96), limit.allows(99.94, 99.94)) == (True, False)
    assert (limit.allows(99.98, 99.99), limit.allows(99.96, 99.99)) == (True, False)
    for waiting_since, allows in ((99.98, True), (99.97, False)):
        if (pid := os.fork()) == 0:
            limit.note_backlog(waiting_since)
            os._exit(0)
        os.waitpid(pid, 0)
        assert limit.allows(100.0, 100.0) == allows


@every_setup
def test_the_deadline_counts_what_it_forbids_and_effort_does_not(setup):
    def status_with(deadline_ms, effort):
        source = Script([(0, setup.capture(setup.marginal_db)[0])])
        source.live = True
        workers = {"count": 2, "deadline_ms": deadline_ms}
        return run(source, setup.config(workers=workers, sync={"effort": effort}))[-1]

    patient, hurried, idle = status_with(1e6, 1), status_with(0, 1), status_with(0, 0)
    assert (patient.retries_skipped, bool(patient.remedies)) == (0, True)
    assert (hurried.retries_skipped > 0, hurried.remedies) == (True, {})
    assert (idle.retries_skipped, idle.remedies, idle.packets) == (0, {}, hurried.packets)


@pytest.mark.parametrize("ignored", [None, "unlisted"])
def test_remedies_are_summed_and_exported_even_from_frames_without_users(ignored):
    metrics, kept = MetricsServer("127.0.0.1", free_port()), Kept()
    reporter = Reporter(small_config(), [metrics, kept])
    frame = Frame(sample=0, users=(), ignored=ignored, remedies={"a": (3, 1)})
    for each in (frame, replace(frame, remedies={"a": (2, 0), "b": (1, 1)})):
        reporter.add_frame(each)
        reporter.send_status("searching")
    page = metrics.answer("/metrics")[2].decode()
    metrics.close()
    assert [status.remedies for status in kept] == [
        {"a": {"tried": 3, "won": 1}},
        {"a": {"tried": 5, "won": 1}, "b": {"tried": 1, "won": 1}},
    ]
    assert 'beamlock_remedy_tried_total{remedy="a"} 5.0' in page
    assert 'beamlock_remedy_won_total{remedy="b"} 1.0' in page
