import tomllib

import pytest

from beamlock import ConfigError, load_config, parse_config
from beamlock.config.toml_file import read_toml

DOTS = "a." * 40


@pytest.mark.parametrize("part", ["a.", '"a" . ', "'#'."])
@pytest.mark.parametrize("form", ["{}b = 1", "[{}b]", "[[{}b]]", 'x = {{s = "\\"#", {}b = 1}}'])
def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(tmp_path, part, form):
    path = tmp_path / "x.toml"
    path.write_text("t = '''\n\"'''\n" + form.format(part * 40_000))
    with pytest.raises(ConfigError, match="line 3 has a key of more than 16"):
        load_config(path)


def test_dots_in_strings_comments_and_lists_are_no_key(tmp_path):
    text = (
        f'# {DOTS}\na = "\\"{DOTS}"\nb = \'{DOTS}\\\'\nc = """\n""{DOTS}\n""""\n'
        f"d = '''\n'{DOTS}'''\ne = {[0.5] * 40}"
    )
    (tmp_path / "x.toml").write_text(text)
    assert read_toml(tmp_path / "x.toml") == tomllib.loads(text)


def test_a_key_is_quoted_unless_it_is_plain():
    with pytest.raises(ConfigError) as caught:
        parse_config({"waveform": {"x\nerror: \x9b": 1}})
    assert str(caught.value).startswith(r"unknown key waveform.'x\nerror: \x9b';")


def test_a_pasted_no_break_space_is_named(tmp_path):
    (tmp_path / "a.toml").write_text("# é\n[array]\nantennas =\xa04\n", encoding="utf-8")
    with pytest.raises(ConfigError, match="line 3 holds a no-break space"):
        load_config(tmp_path / "a.toml")
