"""`vbd bench chart`."""

from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

import cli
from vbd_train.lab.bench.cells import published
from vbd_train.lab.bench.logbook import Logbook
from vbd_train.lab.bench.results import Result, Run


@pytest.fixture
def chart(tmp_path):
    def draw(group, table=None):
        source, out = tmp_path / "f1.csv" if table is not None else tmp_path, tmp_path / "c.svg"
        if table is not None:
            source.write_bytes(table.encode() if isinstance(table, str) else table)
        done = CliRunner().invoke(
            cli.app, ["bench", "chart", group, str(source), "--out", str(out)]
        )
        return done.stderr if done.exit_code else list(ElementTree.parse(out).getroot().itertext())

    return draw


def test_the_grid_has_the_published_means_beside_ours(chart):
    texts = chart("grid", "".join(f"{cell},99\n" for cell in published()))
    assert {f"mean F1 {mean} of 80" for mean in ("99.0", "78.7", "84.7")} <= set(texts)


def test_seeds_are_averaged_and_only_cells_that_were_run_are_compared(chart, tmp_path):
    for seed, f1 in enumerate((0.9, 1.0)):
        run = Run("cifar10:all-to-all:color-grid:0.1", "overlays", seed, "cifar10")
        Logbook(tmp_path).add(Result(run, 9, 1, 1, f1, f1, f1, 1, None, None, None, 1, 1, None))
    assert {"--method overlays", "mean F1 95.0 of 1", "mean F1 84.4 of 1"} <= set(chart("grid"))


def test_attacks_are_matched_by_name_however_it_is_spelt(chart):
    texts = chart("field", "\ufeffname;now;before\r\nadap-blend;96;0\r\n;;\r\n<mine>;90;\r\n")
    assert {"Adap-Blend", "AGPD 89.3 / 0.33", "<mine>", "now: mean F1 93.0 of 2"} <= set(texts)


@pytest.mark.parametrize(
    ("table", "cause"),
    [("", "no column"), ("a,1\nb,x", "'x' for b"), ("a,1", "No figure"), (b"\xff", "UTF-8")],
)
def test_a_bad_table_names_its_cause(chart, table, cause):
    assert cause in chart("grid", table)
