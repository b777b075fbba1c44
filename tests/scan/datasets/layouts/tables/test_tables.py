"""A manifest reads the same however a spreadsheet or a program saved it."""

import csv
import io
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scan.toy import CLEAN, write
from vbd_scan.datasets.layouts import LayoutOptions, labelled, recognise
from vbd_scan.datasets.layouts.tables import TableError, read_table
from vbd_scan.datasets.sources import Source
from vbd_scan.errors import VbdError

ROWS = {"img/a.png": "cat", "img/b c.png": "café", "img/é.png": "big, red", "img/d.png": "7"}
TEXT = 'path,label\nimg/a.png,cat\nimg/b c.png,café\nimg/é.png,"big, red"\nimg/d.png,7\n'
SEMICOLONS = TEXT.replace(",", ";").replace('"big; red"', "big, red")
SAVED = {
    "plain": TEXT.encode(),
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "semicolons": SEMICOLONS.encode(),
    "excel-hint": f"sep=;\n{SEMICOLONS}".encode(),
    "unicode-text": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "letter-case": TEXT.replace("path,label", "File Name,CLASS").encode(),
    "path-case": TEXT.replace("img/a.png", "IMG/A.PNG").replace("d.png", "d.PNG").encode(),
    "total": f"{TEXT}Total,\n".encode(),
    "blank-rows": TEXT.replace("\n", "\n,\n\n").encode(),
    "title": f"Pets, as of May\n\n{TEXT}".encode(),
    "backslashes": TEXT.replace("/", "\\").encode(),
    "dotted": TEXT.replace("img/", "./img/").encode(),
    "spaces": SEMICOLONS.replace(";", " ; ").encode(),
    "index": "".join(f"{n or ''},{line}\n" for n, line in enumerate(TEXT.splitlines())).encode(),
    "decimal": TEXT.replace(",7", ",7.0").encode(),
    "decomposed": TEXT.replace("é", "e\u0301").encode(),
    "joined": TEXT.replace("img/d", "\ufeffpath,label\nimg/d").encode(),
    "all-at-once": f"Pets;\n;\n{SEMICOLONS}".replace("/", "\\")
    .replace("path", "PATH")
    .encode("utf-16"),
}


def rows(data, name="t.csv"):
    table = read_table(Source(name, name, data), LayoutOptions())
    return [(row.path, row.label) for row in table.rows()]


@pytest.mark.parametrize("form", SAVED)
def test_a_manifest_gives_the_same_dataset_however_it_was_saved(tmp_path, form):
    layout = recognise(write(tmp_path, dict.fromkeys(ROWS, CLEAN) | {"labels.csv": SAVED[form]}))
    assert {source.relative: source.label for source in layout.sources} == ROWS
    assert layout.unreadable == ()
    assert ["Windows-1252" in note for note in layout.notes] == [True] * (form == "cp1252")


def test_labels_that_differ_in_case_are_one_class_unless_they_are_letters(tmp_path):
    labels = ["Cat", "cat", "CAT", "cat", "a", "A"]
    text = "path,label\n" + "".join(f"{n}.png,{label}\n" for n, label in enumerate(labels))
    write(tmp_path, {f"{n}.png": CLEAN for n in range(6)} | {"labels.csv": text.encode()})
    layout = recognise(tmp_path)
    assert layout.classes == ("A", "a", "cat") and "'CAT' as 'cat'" in layout.notes[0]
    scanned = [e.label for e in labelled([tmp_path], layout.classes) if isinstance(e, Source)]
    assert scanned == ["cat"] * 4 + ["a", "A"]


@pytest.mark.parametrize(
    "body",
    ["a.png,1E+00,0\nb.png,0.0,\uff11\n", "name,n,n\na.png,1,0\nb.png,0,1\nc.png,0,0\nTotal,5,4\n"],
    ids=["numbers", "units-and-total"],
)
def test_one_hot_columns_read_the_same_from_a_spreadsheet(body):
    found = dict(rows(f"file,cat,dog\n{body}".encode()))
    assert (found["a.png"], found["b.png"]) == ("cat", "dog")


def test_one_stray_byte_does_not_garble_the_rest_of_its_cell():
    assert rows("path,label\na.png,é".encode() + b"\xeb\n") == [("a.png", "éë")]


@pytest.mark.parametrize("path", ["path", "file", "filename", "file_name", "image"])
@pytest.mark.parametrize("label", ["label", "class", "category"])
def test_the_usual_column_names_are_known(path, label):
    wanted = [("a.png", "3")]
    assert rows(f"id,{label},{path}\n1,3,a.png\n".encode()) == wanted
    assert rows(json.dumps({"id": 1, label: 3, path: "a.png"}).encode(), "t.jsonl") == wanted


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("t.csv", b"", "is empty"),
        ("t.csv", b'path,label\na.png,x\n"b.png,y\nc.png,z\n', "line 3"),
        ("t.jsonl", b'{"path": "a.png", "label": 1}\n{"path": \n', "line 2: it is not JSON"),
        ("t.jsonl", b"[" * 100_000, "line 1"),
        ("t.csv", b"path,label\n" + b"a" * 2_000_000, "line 2: the line is too long"),
    ],
    ids=["empty", "open-quote", "cut", "deep", "endless"],
)
def test_damage_is_an_error_that_names_its_line(name, data, message):
    with pytest.raises(TableError, match=message):
        rows(data, name)


CELLS = st.text("ab é,;\"'\n", max_size=6).map("x{}x".format)


@given(
    st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_a_csv_writer_saves_is_read_back_and_can_lose_a_row(cells, delimiter, code, quoting):
    def saved(body):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("path", "label"), *body])
        return text.getvalue().encode(code)

    assert rows(saved(cells)) == cells
    table = read_table(Source("t.csv", "t.csv", saved(cells)), LayoutOptions())
    assert table.edited({next(table.rows()).lines: None}) == saved(cells[1:])


def test_a_quote_and_a_space_inside_a_cell_are_kept():
    assert rows(b'path,label\n"a"" ,b.png","x" \n') == [('a" ,b.png', "x")]


PIECES = [
    b",",
    b";",
    b'"',
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"\\",
    b"/",
    b"..",
    b" ",
    b"path",
    b"label",
]
PIECES += [b"{", b"}", b"[", b"]", b":", b"1e999", b"null", b"\\ud800", b"\\u0000", b"a" * 300]
LINES = b'{"path": "img/a.png", "label": "cat"}\n{"path": "img/d.png", "label": 7}\n'


@pytest.mark.parametrize(
    ("name", "data"),
    [("labels.csv", SAVED["plain"]), ("labels.csv", SAVED["utf-16"]), ("labels.jsonl", LINES)],
    ids=["csv", "utf-16", "jsonl"],
)
@given(changes=st.lists(st.tuples(st.integers(0, 90), st.sampled_from(PIECES)), max_size=4))
def test_a_garbled_manifest_never_hides_an_image_or_crashes(tmp_path, name, data, changes):
    for at, piece in changes:
        data = data[:at] + piece + data[at:]
    write(tmp_path, dict.fromkeys(ROWS, CLEAN) | {name: data})
    scanned = {e.relative for e in labelled([tmp_path], ["cat"]) if isinstance(e, Source)}
    assert scanned == ROWS.keys()
    try:
        assert {source.relative for source in recognise(tmp_path).sources} <= scanned
    except VbdError as error:
        assert name in str(error)
