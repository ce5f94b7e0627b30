import copy
import re
import tomllib
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamlock import Config, ConfigError, Transmitter, load_config, parse_config
from beamlock.standards.native.sizes import payload_bytes
from beamlock_drivers.settings import SoapySettings, ZmqSettings
from beamlock_tools.local_daemon import to_toml

CLEAN = """\
# Café à l'étage
[waveform]
sample_rate_hz = 1000000.0
fft_size = 64
[array]
antennas = 8
[[users]]
id = 3
modulation = "64qam"
"""
TABLES = tomllib.loads(CLEAN)


def changed(key, value):
    tables = copy.deepcopy(TABLES)
    section, _, name = key.partition(".")
    if not name:
        tables[section] = value
    else:
        (tables["users"][0] if section == "users" else tables.setdefault(section, {}))[name] = value
    return tables


def test_defaults_are_the_contracts():
    config = parse_config(changed("source", {}))
    assert msgspec.structs.astuple(config.waveform) == (1e6, 64, 9, 13, 0, False, 0, "beamlock")
    assert (config.array.geometry, config.array.spacing_wavelengths) == ("ula", 0.5)
    assert (config.sync.method, config.taps, config.sync.max_cfo) == ("joint", 10, 0.5)
    assert config.source == ZmqSettings("tcp://127.0.0.1:5555", "pull", "beamlock", False)
    assert config.publish.endpoint == "tcp://127.0.0.1:5556"
    assert (config.publish.symbols, config.publish.wait_for_subscribers) == (False, 0)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("64qam", "64-QAM").encode(),
        CLEAN.replace("64qam", "QAM64").encode(),
        CLEAN.replace("1000000.0", "1_000_000").encode(),
        CLEAN.replace("1000000.0", "1e6").encode(),
        CLEAN.replace("= 64\n", "= 6.4e1\n").encode(),
    ],
    ids=range(10),
)
def test_files_as_people_save_them(tmp_path, saved):
    (tmp_path / "a.toml").write_bytes(saved)
    config = load_config(tmp_path / "a.toml")
    assert config == parse_config(TABLES)
    assert type(config.waveform.fft_size) is int


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("array.antenas", 4, "unknown key array.antenas; did you mean antennas?"),
        ("wavefrom", {}, "did you mean waveform?"),
        ("max_cfo", 1, "it belongs under [sync]"),
        ("waveform", {}, "waveform.sample_rate_hz is required"),
        ("array.antennas", "many", "array.antennas must be a whole number"),
        ("array.antennas", True, "array.antennas must be a whole number"),
        ("array.antennas", 2.5, "array.antennas must be a whole number"),
        ("array.antennas", 1025, "array.antennas must be at least 1 and at most 1024"),
        ("waveform.sample_rate_hz", float("nan"), "waveform.sample_rate_hz must be a finite"),
        ("waveform.fft_size", 96, "waveform.fft_size must be a power of two"),
        ("waveform.guard_carriers", 32, "waveform.guard_carriers"),
        ("waveform.cyclic_prefix", 65, "waveform.cyclic_prefix"),
        ("waveform.pilot_spacing", 1, "waveform.pilot_spacing"),
        ("waveform.data_blocks", 1400, "lower waveform.data_blocks"),
        ("waveform.data_blocks", 10**12, "waveform.data_blocks must be"),
        ("users.modulation", "8psk", "users[0].modulation must be one of"),
        ("users.id", 65536, "users[0].id"),
        ("users", [], "users must be a list of at least 1"),
        ("users", {"id": 1}, "[[users]]"),
        ("users", [{"id": 1}, {"id": 1}], "the id 1 is given 2 times"),
        ("users", [{"id": n} for n in range(257)], "users must be a list of at most 256"),
        ("sync.max_cfo", 9, "sync.max_cfo"),
        ("sync.taps", 64, "sync.taps"),
        ("sync.spatial_fft_size", 4, "sync.spatial_fft_size"),
        ("source.kind", "usb", "source.kind must be one of"),
        ("source.kind", "sigmf", "source.path is required"),
        ("source.server_key", "a.key", "source: server_key and secret_key go together"),
        ("publish.secret_key", "a.key_secret", "publish.allowed_clients"),
        ("workers.count", 0, "workers.count"),
    ],
)
def test_errors_name_the_key(key, value, words):
    with pytest.raises(ConfigError, match=re.escape(words)):
        parse_config(changed(key, value))


def test_a_huge_frame_is_refused():
    tables = changed("waveform", {"sample_rate_hz": 1e6, "fft_size": 4096, "data_blocks": 40})
    tables["array"]["antennas"] = 1024
    with pytest.raises(ConfigError, match="above the limit"):
        parse_config(tables)


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        (b"[waveform\n", "line 1"),
        (b"a = " + b"[" * 100_000, "nested too deeply"),
        (b"#" * 2_000_000, "is over"),
        ((CLEAN + '[publish]\nlog = "é"').encode("cp1252"), "publish.log holds letters"),
    ],
    ids=["syntax", "nesting", "size", "code page"],
)
def test_unreadable_files(tmp_path, saved, words):
    (tmp_path / "a.toml").write_bytes(saved)
    with pytest.raises(ConfigError, match=words):
        load_config(tmp_path / "a.toml")


def test_paths_are_relative_to_the_file(tmp_path):
    folder = tmp_path / "mes données"
    folder.mkdir()
    extra = '[source]\nkind = "sigmf"\npath = "un essai"\n[publish]\nlog = "/var/x"\n'
    keys = 'secret_key = "k/é"\nallowed_clients = "k"\n'
    (folder / "a.toml").write_text(CLEAN + extra + keys)
    config = load_config(folder / "a.toml")
    assert config.source.path == str(folder / "un essai")
    assert (config.publish.log, config.publish.secret_key) == ("/var/x", str(folder / "k/é"))
    assert config.publish.allowed_clients == (str(folder / "k"),)


def test_a_radio_survives_being_written_and_read():
    radio = {"kind": "soapy", "devices": ["driver=x"], "center_frequency_hz": 2_400_000_000}
    config = parse_config(changed("source", radio | {"gain_db": [1, np.float32(2)]}))
    assert config.source == SoapySettings(("driver=x",), 2.4e9, (1.0, 2.0))
    assert parse_config(tomllib.loads(to_toml(config))) == config


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("users", [{"id": n} for n in range(9)], "more users (9) than array.antennas (8)"),
        ("array.spacing_wavelengths", 0.7, "angles are ambiguous"),
        ("sync.taps", 11, "later paths leak"),
    ],
)
def test_poor_but_legal_settings_warn(caplog, key, value, words):
    parse_config(TABLES)
    assert not caplog.text
    parse_config(changed(key, value))
    assert words in caplog.text


@given(
    st.fixed_dictionaries(
        {
            "fft_size": st.sampled_from([32, 64, 256]),
            "data_blocks": st.integers(1, 6),
            "guard_carriers": st.integers(0, 14),
            "dc_null": st.booleans(),
            "pilot_spacing": st.integers(0, 40),
        }
    ),
    st.sampled_from(["qpsk", "16qam", "256qam"]),
    st.sampled_from(["none", "conv"]),
)
def test_refused_just_when_the_transmitter_has_no_room(waveform, modulation, code):
    tables = changed("waveform", waveform | {"sample_rate_hz": 1e6})
    tables["users"] = [{"id": 3, "modulation": modulation, "code": code}]
    unchecked = msgspec.convert(tables, Config)
    room = payload_bytes(unchecked.waveform, unchecked.users[0])
    if room >= 1:
        assert Transmitter(parse_config(tables), 3).payload_bytes == room
    else:
        with pytest.raises(ConfigError):
            parse_config(tables)


def all_keys():
    for section in msgspec.inspect.type_info(Config).fields:
        kind = getattr(section.type, "item_type", section.type)
        for option in getattr(kind, "types", [kind]):
            yield from (f"{section.name}.{field.name}" for field in getattr(option, "fields", ()))


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=3,
)


@given(anything)
def test_any_value_anywhere_is_taken_or_refused_by_name(value):
    for key in all_keys():
        try:
            config = parse_config(changed(key, value))
        except ConfigError as error:
            assert any(part in str(error) for part in key.split("."))
        else:
            assert msgspec.convert(msgspec.to_builtins(config), Config) == config


@given(st.binary(max_size=20), st.integers(0, len(CLEAN)))
def test_any_damage_to_a_file_loads_or_is_refused(tmp_path_factory, junk, at):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(CLEAN.encode()[:at] + junk + CLEAN.encode()[at:])
    try:
        assert isinstance(load_config(path), Config)
    except ConfigError as error:
        assert str(path) in str(error)


def test_the_manual_has_every_key_and_its_example_loads():
    page = (Path(__file__).parents[3] / "docs/configuration.md").read_text()
    assert not [key for key in all_keys() if f"`{key.partition('.')[2]}`" not in page]
    example = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    assert parse_config(tomllib.loads(example)).source == ZmqSettings()
