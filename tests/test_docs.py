"""The manual agrees with the commands, and with itself."""

import re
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


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("models/*.md")]:
        for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', page.read_text("utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []
