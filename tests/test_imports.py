"""What loads at run time. `make lint` checks the layers that pyproject.toml declares."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
TRAINING_ONLY = ("torch", "onnx", "scipy", "skimage")


def test_the_umbrella_command_starts_without_the_heavy_libraries():
    program = "import sys, cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "vbd_train.commands.train" in loaded
    assert not {*TRAINING_ONLY, "distributed", "jinja2", "cryptography"} & set(loaded)


def test_a_scan_loads_nothing_of_training_though_it_is_installed():
    program = """
import sys
from vbd_scan import Scanner
from vbd_scan.commands.scan import scan
from vbd_scan.workers import child
child.load_scan()
assert list(Scanner("models/demo-paper.zip").scan_arrays([[[0]]]))[0].verdict == "clean"
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "onnxruntime" in loaded
    assert not {*TRAINING_ONLY, "vbd_train"} & set(loaded)
