"""`review.html`: every image that deserves a person's look, and a way to keep or drop each."""

import base64
import hashlib
import heapq
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import jinja2

from vbd_scan.bundle import Bundle
from vbd_scan.bundle.pictures import mask_of
from vbd_scan.datasets.sources import Source
from vbd_scan.errors import ImageError
from vbd_scan.imaging.readings import reading
from vbd_scan.imaging.views import Mask
from vbd_scan.outputs.formats import csv_cell
from vbd_scan.outputs.labels import DoubtedLabel
from vbd_scan.outputs.overlays import box_mask
from vbd_scan.report.pictures import Picture, fitted, outline_of
from vbd_scan.scanner import Batch
from vbd_scan.text import printable
from vbd_scan.verdict import Verdict
from vbd_train.auditing.tables import note_id

NEAREST = 200  # images that passed, and are shown for their high scores
LEAST_SCORE = 0.01  # an image under this was nowhere near being flagged
PAGE_PIXELS = 80_000_000  # in all pictures together, which is some tens of megabytes
SIDES = (64, 512)  # of a picture, at least and at most
_NEAR, _DOUBTED = "near", "label"
_PNG_BYTES = 4000  # 32×32 keeps every pixel


@dataclass(frozen=True)
class _Entry:
    source: Source
    groups: tuple[str, ...]
    score: float | None = None
    verdict: Verdict | None = None
    trigger: str | None = None  # the one to outline
    reading: int = 0
    remark: str = ""


@dataclass
class Review:
    """Is shown each batch of a scan, and then given the other images to list."""

    bundle: Bundle
    _flagged: list[_Entry] = field(default_factory=list)
    _nearest: list[tuple[float, int, _Entry]] = field(default_factory=list)
    _others: list[_Entry] = field(default_factory=list)
    _offered: int = 0

    def see(self, batch: Batch) -> None:
        for row, verdict in enumerate(batch.verdicts):
            source, score = batch.items[row], verdict.score or 0
            if score >= LEAST_SCORE and isinstance(source, Source):
                groups, shown = (
                    (verdict.trigger or _NEAR,),
                    (batch.closest[row], batch.readings[row]),
                )
                entry = _Entry(source, groups, score, verdict, *shown)
                if verdict.verdict == "poisoned":
                    self._flagged.append(entry)
                else:
                    self._offered += 1
                    push = heapq.heappush if len(self._nearest) < NEAREST else heapq.heappushpop
                    push(self._nearest, (score, -self._offered, entry))

    @property
    def flagged(self) -> list[tuple[Source, Verdict]]:
        return [(entry.source, entry.verdict) for entry in self._flagged if entry.verdict]

    def add_doubted(self, images: Iterable[tuple[Source, DoubtedLabel]]) -> None:
        for source, doubted in images:
            remark = f"looks more like {doubted.likelier_label}"
            self._others.append(_Entry(source, (_DOUBTED,), remark=remark))

    def add_note(self, number: int, members: Iterable[Source]) -> None:
        self._others += (_Entry(source, (note_id(number),)) for source in members)

    def members(self) -> list[tuple[str, str]]:
        """The id of each finding and note, with the path of each of its images."""
        pairs = {(entry.groups[0], entry.source.path) for entry in (*self._flagged, *self._others)}
        return sorted(pair for pair in pairs if pair[0] != _DOUBTED)

    def page(self, subject: str, identity: str) -> str:
        """A browser remembers decisions under `identity`."""
        entries = self._merged()
        side = min(max(int((PAGE_PIXELS / max(1, len(entries))) ** 0.5), SIDES[0]), SIDES[1])
        titles = {t.id: f"Flagged by {t.id}" for t in self.bundle.manifest.triggers}
        notes = range(len(self.bundle.manifest.worth_a_look))
        titles |= {note_id(number): f"Worth a look: {note_id(number)}" for number in notes}
        titles |= {_NEAR: "Passed, but came nearest", _DOUBTED: "Label in doubt"}
        masks = lru_cache(maxsize=8)(self._mask)
        data = {
            "key": hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:16],
            "groups": [[name, printable(title)] for name, title in titles.items()],
            "entries": [_shown(entry, self._picture(entry, side, masks)) for entry in entries],
        }
        folder = Path(__file__).parent
        script = (folder / "review.js").read_text("utf-8")
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        environment = jinja2.Environment(loader=jinja2.FileSystemLoader(folder), autoescape=True)
        return environment.get_template("review.html").render(
            subject=printable(subject),
            data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
            script=script,
            digest=digest,
        )

    def _merged(self) -> list[_Entry]:
        """One entry for each path, since there is one decision."""
        merged: dict[str, _Entry] = {}
        for entry in (*self._flagged, *(e for _, _, e in self._nearest), *self._others):
            first = merged.setdefault(entry.source.path, entry)
            groups = tuple(dict.fromkeys(first.groups + entry.groups))
            merged[entry.source.path] = replace(
                first, groups=groups, remark=first.remark or entry.remark
            )
        return list(merged.values())

    def _mask(self, name: str, height: int, width: int) -> Mask | None:
        trigger = next(trigger for trigger in self.bundle.manifest.triggers if trigger.id == name)
        is_fixed = trigger.kind == "overlay"
        return trigger.view.onto(mask_of(self.bundle, trigger), height, width) if is_fixed else None

    def _picture(
        self, entry: _Entry, side: int, masks: Callable[[str, int, int], Mask | None]
    ) -> Picture | None:
        with suppress(ImageError):  # it has gone since its verdict, which stands
            image = reading(entry.source.read(), entry.reading)
            picture = fitted(image, side, _PNG_BYTES)
            mask = masks(entry.trigger, *image.shape[:2]) if entry.trigger else None
            if entry.verdict and entry.verdict.box:
                mask = box_mask(entry.verdict.box, picture.height, picture.width)
            return picture if mask is None else replace(picture, outline=outline_of(mask, picture))
        return None


def _shown(entry: _Entry, picture: Picture | None) -> dict[str, Any]:
    return {
        "cell": csv_cell(entry.source.path, "./"),
        "name": printable(entry.source.path),
        "label": printable(entry.source.label or ""),
        "groups": entry.groups,
        "flagged": bool(entry.verdict and entry.verdict.verdict == "poisoned"),
        "score": entry.score,
        "remark": printable(entry.remark),
        "picture": picture and [picture.uri, picture.width, picture.height, picture.outline],
    }
