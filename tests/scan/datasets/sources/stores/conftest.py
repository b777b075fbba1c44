import pytest

from tests.scan import toy
from vbd_scan.datasets.options import AUTO
from vbd_scan.datasets.sources import Source, Unreadable
from vbd_scan.datasets.sources.walker import Walker


@pytest.fixture
def read(tmp_path):
    """Write files and walk them: each image's Source, and each error's reason, by short path."""

    def run(files, options=AUTO):
        entries = Walker(options=options).walk(toy.write(tmp_path / "in", files))
        return {
            entry.path.removeprefix(f"{tmp_path}/in/"): getattr(entry, "reason", entry)
            for entry in entries
            if isinstance(entry, Source | Unreadable)
        }

    return run
