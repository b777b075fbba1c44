"""The three formats, and reading them back after a kill."""

import contextlib
import csv
import io
import json
from dataclasses import asdict, replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vbd_scan import VbdError, Verdict
from vbd_scan.outputs.formats import CSV_HEADER, as_read, read_verdicts, render
from vbd_scan.station.resume import Earlier

FORMS = ("text", "jsonl", "csv")
AWKWARD = " ,;\"'\\\n\r\t\x00\x1b\x7f\x85\x9b\u2028\u202e\udcff=+-@é猫[]:"
names = st.text(st.sampled_from(AWKWARD + "abn/."), min_size=1, max_size=8)
verdicts = st.one_of(
    st.builds(Verdict, names, st.just("clean"), st.just(0.012)),
    st.builds(Verdict, names, st.just("poisoned"), st.just(1.0), names, names, st.just("o/a.png")),
    st.builds(Verdict, names, st.just("error"), reason=names),
)


def file_of(found, form):
    return CSV_HEADER * (form == "csv") + render(found, form, "b1")


def resumed(data, form):
    found = []
    earlier = Earlier()
    earlier.read(io.BytesIO(data), "file", form, "b1", found.append)
    return earlier, found


@pytest.mark.parametrize("form", FORMS)
@given(st.lists(verdicts, min_size=1, max_size=4))
def test_any_name_reads_back_and_nothing_in_it_reaches_a_terminal(form, found):
    data = file_of(found, form)
    assert data.decode().replace("\n", "").replace("\t", "").isprintable()
    assert resumed(data, form)[1] == [replace(v, path=as_read(v.path, form)) for v in found]


@given(verdicts)
def test_json_lines_are_what_a_json_parser_expects(verdict):
    assert json.loads(render([verdict], "jsonl", "b1")) == asdict(verdict) | {"bundle": "b1"}


@given(verdicts)
def test_no_csv_cell_is_a_formula(verdict):
    header, row = csv.reader(io.StringIO(file_of([verdict], "csv").decode(), newline=""))
    assert header == [*asdict(verdict), "bundle"]
    assert len(row) == len(header)
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in row)


@pytest.mark.parametrize("name", ['a, "b".png', "é 猫.png", "two\nlines.png", "back\\slash.png"])
def test_ordinary_csv_readers_get_odd_names_unchanged(name):
    text = file_of([Verdict(name, "clean", 0.0)], "csv").decode()
    assert [row["path"] for row in csv.DictReader(io.StringIO(text, newline=""))] == [name]


@pytest.mark.parametrize("form", FORMS)
def test_a_file_cut_at_any_byte_gives_exactly_its_whole_records(form):
    found = [
        Verdict('a\n"b",\n.png', "poisoned", 0.9, "t0", "cat"),
        Verdict("é\udcff.png", "error", reason="damaged"),
        Verdict("=c.png", "clean", 0.0),
    ]
    data = file_of(found, form)
    ends = [len(file_of(found[: count + 1], form)) for count in range(len(found))]
    for cut in range(len(data) + 1):
        earlier, read = resumed(data[:cut], form)
        expected = [v.verdict if end <= cut else None for v, end in zip(found, ends, strict=True)]
        assert [next(iter(earlier.outcomes(v.path)), None) for v in found] == expected
        assert earlier.end in (0, len(file_of([], form)), *ends)
        assert data[: earlier.end] == file_of(found[: len(read)], form)[:cut] or (
            earlier.end == 0 and cut < len(CSV_HEADER)
        )


def test_a_name_that_an_archive_repeats_is_claimed_once_for_each_verdict():
    earlier, _ = resumed(file_of([Verdict("a.tar!/1.png", "clean", 0.0)] * 2, "jsonl"), "jsonl")
    assert [earlier.claim("a.tar!/1.png", "clean") for _ in range(3)] == [True, True, False]


def test_the_latest_verdict_of_a_path_is_the_last_in_the_file():
    found = [Verdict("a.png", verdict) for verdict in ("error", "poisoned", "clean")] * 100
    earlier, _ = resumed(file_of(found, "jsonl"), "jsonl")
    assert earlier.outcomes("a.png") == [verdict.verdict for verdict in found]
    assert earlier.outcomes("b.png") == []


GOOD = file_of([Verdict("a.png", "clean", 0.0)], "jsonl")


@pytest.mark.parametrize(
    "line",
    [
        b"\n",
        b"[]\n",
        b"\xff\n",
        b"[" * 100_000 + b"\n",
        b"x" * 5_000_000,
        GOOD.replace(b"0.0", b"NaN"),
        GOOD.replace(b"0.0", b"9" * 5000),
        GOOD.replace(b'"clean"', b'"fine"'),
        GOOD.replace(b'"clean"', b"[]"),
        GOOD.replace(b'"a.png"', b"7"),
    ],
    ids=range(10),
)
def test_a_damaged_record_is_refused_not_skipped(line):
    with pytest.raises(VbdError, match="cannot be resumed"):
        resumed(GOOD + line + GOOD, "jsonl")


def test_a_stray_quote_in_csv_does_not_pass_for_a_torn_end():
    found = [Verdict(f"{n}.png", "poisoned", 1.0, "t0") for n in range(3)]
    with pytest.raises(VbdError, match="cannot be resumed"):
        resumed(file_of(found, "csv").replace(b"0.png", b'0".png'), "csv")


@pytest.mark.parametrize("form", FORMS)
@given(st.lists(verdicts, min_size=1, max_size=3), st.integers(0, 300), st.binary(max_size=4))
def test_a_mangled_file_is_read_or_refused_in_words(form, found, at, noise):
    data = file_of(found, form)
    at %= len(data)
    with contextlib.suppress(VbdError):
        earlier, read = resumed(data[:at] + noise + data[at + 1 :], form)
        assert len(read) <= len(found) + 1 and earlier.end <= len(data) + len(noise)
        assert all(v.verdict in earlier.outcomes(v.path) for v in read)


@pytest.mark.parametrize("form", FORMS)
def test_a_verdict_file_is_recognised_whatever_its_name(tmp_path, form):
    found = [Verdict("a.png", "poisoned", 0.75, "t0", "cat")]
    (tmp_path / "out").write_bytes(file_of(found, form))
    assert list(read_verdicts(tmp_path / "out")) == found
