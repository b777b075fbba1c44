import os
import shlex
import shutil
from pathlib import Path

import pytest

import cli

MODELS = Path(__file__).parents[2] / "models"


@pytest.fixture
def station(tmp_path, monkeypatch):
    """A folder with the written files, and the images in `in` that they speak of."""
    shutil.copytree(Path(__file__).with_name("written"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(MODELS / "samples", "in")
    shutil.copy("in/cat/2.png", 'in/cat/a,"b" é.png')
    shutil.copy("in/cat/0.png", "in/cat/new\nline.png")
    Path("in/cat/empty.png").touch()
    os.symlink("../cat/3.png", "in/rocket/link.png")
    return tmp_path


@pytest.fixture
def run(station, capfd):
    """Run a `vbd` command line in this process, and give all that it printed."""

    def command(line, code=0):
        with pytest.raises(SystemExit) as end:
            cli.app(shlex.split(line))
        printed = "".join(capfd.readouterr())
        assert end.value.code == code, printed
        return printed

    return command
