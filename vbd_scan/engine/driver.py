"""What NVIDIA's driver says of itself. onnxruntime may crash where it would find no usable GPU."""

import ctypes
import sys
from typing import Any

LEAST_CAPABILITY = {13: (7, 5)}  # by CUDA's major version
_MAJOR, _MINOR = 75, 76  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_*
_OLDER = "onnxruntime-gpu before 1.27 uses CUDA 12"


def load_driver() -> Any:
    """The driver's library, or None."""
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None


def driver_obstacle(driver: Any, cuda: int) -> str | None:
    """Why the first GPU cannot run code built for this major version of CUDA, if that is known."""
    if not hasattr(driver, "cuInit"):
        return None
    if code := driver.cuInit(0):
        return f"NVIDIA's driver finds no GPU that it can use (its error {code})"
    version, device, major, minor = (ctypes.c_int() for _ in range(4))
    if not driver.cuDriverGetVersion(ctypes.pointer(version)) and version.value // 1000 < cuda:
        return f"NVIDIA's driver is too old for CUDA {cuda} ({_OLDER})"
    failed = (
        driver.cuDeviceGet(ctypes.pointer(device), 0)
        or driver.cuDeviceGetAttribute(ctypes.pointer(major), _MAJOR, device)
        or driver.cuDeviceGetAttribute(ctypes.pointer(minor), _MINOR, device)
    )
    if not failed and (major.value, minor.value) < LEAST_CAPABILITY.get(cuda, (0, 0)):
        found = f"{major.value}.{minor.value}"
        return f"the GPU's compute capability, {found}, is too low for CUDA {cuda} ({_OLDER})"
    return None
