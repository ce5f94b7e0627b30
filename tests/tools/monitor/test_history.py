import msgspec

from beamlock import Scope, Status
from beamlock_tools.monitor.history import MOST_USERS, History
from support.monitor_messages import telemetry


def test_the_condition_follows_the_daemon():
    history = History()
    assert history.view(0)["condition"] == "waiting"
    for now, message, condition in [
        (1, Status(state="disconnected"), "disconnected"),
        (2, Status(seq=1, state="searching"), "nobody"),
        (3, telemetry(), "receiving"),
        (7, Status(seq=2, state="searching"), "nobody"),
        (11, None, "gone"),
        (12, Status(seq=3, state="ended"), "ended"),
        (99, None, "ended"),
    ]:
        if message:
            history.add(message, now)
        assert history.view(now)["condition"] == condition


def test_frames_are_averaged_by_the_half_second_and_gaps_stay_gaps():
    history = History()
    history.add(telemetry(cfo=0.1, sinr_db=None, crc_ok=False), 100.1)
    history.add(telemetry(cfo=0.3, sinr_db=20.0), 100.4)
    history.add(telemetry(cfo=-0.1), 101.2)
    (user,) = history.view(101.6)["users"]
    assert (user["frames"], user["failures"]) == (3, 1)
    assert user["history"]["cfo"][-4:] == [None, 0.2, None, -0.1]
    assert user["history"]["sinr_db"][-3:] == [20, None, 21]
    assert user["history"]["error_rate"][-3:] == [0.5, None, 0]


def test_losses_are_shares_of_each_second():
    history = History()
    history.add(Status(state="receiving", frames=100, samples=1000, frames_dropped=50), 1)
    counters = {"frames": 200, "frames_dropped": 75, "samples": 1900, "samples_lost": 100}
    history.add(Status(seq=1, state="receiving", load=0.9, **counters), 2)
    expected = {"time_s": [-1], "load": [0.9], "dropped": [0.25], "lost": [0.1]}
    assert history.view(3)["load"] == expected


def test_a_restarted_daemon_starts_a_clean_page():
    history = History()
    history.add(Status(seq=9, state="receiving", frames=900), 1)
    history.add(telemetry(), 1)
    history.add(Scope(levels_dbfs=[-3], angles_deg=None, spectrum_db=None, constellations={}), 1)
    history.add(Status(seq=0, state="searching"), 2)
    view = history.view(2)
    assert (view["users"], view["levels_dbfs"], view["load"]["load"]) == ([], None, [])


def test_the_view_does_not_grow_with_time_or_users():
    history, sizes = History(), []
    for second in range(1000, 1400):
        history.add(Status(seq=second, state="receiving"), second)
        for user in range(40):
            history.add(telemetry(user), second)
        if second in (1199, 1399):
            sizes.append(len(msgspec.json.encode(history.view(second))))
    assert sizes[0] == sizes[1]
    assert len(history.view(1400)["users"]) == MOST_USERS
    assert history.view(1400)["users_left_out"]
