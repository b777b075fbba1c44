import pytest

from tests.scan import toy
from vbd_scan import Scanner
from vbd_scan.sanitize import sanitize


@pytest.fixture(scope="module", autouse=True)
def _one_worker_for_all():
    """Starting a process for each of a hundred copies would take most of the time."""
    shared = Scanner(toy.bundle(), device="cpu", workers=1)
    with shared, pytest.MonkeyPatch.context() as patch:
        patch.setattr(shared, "close", lambda: None)
        patch.setattr("vbd_scan.sanitize.Scanner", lambda *_, **__: shared)
        yield


@pytest.fixture
def clean(tmp_path):
    def run(files, argument="", **options):
        source = toy.write(tmp_path / "in", files)
        before = toy.tree(source)
        result = sanitize(source / argument, toy.bundle(), tmp_path / "out", **options)
        assert toy.tree(source) == before
        return result

    return run


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
