"""Timing a job on local workers, and the real `vbd-scan` command from outside."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vbd_scan.errors import VbdError
from vbd_scan.scoring import UNLABELLED
from vbd_scan.sources import Source
from vbd_scan.workers.child import Job
from vbd_scan.workers.job import Chunk
from vbd_scan.workers.pool import Died, LocalPool

CHUNK_FILES = 256  # also the baseline's batch, as in the paper
MEMORY_SECONDS = 0.5  # between looks at the scanner's memory

_SCAN = "from vbd_scan.commands.scan import main; main()"


@dataclass(frozen=True)
class Timing:
    """`rate` leaves out the start, which `first_seconds` gives."""

    images: int
    rate: float  # images a second
    first_seconds: float | None = None
    peak_bytes: int | None = None  # the sum of every process's highest resident size; Linux only


def time_job(job: Job, sources: Sequence[Source], classes: Sequence[str], workers: int) -> Timing:
    """How fast `workers` processes, once started, get through files that are already listed."""
    numbers: dict[str | None, int] = {name: number for number, name in enumerate(classes)}
    size = max(1, min(CHUNK_FILES, len(sources) // (4 * workers)))  # so that all stay busy
    chunks = []
    for start in range(0, len(sources), size):
        part = sources[start : start + size]
        labels = np.array([numbers.get(source.label, UNLABELLED) for source in part])
        chunks.append(pickle.dumps(Chunk(os.getcwd(), [s.content for s in part], labels)))
    with contextlib.closing(LocalPool(job, workers)) as pool:

        def run(some: list[bytes]) -> float:
            began = time.perf_counter()
            for future in [pool.submit(chunk) for chunk in some]:
                answer = pickle.loads(pool.result(future))
                if isinstance(answer, Died):
                    raise VbdError(f"While timing, {answer.reason}. Use undamaged images.")
                if isinstance(answer, VbdError):
                    raise answer
            return time.perf_counter() - began

        run(chunks[:1] * workers)
        return Timing(len(sources), len(sources) / run(chunks))


def time_scan(arguments: Sequence[str]) -> Timing:
    """Run `vbd-scan ARGUMENTS`, and watch its verdicts arrive."""
    command = [sys.executable, "-c", _SCAN, "--format", "jsonl", *arguments]
    peaks: dict[int, int] = {}
    began = time.perf_counter()
    first = last = looked = 0.0
    images = at_first = 0
    with (
        tempfile.TemporaryFile() as said,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=said) as scan,
    ):
        assert scan.stdout
        while block := os.read(scan.stdout.fileno(), 1 << 20):
            last = time.perf_counter()
            images += block.count(b"\n")
            if not first:
                first, at_first = last, images
            if last - looked > MEMORY_SECONDS:
                looked = last
                peaks |= _peak_memory(scan.pid)
        scan.wait()
        said.seek(0)
        for line in said.read().decode(errors="replace").splitlines():
            if line.startswith("Error: "):
                raise VbdError(line.removeprefix("Error: "))
    if images == at_first:
        raise VbdError(f"{images} images are too few to time. Give some thousands.")
    rate = (images - at_first) / (last - first)
    return Timing(images, rate, first - began, sum(peaks.values()) or None)


def _peak_memory(pid: int) -> dict[int, int]:
    """The highest resident size so far of a process and of each of its children."""
    peaks = {}
    with contextlib.suppress(OSError):  # it has ended, or this is not Linux
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                peaks[pid] = int(line.split()[1]) * 1024
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in listing.read_text().split():
                peaks |= _peak_memory(int(child))
    return peaks
