"""Timing a job on local workers, and the real `vbd-scan` command from outside."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vbd_scan.datasets.sources import Source
from vbd_scan.errors import VbdError
from vbd_scan.verdict import UNLABELLED
from vbd_scan.workers.child import Job
from vbd_scan.workers.job import Chunk
from vbd_scan.workers.pool import Died, LocalPool

CHUNK_FILES = 256  # also the baseline's batch, as in the paper
LOOK_SECONDS = 0.25  # between looks at the scanner's memory and processor time


@dataclass(frozen=True)
class Timing:
    """All but `first_seconds` leave out the start. The last three are measured on Linux only."""

    images: int
    rate: float  # images a second
    first_seconds: float | None = None
    cpu_seconds: float | None = None  # for each image, in all processes on this machine
    client_seconds: float | None = None  # of those, in the one that lists files and writes verdicts
    peak_bytes: int | None = None  # the sum of every process's highest resident size


class _Usage(NamedTuple):
    seconds: float
    peak_bytes: int


def chunk_of(sources: Sequence[Source], classes: Sequence[str]) -> bytes:
    numbers: dict[str | None, int] = {name: number for number, name in enumerate(classes)}
    labels = np.array([numbers.get(source.label, UNLABELLED) for source in sources])
    return pickle.dumps(Chunk(os.getcwd(), [source.content for source in sources], labels))


def time_job(job: Job, sources: Sequence[Source], classes: Sequence[str], workers: int) -> Timing:
    """How fast `workers` processes, once started, get through files that are already listed."""
    count = len(sources)
    size = max(1, min(CHUNK_FILES, count // (4 * workers)))  # so that all stay busy
    chunks = [chunk_of(sources[at : at + size], classes) for at in range(0, count, size)]
    others = _usage(os.getpid()).keys() - {os.getpid()}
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
        before = _usage(os.getpid())
        seconds = run(chunks)
        spent = _spent(before, _usage(os.getpid()))
    cpu = sum(spent[pid] for pid in spent.keys() - others)
    return Timing(count, count / seconds, cpu_seconds=cpu / count or None)


def time_scan(arguments: Sequence[str], workers: int) -> Timing:
    """Run `vbd-scan ARGUMENTS`, and watch its verdicts arrive. It starts `workers` processes."""
    command = [sys.executable, "-P", "-m", "vbd_scan", "--format", "jsonl", *arguments]
    looks: list[tuple[int, dict[int, _Usage]]] = []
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
            if last - looked > LOOK_SECONDS and len(usage := _usage(scan.pid)) > workers:
                looked = last
                looks.append((images, usage))
        scan.wait()
        said.seek(0)
        for line in said.read().decode(errors="replace").splitlines():
            if line.startswith("Error: "):
                raise VbdError(line.removeprefix("Error: "))
    if images == at_first:
        raise VbdError(f"{images} images are too few to time. Give some thousands.")
    timing = Timing(images, (images - at_first) / (last - first), first - began)
    if not looks:
        return timing
    peaks = {pid: each.peak_bytes for _, usage in looks for pid, each in usage.items()}
    timing = replace(timing, peak_bytes=sum(peaks.values()))
    # At the first look, a worker may still be loading.
    (few, before), (many, after) = looks[min(1, len(looks) - 1)], looks[-1]
    if few == many:
        return timing
    spent = {pid: seconds / (many - few) for pid, seconds in _spent(before, after).items()}
    return replace(timing, cpu_seconds=sum(spent.values()), client_seconds=spent[scan.pid])


def _usage(pid: int) -> dict[int, _Usage]:
    """What a process and each of its children have used so far."""
    found = {}
    with contextlib.suppress(OSError, IndexError):  # it has ended, or this is not Linux
        process = Path(f"/proc/{pid}")
        peak = (process / "status").read_text().partition("VmHWM:")[2].split()[0]
        user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
        found[pid] = _Usage((int(user) + int(system)) / os.sysconf("SC_CLK_TCK"), int(peak) << 10)
        for listing in process.glob("task/*/children"):
            for child in listing.read_text().split():
                found |= _usage(int(child))
    return found


def _spent(before: dict[int, _Usage], after: dict[int, _Usage]) -> dict[int, float]:
    return {pid: after[pid].seconds - before[pid].seconds for pid in before.keys() & after.keys()}
