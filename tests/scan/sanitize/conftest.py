import pytest

from tests.scan import toy
from vbd_scan import Scanner


@pytest.fixture(scope="module", autouse=True)
def _one_worker_for_all():
    """Starting a process for each of a hundred copies would take most of the time."""
    shared = Scanner(toy.bundle(), device="cpu", workers=1)
    with shared, pytest.MonkeyPatch.context() as patch:
        patch.setattr(shared, "close", lambda: None)
        patch.setattr("vbd_scan.sanitize.Scanner", lambda *_, **__: shared)
        yield
