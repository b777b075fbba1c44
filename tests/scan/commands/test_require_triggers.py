"""`--require-triggers`."""

import pytest

from tests.scan import toy
from vbd_scan.bundle import write_bundle
from vbd_scan.commands.sanitize import sanitize
from vbd_scan.commands.scan import scan


@pytest.mark.parametrize(("command", "output"), [(scan, "--output"), (sanitize, "--out")])
def test_a_bundle_that_can_flag_nothing_is_refused_before_any_output(here, call, command, output):
    toy.write(here, {"in/1.png": toy.CLEAN})
    write_bundle(toy.changed(toy.bundle(), triggers=()), "empty.zip")
    words = ["in", "--workers", "1", "--require-triggers", output, "out", "--bundle"]
    for more in (["empty.zip"], ["bundle.zip", "--ignore", "t0", "--ignore", "t1"]):
        ran = call(command, *words, *more)
        assert ran.code == 2 and "--require-triggers" in ran.err and not (here / "out").exists()
    assert call(command, *words, "bundle.zip").code == 0
