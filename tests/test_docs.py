"""The manual agrees with the commands, and with itself."""

import runpy
from pathlib import Path

import pytest
import typer

import cli

TYPER = tuple(map(int, typer.__version__.split(".")[:2]))
ROOT = Path(__file__).parent.parent


@pytest.mark.skipif(TYPER < (0, 26), reason="it loses the help of arguments beside a new Click")
def test_the_reference_lists_the_flags_as_they_are():
    script = runpy.run_path(str(ROOT / "docs/generate_flags.py"))
    page = script["PAGE"].read_text("utf-8")
    assert page == script["page"](cli.app), "Run: python docs/generate_flags.py"
    assert "| `--method auto\\|overlays\\|paper` | `auto` |" in page
