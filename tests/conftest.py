"""Settings and fixtures for all tests."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from tests.forking import Nursery
from vbd_scan import processes
from vbd_scan.bundle.manifest import Bundle, Dismissed, Manifest, SimpleModel, Threshold, Trigger
from vbd_scan.imaging.views import View
from vbd_scan.workers import pool

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# No test sees the network or the user's caches, but for those that ask for the real encoder.
# A worker of pytest-xdist inherits these settings, so it is told what the user's own were.
HIDDEN = ("HF_HUB_OFFLINE", "HF_HUB_CACHE", "VBD_CACHE")
OWN = json.dumps({name: os.environ[name] for name in HIDDEN if name in os.environ})
REAL_ENVIRONMENT = {name: value for name, value in os.environ.items() if name not in HIDDEN}
REAL_ENVIRONMENT |= json.loads(os.environ.setdefault("VBD_TESTS_OWN_SETTINGS", OWN))
CACHES = tempfile.TemporaryDirectory(prefix="vbd-tests-")
os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_CACHE=f"{CACHES.name}/hub", VBD_CACHE=CACHES.name)

# The same examples on every run, and no verdict that depends on how busy the machine is.
settings.register_profile(
    "vbd",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("vbd")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def forked_workers():
    """Quick workers for scans in this process. Commands in their own processes start real ones."""
    if sys.platform != "linux":
        yield
        return
    with closing(Nursery()) as nursery, pytest.MonkeyPatch.context() as patch:
        patch.setattr(pool, "spawn", nursery.spawn)
        yield


@pytest.fixture(scope="session")
def real_encoder(tmp_path_factory):
    """The folder of the default encoder, which is downloaded if need be."""
    folder = tmp_path_factory.mktemp("encoder")
    command = [sys.executable, "-m", "vbd_train.encoder", str(folder)]
    done = subprocess.run(command, env=REAL_ENVIRONMENT, cwd=ROOT, capture_output=True, text=True)
    if "cannot be copied" in done.stderr:
        pytest.skip(f"THE REAL ENCODER IS NOT TESTED. {done.stderr.splitlines()[-1]}")
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def dask(pytestconfig):
    """A scheduler and two workers."""
    from vbd_train.lab.speed.loopback import loopback

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
        with loopback(2) as running:
            yield running


@pytest.fixture
def real_workers(monkeypatch):
    monkeypatch.setattr(pool, "spawn", processes.spawn)


@pytest.fixture(scope="session")
def vbd():
    """Run `vbd ARGUMENTS` in a new process. `without` names modules to treat as not installed."""

    def run(*arguments, without=(), env=None, **options):
        program = f"import sys; sys.modules.update(dict.fromkeys({list(without)})); "
        program += "sys.argv[0] = 'vbd'; import cli; cli.main()"
        return subprocess.run(
            [sys.executable, "-c", program, *map(str, arguments)],
            env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
            **{"capture_output": True, "text": True, "timeout": 600, **options},
        )

    return run


@pytest.fixture(scope="session")
def toy_bundle():
    """Make a well-formed bundle whose graphs detect nothing, for tests that do not run them.

    Trigger i is a white 3×3 square at the bottom right, aimed at class i.
    """
    from onnx import TensorProto, helper

    value = [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["N"]) for name in "xy"]
    body = helper.make_graph([helper.make_node("Relu", "x", "y")], "toy", value[:1], value[1:])
    graph = helper.make_model(body).SerializeToString()

    def make(triggers=1, classes=("cat", "dog"), side=32, **fields):
        view, box = View(side, side), (side - 3, side - 3, 3, 3)
        mask = np.zeros((side, side), np.uint8)
        mask[-3:, -3:] = 255
        png = cv2.imencode(".png", mask)[1].tobytes()
        files = {"models/m0.onnx": graph, "models/m0.gradient.onnx": graph, "dismissed/0.png": png}
        found = []
        for index in range(triggers):
            target, folder = classes[index % len(classes)], f"triggers/t{index}"
            files[f"{folder}/detector.onnx"] = graph
            files |= {f"{folder}/{name}.png": png for name in ("pattern", "mask", "step")}
            found.append(
                Trigger(
                    id=f"t{index}",
                    target_class=target,
                    pattern=f"{folder}/pattern.png",
                    mask=f"{folder}/mask.png",
                    detector=f"{folder}/detector.onnx",
                    reads="pixels",
                    view=view,
                    simple_model=None,
                    own_class=Threshold(0.0, 0.985, 0.0004),
                    any_class=Threshold(2.0, 0.91, 0.0001),
                    box=box,
                    alpha=0.5,
                    attack_success=0.97,
                    images_affected=1234,
                    classes={target: 1234},
                    evidence={"held_out_match": 12.5},
                    steps={"variance": f"{folder}/step.png", "binarized": f"{folder}/mask.png"},
                )
            )
        reason = "it fades with the image's contrast"
        manifest = {
            "method": "auto",
            "classes": tuple(classes),
            "preprocess": view,
            "simple_models": (
                SimpleModel("m0", "models/m0.onnx", "models/m0.gradient.onnx", view, 0.6),
            ),
            "triggers": tuple(found),
            "dismissed": (
                Dismissed(classes[-1], view, (0, 0, 4, 5), 77, reason, "dismissed/0.png"),
            ),
            "provenance": {"seed": 7},
        }
        return Bundle(Manifest(**manifest | fields), files)

    return make
