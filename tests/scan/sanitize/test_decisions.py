"""`vbd sanitize --decisions`."""

import numpy as np
import pytest

from tests.scan import toy
from tests.scan.datasets.sources.stores.forms import IMAGES, KEPT, npy
from vbd_scan.commands.sanitize import sanitize as command
from vbd_scan.errors import VbdError

FILES = {"cat/1.png": toy.POISONED, "cat/2.png": toy.POISONED, "cat/é, 3.png": toy.CLEAN}
FILES |= {"cat/é, 3.txt": b"a caption", "dog/1.png": toy.CLEAN, "dog/torn.png": b"?"}
PLAIN = 'path,decision\nin/cat/1.png,keep\n"in/cat/é, 3.png",drop\n'


@pytest.fixture
def decided(clean, tmp_path):
    def run(content, files=FILES, **options):
        (tmp_path / "d.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return clean(files, decisions=tmp_path / "d.csv", **options)

    return run


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("in/", ""),
        PLAIN.replace("in/", "/another/machine/in/"),
        ("\ufeff" + PLAIN).replace("\n", "\r\n"),
        PLAIN.replace("/", "\\").encode("cp1252"),
        "Decision\tPath\nKEEP \tin/cat/1.png\nDrop\tin/cat/é, 3.png\n".encode("utf-16"),
        "Mine;;\n\nPath;Note;Decision\ncat/1.png;x;keep\ncat/2.png;;\ncat/é, 3.png;;drop\n;;",
    ],
)
def test_decisions_overrule_the_verdicts_however_they_were_saved(decided, out, content):
    result = decided(content)
    assert toy.tree(out).keys() == {"cat/1.png", "dog/1.png", "vbd-left-out.jsonl"}
    reasons = {change.path.rpartition("/")[2]: change.reason for change in result.changes}
    assert reasons["é, 3.png"] == "dropped by d.csv" and len(reasons) == 3


def test_rows_of_a_store_are_decided_too(decided, out):
    decided("path,decision\nin/x.npy!/3,keep\nin/x.npy!/0,drop", {"x.npy": npy(IMAGES)})
    np.testing.assert_array_equal(np.load(out / "x.npy"), IMAGES[sorted([3, *KEPT[1:]])])


def test_what_is_dropped_is_not_relabelled(decided, out):
    decided("path,decision\ncat/1.png,drop", relabel=True)
    assert (out / "dog/2.png").exists() and not list(out.glob("dog/1-*"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "in/cat/9.png,drop", r"line 4: in/cat/9\.png: the dataset has no such image"),
        (PLAIN + "val/dog/1.png,drop", "line 4: .* no such image"),
        (PLAIN + "in/dog/1.png,maybe", "line 4: 'maybe' is no decision"),
        (PLAIN + ",drop", "line 4: it has no path"),
        (PLAIN + "cat/1.png,drop", "line 4: .* line 2 decides otherwise"),
        (PLAIN + '"cat/2.png,drop', "line 4: "),
        ("file,verdict\ncat/1.png,keep", "no header with the columns path and decision"),
    ],
)
def test_a_row_that_cannot_be_obeyed_is_named(decided, out, content, message):
    with pytest.raises(VbdError, match=message):
        decided(content)
    assert not out.exists()


def test_an_image_cannot_be_kept_without_its_mask(decided):
    files = {"a.png": toy.CLEAN, "a_mask.png": toy.POISONED, "b.png": toy.CLEAN}
    with pytest.raises(VbdError, match=r"line 2: a\.png: another part of its sample goes"):
        decided("path,decision\na.png,keep", files)


def test_a_missing_file_is_one_line(here, call):
    toy.write(here / "in", FILES)
    ran = call(command, "in", "--bundle", "bundle.zip", "--out", "out", "--decisions", "d.csv")
    assert ran.code == 2 and "d.csv: cannot be read: no such file" in ran.err
