import numpy as np
import pytest

from beamlock.standards.wifi.addresses import made_up_address
from beamlock.standards.wifi.transmitter import FORMATS, data_frame, frame_signal
from beamlock_tools.doctor.diagnosis import check_samples
from beamlock_tools.simulator.wifi import wifi_config


def air(address):
    frame = np.pad(frame_signal(FORMATS[2], data_frame(address, 1, bytes(72))), 2000)
    samples = 0.1 * np.outer(np.tile(frame, 3), [1, 1j])
    pairs = np.random.default_rng(0).normal(0, 0.003, (*samples.shape, 2))
    return (samples + pairs @ (1, 1j)).astype(np.complex64)


@pytest.mark.parametrize(
    ("sender", "change", "words"),
    [
        (1, np.asarray, None),
        (5, np.asarray, f'set address to "{made_up_address(5)}" (3)'),
        (1, lambda samples: 1j * samples.conj(), "set source.swap_iq = true"),
        (0, lambda samples: samples[::2].copy(), "no 802.11 frame that we can decode"),
        (0, lambda samples: samples[:1900], "only noise"),
    ],
)
def test_the_cause_is_named(sender, change, words):
    samples = change(air(made_up_address(sender)))
    findings = list(check_samples([samples], wifi_config(1, 2), live=False))
    problems = [one.text for one in findings if one.verdict == "problem"]
    assert [words in text for text in problems] == [True] * bool(words)
    assert words or any(one.text.startswith("3 of 3 packets") for one in findings)
