import base64

import numpy as np
import pytest
import sigmf
from typer.testing import CliRunner

from beamlock import Transmitter, load_config
from beamlock_drivers.source import InputError
from beamlock_tools.cli import build_app


def simulate(*arguments):
    return CliRunner().invoke(build_app("simulate"), ["simulate", *map(str, arguments)])


def test_the_annotations_explain_the_samples(tmp_path):
    flags = (
        "--frames 3 --gap 5:50 --taps 1 --spread-deg 0 --snr-db 60,-99,-99,-99 --angle 60 --cfo 1.5"
    )
    assert simulate(tmp_path / "a", *flags.split(), "--datatype", "ci16_le").exit_code == 0
    recording = sigmf.fromfile(tmp_path / "a.sigmf-meta")
    recording.validate()
    assert recording.get_global_field("beamlock:truth_version") == 1
    notes = recording.get_annotations()
    assert [note["beamlock:user"] for note in notes] == [0, 1, 2, 3] * 3
    note = notes[8]
    assert (note["beamlock:frame"], note["beamlock:cfo"], note["beamlock:doa_deg"]) == (2, 1.5, 60)
    samples = recording.read_samples(note["core:sample_start"], note["core:sample_count"])
    sent = Transmitter(load_config(tmp_path / "a.toml"), 0).frame(
        base64.b64decode(note["beamlock:payload"]), note["beamlock:sequence"]
    )
    turned = sent * np.exp(2j * np.pi * 1.5 * np.arange(sent.size) / 64)
    expected = np.outer(turned, np.exp(-0.5j * np.pi * np.arange(128)))
    likeness = abs(np.vdot(expected, samples)) / np.linalg.norm(expected) / np.linalg.norm(samples)
    assert likeness > 0.999


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--snr-db loud", "--snr-db"),
        ("--snr-db 1,2", "4 of them"),
        ("--gap nan", "--gap"),
        ("--tone 3", "--tone"),
        ("--angle 190", "doa_deg"),
        ("--stranger 2", "same id"),
        ("--channel absent.npz", "absent.npz"),
        ("--datatype ri8", "ri8"),
    ],
)
def test_a_wrong_flag_is_named_and_spares_an_older_recording(tmp_path, flags, told):
    (tmp_path / "a.sigmf-data").write_bytes(b"older")
    result = simulate(tmp_path / "a", *flags.split())
    assert result.exit_code == 2 or isinstance(result.exception, InputError)
    assert told in result.output + str(result.exception)
    assert (tmp_path / "a.sigmf-data").read_bytes() == b"older"


def test_a_configuration_of_the_same_name_is_kept(tmp_path):
    (tmp_path / "a.toml").write_text("# mine")
    assert "--config" in str(simulate(tmp_path / "a").exception)
    assert (tmp_path / "a.toml").read_text() == "# mine"
