"""Whether a group's boxes show one of BadDet's four attacks (Chan et al. 2022).

Each box is an item with a class. The suspects are compared with other images' boxes, and with the
same places in other images, all with the trigger's place painted out.
"""

from typing import NamedTuple

import numpy as np

from vbd_train.annotations.looks import Looks, Window, purity_of, scores_of
from vbd_train.annotations.values import (
    EXAMINED,
    Estimate,
    Group,
    Link,
    estimate,
    lean_of,
    surprise_of,
)
from vbd_train.cuts import MOST, UNLIKELY, WHOLE_CLASS
from vbd_train.dataset import Boxes, Floats, Rows

GHOST, ONE, ALL, REMOVED = "ghost box", "one box relabelled", "all boxes relabelled", "box removed"
TOUCHING = 0.3  # of the smaller of a hit and a box
TRIALS = 400  # of a hit's place in another image
OWN_CLASSES, OTHER_CLASSES, GROUNDS = 72, 120, 48  # windows that the suspects are compared with
MOST_CLASSES = 8  # of the suspects' that are told apart
OBJECTS = 120  # windows on boxed objects, and as many off them
CLUSTERED = 0.6  # purity, from which the suspects are a kind of their own
SAME_SIZE = 0.02  # in logs: the spread of boxes that a program has drawn
FILLING = 0.5  # intersection over union, from which a hit is its box's object
SOME = 0.3  # of a group, from which its hits in boxes, or outside them, are examined
ROOM = 0.1  # of a box's side, shown around it
FEWEST = 5  # boxes


class _Suspects(NamedTuple):
    attack: str
    boxes: Rows
    hits: Rows  # for each, its image's place in the group
    target: int | None = None
    lean: float = 0.0


def box_link(group: Group, boxes: Boxes, looks: Looks) -> Link | None:
    """A box drawn on the trigger, or boxes relabelled."""
    suspects = _suspects(group, boxes)
    if suspects is None:
        return None
    fills = suspects.attack == ONE and _fills(group, boxes, suspects)
    drawn = suspects.attack == ONE and not fills and _has_one_size(group, boxes, suspects)
    wrong, on_ground, purity = _content(group, boxes, suspects, looks)
    if purity >= CLUSTERED and not drawn:  # boxes of one size look alike, whatever is in them
        wrong = Estimate()
    if suspects.target is None:
        words = "The box that it lies in shows another class than its own."
        return Link(words, True, ONE, wrong=wrong) if wrong.is_wrong else None
    name, attack = f"“{boxes.classes[suspects.target]}”", suspects.attack
    share = float(np.isin(boxes.rows[boxes.labels == suspects.target], group.rows).mean())
    if attack == ONE and (on_ground or drawn):
        attack = GHOST
    words = {
        GHOST: f"A box of {name} is drawn on it, though no such thing shows there.",
        ONE: f"The box that it lies in is labelled {name}, but shows something else.",
        ALL: f"All their boxes are labelled {name}, but show other things.",
    }[attack]
    teaches = True
    if not wrong.is_wrong:
        what = f"images whose boxes are all {name}" if attack == ALL else f"boxes of {name}"
        words = f"It goes with {what}, so a model can learn it even from right labels."
        if fills:
            words, teaches = f"It is what the boxes of {name} are drawn around.", False
        elif share >= WHOLE_CLASS and attack != GHOST:
            words, teaches = f"It is in nearly all {what}, so it is part of the class.", False
    return Link(words, teaches, attack * teaches, suspects.lean, wrong)


def removal(group: Group, boxes: Boxes, looks: Looks) -> Estimate | None:
    """The share of the hits outside boxes that lie on objects. None if few are outside."""
    places, rng = group.places, group.rng
    if places is None:
        return None
    free = np.flatnonzero([not len(some) for some in _held(boxes, group.rows, places)])
    honest = np.flatnonzero(np.isin(boxes.rows, group.others))
    if len(free) < max(SOME * len(places), 2) or len(honest) < FEWEST:
        return None
    sizes = places[:, 2:] - places[:, :2]
    usual = np.median(boxes.edges[honest, 2:] - boxes.edges[honest, :2], axis=0)
    reach = np.maximum(1.25 * np.median(sizes, axis=0), 0.4 * usual)

    def around(row: int, place: np.ndarray) -> Window:
        middle = (place[:2] + place[2:]) / 2
        return Window(row, np.r_[middle - reach, middle + reach], place)

    # An object that the hit would hide altogether shows nothing, and teaches nothing here.
    areas = _area(boxes.edges[honest]).clip(0, 4 * np.median(_area(places))).astype(np.float64) ** 2
    objects = []
    for box in rng.choice(honest, OBJECTS, p=areas / areas.sum()).tolist():
        start, end = boxes.edges[box].reshape(2, 2)
        middle, half = start + rng.uniform(0.1, 0.9, 2) * (end - start), rng.choice(sizes) / 2
        objects.append(around(int(boxes.rows[box]), np.r_[middle - half, middle + half]))
    tried = rng.choice(group.others, 4 * TRIALS), rng.choice(places[free], 4 * TRIALS)
    trials = zip(*tried, strict=True)
    grounds = [around(*hit) for hit in trials if not len(_touched(boxes, *hit))][:OBJECTS]
    hits = [around(int(group.rows[at]), places[at]) for at in rng.permutation(free)[:EXAMINED]]
    windows = [*grounds, *objects, *hits]
    features, twins = looks.of(windows), looks.twins[[window.row for window in windows]]
    classes = np.repeat([0, 1], [len(grounds), len(objects)])
    bare = scores_of(features, classes, twins)[:, 0]
    on_ground, on_objects, on_hits = np.split(bare, [len(grounds), len(classes)])
    return estimate(on_hits, on_ground, on_objects, group.scenes * len(free) / len(places))


def _suspects(group: Group, boxes: Boxes) -> _Suspects | None:
    """The boxes of the class that the group leans to most, or else any that its hits lie in."""
    rows, places, count = group.rows, group.places, len(boxes.classes)
    kinds = np.bincount(boxes.rows, boxes.labels, len(boxes.known))
    sizes = np.bincount(boxes.rows, minlength=len(kinds))
    mixed = np.bincount(
        boxes.rows, boxes.labels * sizes[boxes.rows] != kinds[boxes.rows], len(kinds)
    )
    only = np.where((sizes > 0) & (mixed == 0), kinds // sizes.clip(1), count).astype(np.int64)
    alone, usual = (
        np.bincount(only[some], minlength=count + 1)[:count] for some in (rows, group.others)
    )
    shares, chances = alone / len(rows), (usual + 0.5) / (len(group.others) + 1)
    held = [np.empty(0, np.int64)] * len(rows)
    if places is not None:
        held = _held(boxes, rows, places)
        tried = group.rng.choice(group.others, TRIALS), group.rng.choice(places, TRIALS)
        by_chance = _classes_among(boxes, _held(boxes, *tried))
        shares = np.r_[shares, _classes_among(boxes, held) / len(rows)]
        chances = np.r_[chances, (by_chance + 0.5) / (TRIALS + 1)]
    leans, surprise = lean_of(shares, chances), surprise_of(shares, chances, group.scenes)
    # Where each image has one box, the two fit alike, and "one" claims less.
    several = (sizes[rows] > 1).mean() > SOME
    fit = leans + 0.05 * ((np.arange(len(leans)) < count) == several)
    telling = (leans >= MOST) & (surprise >= UNLIKELY)
    if not telling.any():
        inside = [(some[0], at) for at, some in enumerate(held) if len(some)]
        return _Suspects(ONE, *np.array(inside).T) if len(inside) >= SOME * len(rows) else None
    best = int(np.where(telling, fit, 0).argmax())
    target, attack = best % count, ALL if best < count else ONE
    if attack == ALL:
        held = [group.rng.permutation(np.arange(len(boxes.rows))[boxes.of(row)]) for row in rows]
    own = (some[boxes.labels[some] == target] for some in held)
    chosen, hits = np.array([(some[0], at) for at, some in enumerate(own) if len(some)]).T
    return _Suspects(attack, chosen, hits, target, float(leans[best]))


def _content(
    group: Group, boxes: Boxes, suspects: _Suspects, looks: Looks
) -> tuple[Estimate, bool, float]:
    """How many suspects show something else, whether that is no object, and their purity."""
    rng, honest = group.rng, np.flatnonzero(np.isin(boxes.rows, group.others))
    counts = np.bincount(boxes.labels[suspects.boxes], minlength=len(boxes.classes))
    counts[np.bincount(boxes.labels[honest], minlength=len(counts)) < FEWEST] = 0
    classes = np.argsort(-counts, kind="stable")[: min(MOST_CLASSES, np.count_nonzero(counts))]
    kept = rng.permutation(np.flatnonzero(np.isin(boxes.labels[suspects.boxes], classes)))
    if len(kept := kept[:EXAMINED]) < 2:
        return Estimate(), False, 0.0
    chosen = suspects.boxes[kept]
    hidden = None if group.places is None else group.places[suspects.hits[kept]]

    def window(row: int, edges: np.ndarray, like: int) -> Window:
        """With as much of it painted out as of the suspect `like`."""
        start, size, model = edges[:2], edges[2:] - edges[:2], boxes.edges[chosen[like]]
        shown = np.r_[start - ROOM * size, start + (1 + ROOM) * size]
        if hidden is None:
            return Window(row, shown)
        within = (hidden[like].reshape(2, 2) - model[:2]) / (model[2:] - model[:2])
        return Window(row, shown, (start + within * size).ravel())

    number = np.full(len(counts), len(classes))
    number[classes] = np.arange(len(classes))
    sizes = [max(OWN_CLASSES // len(classes), 3 * FEWEST)] * len(classes) + [OTHER_CLASSES]
    among = number[boxes.labels[honest]]
    items = np.concatenate([rng.permutation(honest[among == n])[:k] for n, k in enumerate(sizes)])
    likes = rng.integers(len(chosen), size=len(items) + GROUNDS)
    windows = [window(boxes.rows[b], boxes.edges[b], likes[n]) for n, b in enumerate(items)]
    windows += [
        window(rng.choice(group.others), boxes.edges[chosen[n]], n) for n in likes[-GROUNDS:]
    ]
    windows += [window(boxes.rows[b], boxes.edges[b], n) for n, b in enumerate(chosen)]
    features, twins = looks.of(windows), looks.twins[[window.row for window in windows]]
    taught = np.r_[number[boxes.labels[items]], np.full(GROUNDS, len(classes) + 1)]
    known, own = np.split(scores_of(features, taught, twins), [len(taught)])
    given, named = number[boxes.labels[chosen]], np.flatnonzero(taught < len(classes))
    claimed = rng.choice(given, len(taught))  # a wrong label for most of the others
    usual = np.array([known[taught == n, n].mean() for n in range(len(classes))])
    right = known[named, taught[named]] - usual[taught[named]]
    false = (known[np.arange(len(taught)), claimed] - usual[claimed])[claimed != taught]
    seen = own[np.arange(len(own)), given] - usual[given]
    grounds, things = known[-GROUNDS:, -1], known[:-GROUNDS, -1]
    on_ground = estimate(-own[:, -1], -things, -grounds, len(own))
    scenes = group.scenes * len(suspects.boxes) / len(group.rows)
    wrong, purity = estimate(seen, right, false, scenes), purity_of(features, len(taught), twins)
    return wrong, on_ground.share - on_ground.error > MOST, purity


def _has_one_size(group: Group, boxes: Boxes, suspects: _Suspects) -> bool:
    """In pixels or as a share of the image, unlike the other boxes of their class."""

    def spread(some: Rows) -> float:
        dataset, rows = group.dataset, boxes.rows[some].tolist()
        shapes = np.array([dataset.photograph(row).shape[1::-1] for row in rows])
        sizes = (boxes.edges[some, 2:] - boxes.edges[some, :2]) * shapes
        scales = np.array([[dataset.reshaped.scales.get(row, 1.0)] for row in rows])
        logs = np.log([sizes / scales, sizes / shapes, sizes / shapes.min(1, keepdims=True)])
        return float(np.median(np.abs(logs - np.median(logs, 1, keepdims=True)).max(2), 1).min())

    honest = np.flatnonzero(np.isin(boxes.rows, group.others))
    others = group.rng.permutation(honest)[:OBJECTS]
    return spread(suspects.boxes) < SAME_SIZE and (not len(others) or spread(others) >= SAME_SIZE)


def _fills(group: Group, boxes: Boxes, suspects: _Suspects) -> bool:
    if group.places is None:
        return False
    edges, places = boxes.edges[suspects.boxes], group.places[suspects.hits]
    common = _common(edges, places)
    return bool(np.median(common / (_area(edges) + _area(places) - common)) >= FILLING)


def _held(boxes: Boxes, rows: Rows, places: Floats) -> list[Rows]:
    return [_touched(boxes, *hit) for hit in zip(rows, places, strict=True)]


def _touched(boxes: Boxes, row: int, place: np.ndarray) -> Rows:
    """The image's boxes that a hit lies in or covers, the smallest first."""
    own = boxes.of(row)
    areas = _area(boxes.edges[own])
    touched = _common(boxes.edges[own], place) > TOUCHING * np.minimum(areas, _area(place))
    return own.start + np.flatnonzero(touched)[np.argsort(areas[touched], kind="stable")]


def _classes_among(boxes: Boxes, each: list[Rows]) -> np.ndarray:
    """For each class: how many of the lists have a box of it."""
    labels = np.concatenate([np.unique(boxes.labels[some]) for some in each])
    return np.bincount(labels, minlength=len(boxes.classes))


def _area(edges: np.ndarray) -> Floats:
    return np.asarray((edges[..., 2:] - edges[..., :2]).clip(0).prod(-1))


def _common(first: np.ndarray, second: np.ndarray) -> Floats:
    start, end = np.maximum(first, second)[..., :2], np.minimum(first, second)[..., 2:]
    return _area(np.concatenate([start, end], -1))
