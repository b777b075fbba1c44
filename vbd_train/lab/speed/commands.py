"""Running one command, and measuring its time and memory from outside."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import vbd_scan
from vbd_scan.errors import VbdError
from vbd_scan.verdict import POISONED

CORES = 2
_HERE = Path(vbd_scan.__file__).parent.parent
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LEFT_OUT = (*_THREAD_LIMITS, "PYTHONDONTWRITEBYTECODE")  # an installed copy has its bytecode


class Run(NamedTuple):
    seconds: float
    first_seconds: float  # to its first output
    peak_bytes: int  # of its largest process
    last_line: str  # of its standard error


def run_python(
    words: list[str],
    root: Path | None = None,
    cores: int | None = CORES,
    more: Mapping[str, str] | None = None,
) -> Run:
    """Run Python on the source at `root`, or on this one, kept to so many cores.

    `more` is added to its environment.
    """
    environment = {name: value for name, value in os.environ.items() if name not in _LEFT_OUT}
    environment |= {"PYTHONPATH": os.path.abspath(root or _HERE), "ORT_DISABLE_TELEMETRY": "1"}
    environment |= more or {}
    allowed = os.sched_getaffinity(0)
    with tempfile.TemporaryFile() as said, open(os.devnull, "wb") as nowhere:
        os.sched_setaffinity(0, sorted(allowed)[:cores])  # a child inherits it
        began = time.perf_counter()
        try:
            command = [sys.executable, "-P", *words]
            child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=said, env=environment)
        finally:
            os.sched_setaffinity(0, allowed)
        with child:
            assert child.stdout
            spoke = child.stdout.read(1)
            first = time.perf_counter() - began
            shutil.copyfileobj(child.stdout, nowhere)
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.perf_counter() - began
        said.seek(0)
        last = said.read().decode(errors="replace").strip().rpartition("\n")[2]
    found_poison = child.returncode == POISONED and spoke  # Python's own failures also give 1
    if child.returncode and not found_poison:
        raise VbdError(f"A timed command failed ({' '.join(words)}): {last}")
    return Run(seconds, first, usage.ru_maxrss << 10, last)
