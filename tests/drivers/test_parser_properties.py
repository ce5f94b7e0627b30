"""Any input gives samples or a named refusal; and good input survives any cutting up."""

import contextlib
import itertools
import json
import struct

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from beamlock_drivers.settings import SigmfSettings
from beamlock_drivers.sigmf.source import SigmfSource
from beamlock_drivers.source import End, InputError
from beamlock_drivers.text import decode_text
from beamlock_drivers.zeromq.framing import (
    BadMessageError,
    BeamlockFraming,
    GnuRadioFraming,
    RawFraming,
)
from beamlock_drivers.zeromq.gnuradio_tags import read_tag_header
from support.recordings import noise, read_runs, to_bytes, write_recording

SAMPLES = noise(60, 3)
COUNTS = st.integers(0, 70) | st.integers(-1, 2**64)
ANYTHING = st.none() | st.booleans() | COUNTS | st.floats() | st.text(max_size=5) | st.just([])


def tag_header(offset, tags=0):
    return struct.pack("<HBQQ", 0x5FF0, 1, offset, tags)


def instants_of(framing, messages):
    """Each instant's bytes, by its index."""
    found = {}
    for message in messages:
        for block in framing.parse([memoryview(message)]):
            found |= enumerate(map(bytes, block.raw.reshape(-1, 24)), block.first_sample)
    return found


@given(st.sets(st.integers(1, SAMPLES.nbytes - 1)))
def test_raw_samples_may_be_cut_anywhere(cuts):
    messages = [part.tobytes() for part in np.split(SAMPLES.ravel().view(np.uint8), sorted(cuts))]
    found = instants_of(RawFraming(3, may_split=True), messages)
    assert found == dict(enumerate(map(to_bytes, SAMPLES)))


def test_raw_framing_does_not_take_a_tag_header_for_a_torn_sample():
    with pytest.raises(BadMessageError, match="pass_tags"):
        RawFraming(3, may_split=True).parse([memoryview(tag_header(0) + SAMPLES.tobytes())])


@given(st.sets(st.integers(1, 59), min_size=2), st.sampled_from([1, 3]), st.data())
def test_gnuradio_offsets_keep_the_antennas_in_place_across_losses(cuts, item_samples, data):
    flat = SAMPLES.ravel()
    edges = [0, *sorted(cut * item_samples for cut in cuts), flat.size]
    spans = list(itertools.pairwise(edges))
    spans = spans[:2] + [span for span in spans[2:] if data.draw(st.booleans())]
    messages = [tag_header(a // item_samples) + flat[a:b].tobytes() for a, b in spans]
    sent = {sample for a, b in spans for sample in range(a, b)}
    whole = [n for n in range(60) if {3 * n, 3 * n + 1, 3 * n + 2} <= sent]
    found = instants_of(GnuRadioFraming(3, may_split=True), messages)
    assert found == {n: to_bytes(SAMPLES[n]) for n in whole}


@given(
    st.dictionaries(st.sampled_from(["v", "end", "first_sample", "channels", "format"]), ANYTHING),
    st.lists(st.binary(max_size=48) | st.just(bytes(24)), max_size=2),
)
def test_any_beamlock_message_is_whole_instants_or_bad(changes, rest):
    header = {"v": 1, "first_sample": 0, "channels": 3, "format": "cf32_le"} | changes
    parts = [memoryview(part) for part in (json.dumps(header).encode(), *rest)]
    try:
        parsed = BeamlockFraming(3).parse(parts)
    except BadMessageError as error:
        assert str(error).isprintable()
    else:
        assert parsed == End() or all(b.raw.size == 24 * (len(rest[0]) // 24) for b in parsed)


@given(st.integers(0, 2**64 - 1), st.lists(st.integers(0, 14), max_size=60).map(bytes))
@example(1, bytes(8) + b"\x07" * 300_000)
@example(1, bytes(8) + b"\x08\xff\xff\xff\xff")
def test_any_tags_are_stepped_over_or_bad(tags, body):
    message = memoryview(tag_header(5, tags) + body)
    with contextlib.suppress(ValueError):
        offset, length = read_tag_header(message)
        assert offset == 5
        assert 19 + 11 * tags <= length <= len(message)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def _fields(names, values):
    return st.dictionaries(st.sampled_from([f"core:{name}" for name in names.split()]), values)


@given(
    _fields("num_channels sample_rate offset dataset trailing_bytes", COUNTS | ANYTHING),
    st.lists(_fields("sample_start global_index header_bytes", COUNTS), max_size=4),
)
def test_any_metadata_is_read_within_the_file_or_refused(folder, changes, captures):
    fields = {name.removeprefix("core:"): value for name, value in changes.items()}
    path = write_recording(folder / "x", SAMPLES, captures=captures, **fields)
    try:
        source = SigmfSource(SigmfSettings(str(path)))
    except InputError as error:
        assert str(error).isprintable()
        return
    with contextlib.closing(source):
        runs = read_runs(source)
    assert sum(run[2].size for run in runs) == source.total_samples * source.channels <= 180
    assert all(0 <= first <= first + len(samples) < 2**63 for first, _, samples in runs)


@given(
    st.text(st.characters(categories=["L", "N", "P", "Zs"], include_characters="\n")),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_survives_any_encoding_and_line_end(text, encoding, line_end):
    assert decode_text(f"#{text}".replace("\n", line_end).encode(encoding)) == f"#{text}"
