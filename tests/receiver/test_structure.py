"""The shape of the code: no import circle, and a standard is a folder and a line."""

import ast
import graphlib
import subprocess
import sys
import types
from pathlib import Path

import grimp
import msgspec
import numpy as np
import pytest

import beamlock
import beamlock_drivers
import beamlock_tools
from beamlock import Config, ConfigError, Receiver, parse_config
from beamlock.config import User
from beamlock.standards import PACKAGES, named
from beamlock.standards.native.description import NativeDescription
from beamlock_tools.local_daemon import to_toml
from beamlock_tools.simulator import NoiseBurst, Scene, Simulation, senders_for
from beamlock_tools.simulator.presets import example_config


def test_the_receivers_modules_import_in_no_circle():
    """Imports inside functions and for type checking count too."""
    graph = grimp.build_graph("beamlock", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    imports["beamlock.standards"] |= {f"{package}.description" for package in PACKAGES.values()}
    assert len(imports["beamlock.receiver"]) > 3
    graphlib.TopologicalSorter(imports).prepare()


def names_compared(source):
    """The standards that `source` tells from others by their names."""
    tests = (ast.Compare, ast.MatchValue)
    compared = [node for node in ast.walk(ast.parse(source)) if isinstance(node, tests)]
    parts = [part for node in compared for part in ast.walk(node)]
    found = {part.value for part in parts if isinstance(part, ast.Constant)} & set(PACKAGES)
    if any(isinstance(part, ast.Name) and part.id == "DEFAULT_STANDARD" for part in parts):
        found.add("beamlock")
    # A stream's framing bears the same name as our waveform.
    if not any("standard" in ast.unparse(node).lower() for node in compared):
        found.discard("beamlock")
    return found


def test_only_its_own_folder_compares_with_a_standards_name():
    assert names_compared('if name in ("802.11", "other"): pass') == {"802.11"}
    assert names_compared('waveform.standard != "beamlock"') == {"beamlock"}
    strays = []
    for package in (beamlock, beamlock_drivers, beamlock_tools):
        root = Path(package.__file__).parent
        for path in root.rglob("*.py"):
            module = ".".join(path.relative_to(root.parent).parts)
            names = names_compared(path.read_text())
            strays += [(module, name) for name in names if not module.startswith(PACKAGES[name])]
    assert strays == []


def test_descriptions_load_nothing_heavy():
    code = "import sys, beamlock.standards as s; [*map(s.named, s.PACKAGES)]; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "beamlock.standards.wifi.description" in modules
    assert not {"numpy", "numba"} & set(modules)


def sent_and_received(config):
    senders = senders_for(config, snr_db=30)
    scene = Scene(config, senders, frames=4, gap_samples=500, bursts=(NoiseBurst(-20),))
    samples, truths = Simulation(scene).capture()
    sent = [(user.user, user.payload) for truth in truths for user in truth.users]
    frames = Receiver(config).decode(samples)
    return samples, sent, [(user.user, user.payload) for frame in frames for user in frame.users]


@pytest.mark.parametrize("name", PACKAGES)
def test_each_standard_receives_its_own_example(name):
    _, sent, received = sent_and_received(example_config(named(name), 2, 8))
    assert received == sent != []


def test_nothing_of_ours_reads_the_data_blocks_of_802_11():
    config = example_config(named("802.11"), 2, 4)
    assert (config.waveform.data_blocks, config.waveform.frame_samples) == (49, 4000)
    waveform = msgspec.structs.replace(config.waveform, data_blocks=1)
    samples, *packets = sent_and_received(config)
    same, *same_packets = sent_and_received(msgspec.structs.replace(config, waveform=waveform))
    np.testing.assert_array_equal(same, samples)
    assert same_packets == packets


class ColouredUser(User, frozen=True):
    colour: int = 0


class ColouredConfig(Config, frozen=True):
    users: tuple[ColouredUser, ...]


class Coloured(NativeDescription):
    schema = ColouredConfig


def test_a_new_standard_brings_its_own_keys(monkeypatch):
    module = types.SimpleNamespace(DESCRIPTION=Coloured(), __spec__=None)
    monkeypatch.setitem(sys.modules, "coloured.description", module)
    monkeypatch.setitem(PACKAGES, "coloured", "coloured")
    tables = {"array": {"antennas": 2}, "users": [{"id": 0, "colour": 7}]}
    config = parse_config(tables | {"waveform": {"sample_rate_hz": 1e6, "standard": "Coloured"}})
    assert (config.waveform.standard, config.users[0].colour) == ("coloured", 7)
    assert "colour = 7" in to_toml(config)
    with pytest.raises(ConfigError, match=r"unknown key users\[0\].colour"):
        parse_config(tables | {"waveform": {"sample_rate_hz": 1e6}})
    with pytest.raises(ConfigError, match=r'standard must be one of .*"coloured", not \'nr\''):
        parse_config(tables | {"waveform": {"sample_rate_hz": 1e6, "standard": "nr"}})
