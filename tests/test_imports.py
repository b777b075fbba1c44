"""Imports go one way: cli, then vbd_train, then vbd_scan. Detection never sees ground truth."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TRAINING_ONLY = ("torch", "onnx", "scipy", "skimage")


def modules(package, but=()):
    paths = [path.relative_to(ROOT) for path in (ROOT / package).rglob("*.py")]
    paths = [path for path in paths if not set(but) & set(path.parts)]
    assert paths
    return paths


def imports(path):
    """Every dotted name that a file imports, in functions too."""
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = [*path.parts[: -node.level], *filter(None, [node.module])]
            yield from (".".join([*parts, alias.name]) for alias in node.names)


@pytest.mark.parametrize(
    ("package", "but", "forbidden"),
    [
        ("vbd_scan", (), (*TRAINING_ONLY, "vbd_train", "cli", "vbd_cli")),
        ("vbd_scan/bundle", (), ("pickle", "marshal")),
        ("vbd_scan", ("commands", "__main__.py"), ("vbd_scan.commands", "rich", "typer")),
        ("vbd_train", (), ("cli", "vbd_cli")),
        ("vbd_train", ("commands",), ("vbd_train.commands", "vbd_scan.commands", "rich", "typer")),
        ("vbd_train", ("commands", "lab"), ("vbd_train.lab",)),
    ],
)
def test_nothing_imports_against_the_flow(package, but, forbidden):
    prefixes = tuple(f"{name}." for name in forbidden)
    found = [(str(path), name) for path in modules(package, but) for name in imports(path)]
    assert [(path, name) for path, name in found if f"{name}.".startswith(prefixes)] == []


def test_the_umbrella_command_starts_without_the_heavy_libraries():
    program = "import sys, cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "vbd_train.commands.train" in loaded
    assert not {*TRAINING_ONLY, "distributed", "jinja2", "cryptography"} & set(loaded)
