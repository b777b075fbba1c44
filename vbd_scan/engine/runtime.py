"""onnxruntime, set up to stay offline, quiet, and on the device that was asked for."""

import contextlib
import functools
import io
import os
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from vbd_scan.engine.driver import driver_obstacle, load_driver
from vbd_scan.errors import VbdError

Device = Literal["cpu", "cuda"]

_FATAL_ONLY = 4  # onnxruntime's log level; its failures reach us as exceptions anyway

# y = Conv(MatMul(x, x), x) on a 2×2 matrix, as ONNX bytes. cuBLAS and cuDNN load at first use,
# so only a graph that needs both shows that they are there.
_PROBE = bytes.fromhex(
    "08093a650a130a01780a017812016d22064d61744d756c3a000a110a016d0a01781201792204436f6e763a00"
    "1201705a1b0a017812160a14080112100a0208010a0208010a0208020a020802621b0a017912160a14080112"
    "100a0208010a0208010a0208010a02080142040a001012"
)
_PROBE_INPUT, _PROBE_OUTPUT = np.array([[[[1, 2], [3, 4]]]], np.float32), 160
_CUDA_OPTIONS = {
    "use_tf32": "0",  # TF32 keeps 10 bits of each float, so verdicts would differ from the CPU's
    "cudnn_conv_algo_search": "HEURISTIC",  # the default searches anew for each size of batch
}


class Session:
    """One ONNX graph, ready to run. `name` is what errors call it."""

    def __init__(
        self, graph: bytes, device: Device = "cpu", threads: int = 1, name: str = "a graph"
    ) -> None:
        self.name = name
        ort = load_onnxruntime()
        options = ort.SessionOptions()
        options.log_severity_level = _FATAL_ONLY
        options.intra_op_num_threads = threads
        options.inter_op_num_threads = 1
        # Spinning threads starve the decoders.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.add_session_config_entry("session.inter_op.allow_spinning", "0")
        # A graph loaded from bytes can still name files. No file can be found under this "folder".
        options.add_session_config_entry(
            "session.model_external_initializers_file_folder_path", os.devnull
        )
        options.add_session_config_entry("session.load_model_format", "ONNX")
        cuda = ("CUDAExecutionProvider", _CUDA_OPTIONS)
        providers = [cuda] if device == "cuda" else ["CPUExecutionProvider"]
        try:
            self._session = ort.InferenceSession(
                graph, options, providers=providers, enable_fallback=False
            )
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise VbdError(f"{name} cannot be loaded on {device}: {_gist(error)}") from error
        self._session.disable_fallback()
        if device == "cuda" and cuda[0] not in self._session.get_providers():
            raise VbdError("onnxruntime could not start CUDA")

    def run(self, **inputs: np.ndarray) -> np.ndarray:
        """The graph's first output."""
        try:
            return np.asarray(self._session.run(None, inputs)[0])
        except Exception as error:
            raise VbdError(f"{self.name} cannot be run: {_gist(error)}") from error


def choose_device(wanted: str) -> Device:
    """The device for `auto`, `cpu` or `cuda`. CUDA that is asked for and absent is an error."""
    if wanted not in ("auto", "cpu", "cuda"):
        raise VbdError(f"There is no device {wanted!r}. Use auto, cpu or cuda.")
    if wanted == "cpu":
        return "cpu"
    obstacle = _cuda_obstacle()
    if obstacle is None:
        return "cuda"
    if wanted == "cuda":
        raise VbdError(
            f"CUDA cannot be used: {obstacle}. "
            "Install vbd's [cuda] extra and a driver that suits it (580 or later for CUDA 13), "
            "or use --device cpu."
        )
    return "cpu"


@functools.cache
def _cuda_obstacle() -> str | None:
    """Why CUDA cannot be used, if it cannot.

    The GPU wheel lists CUDA as available on any machine, so only running a graph tells.
    """
    driver = load_driver()  # asked first, since loading CUDA's libraries takes seconds
    if driver is None:
        return "no NVIDIA driver was found"
    ort = load_onnxruntime()
    if "CUDAExecutionProvider" not in ort.get_available_providers():
        return "this onnxruntime was built without it"
    built_for = (getattr(ort, "cuda_version", "") or "0").partition(".")[0]
    if obstacle := driver_obstacle(driver, int(built_for)):
        return obstacle
    try:
        with _hushed():
            ort.preload_dlls()
            answer = Session(_PROBE, "cuda", name="a test graph").run(x=_PROBE_INPUT)
    except (VbdError, OSError, RuntimeError) as error:
        return str(error).rstrip(".")
    return None if np.allclose(answer, _PROBE_OUTPUT) else "a test graph gave a wrong answer"


@functools.cache
def load_onnxruntime() -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # read once, on import
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    onnxruntime.set_default_logger_severity(_FATAL_ONLY)
    return onnxruntime


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """Drop what onnxruntime prints about missing libraries: standard output carries verdicts."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        yield


def _gist(error: Exception) -> str:
    return " ".join(str(error).split())[:300]
