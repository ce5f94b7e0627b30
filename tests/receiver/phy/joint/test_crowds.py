"""Ten users in two sectors have as many unknowns in a beam as a block has carriers."""

import numpy as np

from beamlock.phy.constellation import nearest_points
from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.standard import Options
from beamlock_tools.simulator import Scene, Simulation, paper_config, senders_for


def test_a_decision_that_the_fit_has_absorbed_is_mended():
    config = paper_config(10, 128, waveform={"data_blocks": 1})
    senders = senders_for(config, [(30.0, 60.0), (120.0, 150.0)] * 5, snr_db=30)
    scene = Scene(config, senders, frames=48, motion="redraw", lead_samples=0)
    pieces = [piece for piece in Simulation(scene) if piece.frame]
    decoder = FrameDecoder(config)

    def decoded(piece):
        return decoder.decode(piece.samples, 0, 0, Options(symbols=True))

    frames = list(map(decoded, pieces))
    assert sum(frame.remedies.get("outliers", (0, 0))[1] for frame in frames) >= 2
    heard = [
        pair
        for f, p in zip(frames, pieces, strict=True)
        for pair in zip(f.users, p.frame.users, strict=True)
    ]
    passed = [(user, truth) for user, truth in heard if user.crc_ok]
    assert len(passed) >= 0.995 * 480
    for user, truth in passed:
        assert user.payload == truth.payload
        np.testing.assert_allclose(nearest_points(user.symbols, 4), truth.symbols, atol=1e-5)
