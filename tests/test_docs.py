"""The manual agrees with the commands, and with itself."""

import re
from pathlib import Path

import typer

import cli

ROOT = Path(__file__).parent.parent


def flags_of(command):
    own = {flag for option in command.params for flag in option.opts}
    return own.union(*map(flags_of, getattr(command, "commands", {}).values()))


def test_every_flag_that_a_page_names_in_its_text_is_a_commands():
    pages = "".join(
        page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    )
    named = set(re.findall(r"`(--[a-z-]+)", pages))
    assert named - flags_of(typer.main.get_command(cli.app)) == {
        "--help",
        "--host",
        "--dashboard-address",
    }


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
