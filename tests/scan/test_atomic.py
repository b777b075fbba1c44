"""Outputs are whole or absent."""

import os

import pytest

from vbd_scan.atomic import check_writable, replacing
from vbd_scan.errors import VbdError


def test_checking_a_place_leaves_nothing_there(tmp_path):
    check_writable(tmp_path / "new" / "folder" / "out.zip")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (".", "folder"),
        ("pipe", "pipe"),
        ("file/out.zip", "Not a directory"),
        ("x" * 300, "too long"),
        ("new/" + "x" * 300, "too long"),
    ],
    ids=lambda text: text[:12],
)
def test_a_place_that_cannot_be_written_is_named(tmp_path, name, cause):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "file").touch()
    with pytest.raises(VbdError, match=cause):
        check_writable(tmp_path / name)


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out", "old")]


def test_a_link_and_the_old_permissions_are_kept(tmp_path):
    (tmp_path / "real").touch(0o640)
    (tmp_path / "link").symlink_to("real")
    with replacing(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640
