"""Verdict files, a quarantine and keys of release 1.0.0 open whole."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

import pytest

from tests.scan import toy
from vbd_scan.outputs.formats import read_verdicts

SCAN = "scan in --bundle evidence.zip --workers 1 --device cpu"
OPTIONS = {
    "verdicts.txt": "",
    "verdicts.jsonl": "",
    "verdicts.csv": "--overlays drawn",
    "unlabelled.jsonl": "--no-labels",
}


def without_scores(name):
    return [replace(verdict, score=None) for verdict in read_verdicts(name)]


@pytest.mark.parametrize("name", OPTIONS)
def test_a_verdict_file_resumes_and_its_clean_lines_hide_no_change(run, name):
    resume = f"{SCAN} --output {name} --resume {OPTIONS[name]}"
    written, verdicts = Path(name).read_bytes(), without_scores(name)
    assert f"Resumed after {len(verdicts)} earlier" in run(resume, 1)
    assert Path(name).read_bytes() == written

    Path(name).write_bytes(written[:-100])
    shutil.copy("in/cat/2.png", "in/cat/1.png")
    run(resume, 1)
    found = without_scores(name)
    [new] = [verdict for verdict in found if verdict not in verdicts]
    assert (new.path, new.verdict) == ("in/cat/1.png", "poisoned")
    assert [verdict for verdict in found if verdict is not new] == verdicts


@pytest.mark.parametrize("name", OPTIONS)
def test_a_new_scan_writes_the_same_lines(run, name):
    run(f"{SCAN} --output new-{name} {OPTIONS[name]}", 1)
    old, new = (Path(file).read_bytes() for file in (name, f"new-{name}"))
    assert new.replace(b"0.001", b"0.000") == old.replace(b"0.001", b"0.000")  # one is near 0.0005


def test_a_quarantine_is_restored_and_can_be_used_again(run, station):
    before = toy.tree(station / "in")
    log = Path("vbd-quarantine.jsonl").read_text().replace("/srv", str(station))
    toy.write(station, {"held/vbd-quarantine.jsonl": log.encode()})
    for move in map(json.loads, log.splitlines()):
        os.renames(move["from"], f"held/{move['to']}")
    assert "Restored 5 files" in run("restore held")
    assert toy.tree(station / "in") == before
    assert os.readlink("in/rocket/link.png") == "../cat/3.png"
    assert "Quarantined 4" in run(f"{SCAN} --no-labels --quarantine held", 1)


def test_keys_check_the_old_signature_and_make_the_same_one(run):
    run(f"{SCAN} --public-key test-only.pub", 1)
    run("sign evidence.zip --key test-only.key --out again.zip")
    with ZipFile("evidence.zip") as old, ZipFile("again.zip") as new:
        assert new.read("signature.json") == old.read("signature.json")
    run("keygen other")
    assert "does not match" in run("inspect evidence.zip --public-key other.pub", 2)
