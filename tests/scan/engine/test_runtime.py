"""Device choice and onnxruntime's traps, against the installed wheel."""

import os
import subprocess
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from onnx import external_data_helper, numpy_helper

from tests.scan import toy
from vbd_scan import VbdError
from vbd_scan.engine import runtime
from vbd_scan.engine.driver import driver_obstacle, load_driver

# With CUDA's libraries and no driver, some onnxruntimes crash. The product asks the driver first.
without_gpu = pytest.mark.skipif(
    bool(load_driver() or find_spec("nvidia")), reason="this machine has a GPU driver or CUDA"
)


@pytest.fixture(params=[None, "a driver, but CUDA does not start"])
def broken_cuda(request, monkeypatch):
    monkeypatch.setattr(runtime, "load_driver", lambda: request.param)
    runtime._cuda_obstacle.cache_clear()
    yield
    runtime._cuda_obstacle.cache_clear()


@without_gpu
def test_auto_takes_the_cpu_without_a_word_from_onnxruntime(broken_cuda, capfd):
    assert runtime.choose_device("auto") == "cpu"
    assert tuple(capfd.readouterr()) == ("", "")


@without_gpu
def test_cuda_that_cannot_be_had_is_an_error(broken_cuda, capfd):
    with pytest.raises(VbdError, match=r"CUDA cannot be used.*--device cpu"):
        runtime.choose_device("cuda")
    assert tuple(capfd.readouterr()) == ("", "")


@without_gpu
@pytest.mark.filterwarnings("ignore:Specified provider")
def test_a_cuda_session_never_falls_back_to_the_cpu():
    with pytest.raises(VbdError, match=r"(?i)cuda"):
        runtime.Session(runtime._PROBE, "cuda")


@pytest.mark.parametrize(
    ("error", "version", "capability", "cuda", "words"),
    [
        (0, 13000, (7, 5), 13, ""),
        (100, 13000, (7, 5), 13, "no GPU"),
        (0, 12080, (8, 6), 13, "too old"),
        (0, 13000, (7, 0), 13, "7.0, is too low"),
        (0, 12020, (7, 0), 12, ""),
    ],
)
def test_the_driver_is_asked_what_it_can_run(error, version, capability, cuda, words):
    def put(pointer, value):
        pointer[0] = value
        return 0

    driver = SimpleNamespace(
        cuInit=lambda flags: error,
        cuDriverGetVersion=lambda pointer: put(pointer, version),
        cuDeviceGet=put,
        cuDeviceGetAttribute=lambda pointer, which, device: put(pointer, capability[which - 75]),
    )
    obstacle = driver_obstacle(driver, cuda)
    assert words in obstacle if words else obstacle is None


def test_the_probe_needs_cublas_and_cudnn():
    nodes = onnx.load_from_string(runtime._PROBE).graph.node
    assert [node.op_type for node in nodes] == ["MatMul", "Conv"]
    x = runtime._PROBE_INPUT
    assert runtime.Session(runtime._PROBE).run(x=x) == ((x @ x) * x).sum() == runtime._PROBE_OUTPUT


def test_a_graph_cannot_read_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weights = numpy_helper.from_array(np.ones(1, np.float32), "w")
    (tmp_path / "weights.bin").write_bytes(weights.raw_data)
    model = onnx.load_from_string(toy.graph("(float[1] x) => (float[1] y)", "y = Add (x, w)"))
    model.graph.initializer.append(weights)
    assert runtime.Session(model.SerializeToString()).run(x=np.float32([1])) == [2]
    external_data_helper.set_external_data(model.graph.initializer[0], "weights.bin")
    model.graph.initializer[0].ClearField("raw_data")
    with pytest.raises(VbdError, match="cannot be loaded"):
        runtime.Session(model.SerializeToString())


def test_telemetry_is_off_before_onnxruntime_is_imported():
    script = """
import os, sys
def spy(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ["ORT_DISABLE_TELEMETRY"])
sys.addaudithook(spy)
os.environ["ORT_DISABLE_TELEMETRY"] = "unset"
from vbd_scan import Scanner
from vbd_scan.engine import runtime
runtime.Session(runtime._PROBE)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ, check=True
    )
    assert done.stdout == "1\n"
