"""Runs what the README and docs/ tell a reader to run. support/manual.py has the rules."""

import re
import shlex
import tomllib

import pytest
import typer

from beamlock_tools.cli import build_app
from support.manual import PAGES, Desk, blocks_of, without_blocks

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_page(text, folder):
    blocks = blocks_of(text)
    desk, printed = Desk(folder, blocks), ""
    for block in blocks:
        assert block.mark in (None, "skip", "output"), f"line {block.line}: unknown mark"
        if block.mark == "output":
            assert block.text in printed, f"line {block.line}: it printed\n{printed}"
        elif block.language in ("sh", "python") and not block.mark:
            status, printed, errors = desk.run(block)
            assert status == 0, f"line {block.line}:\n{block.text}\n{printed}\n{errors}"


def unknown_words(text):
    """The commands and flags in `beamlock ...` lines, run or not, that do not exist."""
    scripts = [block.text for block in blocks_of(text) if block.language == "sh"]
    scripts += re.findall(r"`(beamlock [^`]*)`", without_blocks(text))
    root = typer.main.get_command(build_app())
    unknown = []
    calls = r"(?m)(?:^|[|&;] |bin/|sudo ) *beamlock +([^|&;\n]*)"
    for call in re.findall(calls, "\n".join(scripts).replace("\\\n", " ")):
        command = root
        for word in shlex.split(call, comments=True):
            if word.strip("[").startswith("--"):
                flags = {
                    flag for each in command.params for flag in each.opts + each.secondary_opts
                }
                unknown += {word.strip("[]").partition("=")[0]} - flags - {"--help"}
            elif command is root and word.isalpha() and word.islower():
                if word not in root.commands:
                    unknown.append(word)
                    break
                command = root.commands[word]
    return unknown


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", without_blocks(page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_blocks_run(page, tmp_path):
    run_page(page.read_text(), tmp_path)


@each_page
def test_commands_flags_and_syntax_are_real(page):
    assert unknown_words(page.read_text()) == []
    for block in blocks_of(page.read_text()):
        if block.language == "toml":
            tomllib.loads(block.text)
        elif block.language == "python":
            compile(block.text, f"{page.name}:{block.line}", "exec")


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", without_blocks(page.read_text())):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize(
    "text",
    [
        "```sh\nfalse | cat\ntrue\n```",
        "- a list\n  ```python\n  raise SystemExit(1)\n  ```",
        "```sh\necho one\n```\n<!-- test: output -->\n```text\ntwo\n```",
        "<!-- test: skp -->\n```sh\ntrue\n```",
    ],
)
def test_a_broken_page_fails(text, tmp_path):
    with pytest.raises(AssertionError):
        run_page(text, tmp_path)


def test_a_made_up_command_or_flag_is_found():
    text = (
        "`beamlock decod x`\n<!-- test: skip -->\n```sh\nbeamlock decode x \\\n --jsn --json\n```"
    )
    assert unknown_words(text) == ["--jsn", "decod"]
