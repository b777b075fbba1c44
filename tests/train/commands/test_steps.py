"""An audit's progress."""

from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

import vbd_train
from vbd_train.commands import steps

PHASES = [phase for step in steps.STEPS for phase in step]


@given(
    st.lists(st.tuples(st.sampled_from([*PHASES, "Other"]), st.integers(0, 9), st.integers(0, 9)))
)
def test_it_never_runs_backwards(reports):
    course = steps.Steps()
    shown = [course(*report) for report in reports]
    shares, numbers = [share for _, share in shown], [text.split()[1] for text, _ in shown]
    assert shares == sorted(shares) and numbers == sorted(numbers)
    assert all(0 <= share <= 1 for share in shares)


def test_it_gives_the_step_the_time_spent_and_the_time_left(monkeypatch):
    now = [0]
    monkeypatch.setattr(steps.time, "monotonic", lambda: now[0])
    course = steps.Steps()
    for now[0], done in [(10, 0), (40, 25)]:
        text, _ = course("Running the encoder", done, 100)
    assert text == "Step 2 of 5, 0:40 spent, about 1:30 left in it: running the encoder"


def test_every_listed_phase_is_one_that_is_reported():
    files = [*Path(vbd_train.__file__).parents[1].glob("vbd_*/**/*.py")]
    source = "".join(file.read_text("utf-8") for file in files if file.name != "steps.py")
    assert [phase for phase in PHASES if f'"{phase}"' not in source] == []
