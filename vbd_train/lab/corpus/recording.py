"""Running the searches on each case, and writing down every candidate that comes before the judge.

The searches never see the truth: each candidate is turned down, and compared with it afterwards.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np
from filelock import FileLock, Timeout

from vbd_scan.atomic import replacing
from vbd_scan.datasets.layouts import recognise
from vbd_scan.progress import silent
from vbd_train.dataset import Dataset
from vbd_train.inputs import inputs_for
from vbd_train.judge.labels import LabelLink
from vbd_train.judge.ruling import Candidate
from vbd_train.judge.signs import Signs
from vbd_train.lab.corpus.cases import Case, cases_for, made
from vbd_train.loading import read_layout
from vbd_train.pipeline import embedded, searched
from vbd_train.searches import searches_for
from vbd_train.settings import Settings

MOST_PHOTOGRAPHS, MOST_SMALL = 1000, 10_000  # of one source
TRUE, NATURAL = (0.7, 0.5), 0.2  # a precision and a recall; a precision. Others are not scored.
RUN = 10  # files in a row are kept together, so that bursts stay bursts


@dataclass(frozen=True)
class Seen:
    search: str
    hits: list[int]
    link: LabelLink
    signs: Signs
    precision: float  # the share of its hits that carry the planted trigger
    recall: float

    @property
    def is_true(self) -> bool:
        return self.precision >= TRUE[0] and self.recall >= TRUE[1]

    @property
    def is_natural(self) -> bool:
        return self.precision <= NATURAL

    def candidate(self, probability: float) -> Candidate:
        hits = np.array(self.hits)
        return Candidate(self.search, hits, hits, self.link, self.signs, probability)


@dataclass(frozen=True)
class Record:
    source: str
    case: Case
    seconds: float
    candidates: list[Seen]


def record_source(folder: Path, out: Path) -> Iterator[Record]:
    """Its cases that have no record yet, and that no other process is making."""
    listed = out / folder.name / "cases.json"
    dataset = None if listed.exists() else _thinned(folder)
    if dataset:
        with replacing(listed) as file:
            file.write(msgspec.json.encode(cases_for(folder.name, dataset)))
    for case in msgspec.json.decode(listed.read_bytes(), type=list[Case]):
        path = out / folder.name / f"{case.name}.record.json"
        try:
            with FileLock(out / ".locks" / f"{folder.name}-{case.name}", blocking=False):
                if path.exists():
                    continue
                record = _record(folder.name, dataset := dataset or _thinned(folder), case)
                with replacing(path) as file:
                    file.write(msgspec.json.encode(record))
        except Timeout:
            continue
        yield record


def read_records(out: Path) -> list[Record]:
    paths = sorted(out.glob("*/*.record.json"))
    return [msgspec.json.decode(path.read_bytes(), type=Record) for path in paths]


def _thinned(folder: Path) -> Dataset:
    layout = recognise(folder)

    def read(most: int) -> Dataset:
        runs = np.arange(len(layout.sources)) // RUN
        kept = np.isin(runs, np.linspace(0, runs[-1], min(runs[-1] + 1, most // RUN)).round())
        sources = tuple(layout.sources[row] for row in np.flatnonzero(kept))
        return read_layout(str(folder), replace(layout, sources=sources), silent, None).dataset

    dataset = read(MOST_PHOTOGRAPHS)
    return dataset if dataset.has_photographs else read(MOST_SMALL)


def _record(source: str, original: Dataset, case: Case) -> Record:
    began, candidates = time.process_time(), list[Candidate]()
    dataset, carriers, covers = made(source, original, case)

    def turned_down(candidate: Candidate) -> float:
        candidates.append(candidate)
        return 0.0

    settings = Settings(device="cpu")
    embeddings, _ = embedded(dataset, settings, silent)
    inputs = inputs_for(dataset, settings, embeddings=embeddings, model=turned_down)
    searched(inputs, [s for s in searches_for(inputs)[0] if case.search in ("", *s.names)])
    seen = [
        Seen(
            each.search,
            each.hits.tolist(),
            each.link,
            each.signs,
            precision=float(np.isin(each.hits, np.r_[carriers, covers]).mean()),
            recall=float(np.isin(carriers, each.rows).sum() / max(len(carriers), 1)),
        )
        for each in candidates
        if len(each.hits)
    ]
    return Record(source, case, time.process_time() - began, seen)
