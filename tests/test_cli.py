"""The umbrella command, and what the package declares."""

import ast
import re
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import cli

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
COMMANDS = ["train", "scan", "inspect", "demo", "poison", "evaluate", "keygen", "sign", "retrain"]
COMMANDS += ["audit", "sanitize", "restore", "check-gpu", "bench run", "bench scan"]
COMMANDS += ["bench speed", "bench chart"]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_explains_each_of_its_options(name):
    command = typer.main.get_command(cli.app)
    for word in name.split():
        command = command.commands[word]
    # Older Typers lose an argument's help beside a new Click. The test of the reference covers it.
    assert [p.name for p in command.params if p.opts[0].startswith("-") and not p.help] == []
    done = CliRunner().invoke(cli.app, [*name.split(), "--help"])
    assert done.exit_code == 0
    assert f"{name} [OPTIONS]" in re.sub(r"\x1b\[[\d;]*m", "", done.stdout)


def test_it_tells_its_version():
    done = CliRunner().invoke(cli.app, ["--version"])
    assert (done.exit_code, done.stdout[:3]) == (0, "vbd")


def names(requirements):
    return {re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", line)[0]).lower() for line in requirements}


def imported(package):
    found = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                found.add(node.module.split(".")[0])
    return found - {*sys.stdlib_module_names, "vbd_scan", "vbd_train"}


def test_each_imported_library_is_declared_and_pinned():
    extras, providers = PROJECT["optional-dependencies"], packages_distributions()
    optional = extras["dask"] + extras["parquet"] + extras["hdf5"]
    scanning = names(PROJECT["dependencies"] + optional) | {"dask"}  # distributed brings it
    training = scanning | names(extras["train"] + extras["encoder"] + extras["peers"])
    for package, declared in (("vbd_scan", scanning), ("vbd_train", training)):
        assert [m for m in imported(package) if not names(providers[m]) & declared] == []
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    assert training | names(extras["dev"]) <= names(line for line in lines if "==" in line)


def test_the_wheel_holds_both_packages_whole_and_no_other_top_level_name(tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = [path for name in ("vbd_scan", "vbd_train") for path in (ROOT / name).rglob("*")]
    files = [path for path in sources if path.is_file() and "__pycache__" not in path.parts]
    assert shipped == {"vbd_cli.py", *(path.relative_to(ROOT).as_posix() for path in files)}
    for target in PROJECT["scripts"].values():
        assert target.partition(":")[0].replace(".", "/") + ".py" in shipped
