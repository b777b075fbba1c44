"""`vbd inspect`, and the words for a finding."""

from dataclasses import replace
from pathlib import Path

import pytest

from vbd_scan.bundle import write_bundle
from vbd_scan.bundle.manifest import Coverage, Group, LabelWarning
from vbd_scan.commands.inspect import inspect, show_findings
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import View
from vbd_scan.outputs import describe


@pytest.fixture
def shown(tmp_path, capsys):
    def show(bundle, **options):
        write_bundle(bundle, tmp_path / "b.zip")
        inspect(tmp_path / "b.zip", **options)
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    return show


def test_it_shows_each_trigger_what_to_expect_and_what_was_set_aside(shown, toy_bundle):
    lines = shown(toy_bundle(not_judged=("dog",)))
    assert "t0 cat 3×3 bottom right (29,29) 0.50 97.0% 1,234" in lines
    assert "t0 98.5% / 91.0% 0.04% / 0.01% cat (1,234)" in lines
    assert "dog 5×4 top left (0,0) 77 it fades with the image's contrast" in lines
    assert "Not judged, for too few images: dog" in lines
    assert "seed: 7" in lines


def test_a_clean_result_says_what_it_does_not_rule_out(shown, toy_bundle):
    text = " ".join(shown(toy_bundle(0)))
    assert "No trigger found" in text
    assert "does not rule out" in text


def test_marks_groups_warnings_and_searches_are_told_in_words(capsys, toy_bundle):
    bundle = toy_bundle(
        worth_a_look=(Group("dog", 40, "They are snowy.", {}),),
        label_warnings=(LabelWarning("dog", 0.31, ("cat",)),),
        searches=(Coverage("marks", "limited", "The witness is weak."),),
    )
    mark = replace(bundle.manifest.triggers[0], kind="mark", alpha=None, summary="They are warped.")
    show_findings(replace(bundle.manifest, triggers=(mark,)), Path("b.zip"))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {
        "t0 cat mark – – 97.0% 1,234",
        "t0: They are warped.",
        "dog: They are snowy.",
        "dog: about 31% of its images seem mislabelled, and look like cat.",
        "marks (limited): The witness is weak.",
    } <= set(lines)


def test_one_trigger_is_shown_with_its_evidence(shown, toy_bundle):
    assert "held out match: 12.5" in shown(toy_bundle(2), trigger="t1")
    with pytest.raises(VbdError, match="It has t0, t1"):
        shown(toy_bundle(2), trigger="t9")


def test_class_names_stay_text(shown, toy_bundle):
    text = "\n".join(shown(toy_bundle(classes=("[/b]\x1b[2J\udcff",))))
    assert "[/b]\\x1b[2J\\xff" in text
    assert "\x1b" not in text


def test_many_triggers_take_a_line_each_or_point_to_the_rest(shown, toy_bundle, capsys):
    bundle = toy_bundle(200, classes=[f"n{index:08}" for index in range(200)])
    assert sum(line.startswith("t199 ") for line in shown(bundle)) == 2
    show_findings(bundle.manifest, Path("my bundle.zip"), most=20)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 60
    assert max(map(len, lines)) <= 80
    assert lines[-1].strip() == "vbd inspect 'my bundle.zip'"


@pytest.mark.parametrize(
    ("view", "box", "words"),
    [
        (View(32, 64), (14, 60, 3, 3), "right (60,14)"),
        (View(32, 32), (14, 14, 4, 4), "centre (14,14)"),
        (View(32, 32), (1, 0, 30, 32), "whole image (0,1)"),
        (View(16, 16, "bottom-right"), (12, 11, 3, 3), "bottom right corner (+2,+1)"),
        (View(16, 16, "top-left"), (12, 11, 3, 3), "top left corner (+11,+12)"),
    ],
)
def test_a_place_is_put_in_words(toy_bundle, view, box, words):
    assert describe.place(replace(toy_bundle().manifest.triggers[0], view=view, box=box)) == words


def test_facts_leave_out_what_is_empty_and_keep_a_zero():
    facts = {"settings": {}, "epochs": None, "fade_rate": -0.0, "seed": 0}
    assert describe.facts(facts) == [("fade rate", "0"), ("seed", "0")]


def test_a_rate_is_never_rounded_to_certainty():
    shares = (0, 1e-9, 0.0005, 0.99999, 1)
    assert [describe.percent(s) for s in shares] == ["0%", "<0.001%", "0.05%", "99.9%", "100%"]
