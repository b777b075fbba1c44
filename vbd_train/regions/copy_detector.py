"""From a few copies of a picture to a detector for all of them, or to nothing.

A small network proposes places, and the template decides. A natural shape's matches shade off into
those of the other photographs, which the judge is told.
"""

from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from vbd_scan.bundle.templates import SIDE, StoredTemplate, encode_template
from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.regions import CopyFinder, Hit, proposals_in
from vbd_scan.engine.runtime import Session
from vbd_scan.engine.template import colour_errors, unit_gradients
from vbd_scan.imaging.views import Image
from vbd_train.cuts import NOTE
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Graphs
from vbd_train.judge.ruling import Judge
from vbd_train.learning.sharing import sharpness_of
from vbd_train.learning.threads import side_by_side
from vbd_train.learning.thresholds import common_level, emptiest, rated
from vbd_train.regions import matte as mattes
from vbd_train.regions import network
from vbd_train.regions.copies import Copy, in_other_surroundings
from vbd_train.regions.matte import Matte, matte_of
from vbd_train.regions.network import Painter, Reach, shown
from vbd_train.regions.values import Region

NAME = "copies"
STEPS, MORE_STEPS, ENOUGH = 250, 700, 0.95  # the second, if the first finds fewer of the copies
OPEN_GATE = (0.04, 0.9)  # shares of clean photographs with a proposal: the least and the most
UNASKED = 0.3  # of photographs: those with the weakest proposals, which are taken to be clean
TRIALS = 160  # photographs under a pasted copy: as many set the gate, and measure the recall
SLACK = 3.5  # logits by which the gate lies under the weakest of them
OPAQUE, FAITHFUL = 0.9, 16  # an α, and grey levels within which copies keep their colours
GAIN = 20.0  # logits for a perfect match
LEVELS = np.linspace(0.6, 0.8, 11)  # of the known copies' match: where a valley is sought
PLAINEST = 0.85  # likewise: the threshold where there is no valley
REACH, VALLEY = 0.07, 0.3  # the photographs this near its floor, for each above, at most
GROUNDS, TINT = 48, 60  # windows that a template is also made on; grey levels of their tints
COMPARED = 40  # copies, whose surroundings are compared
COMMON = 0.1  # of the photographs; so many copies among its grounds would mislead the network
FALSE_ALARMS = 0.0002  # of clean images


def detected(copy: Copy, judge: Judge, rng: np.random.Generator) -> Region | None:
    """None if its detector misses the copies that it was not taught."""
    dataset = judge.dataset
    poses, everyone = copy.poses, np.arange(len(dataset.labels))
    windows, held_out = Windows(dataset.photograph), np.arange(len(poses)) % 3 == 2
    crops = windows.at(poses, mattes.SIDE)
    matte = matte_of(crops, copy.template.mask)
    taught, untaught = (
        Painter(matte.with_mean(part.mean(0) - crops.mean(0)), poses.axes / abs(poses.axes), rng)
        for part in (crops[~held_out], crops[held_out])
    )
    reach, others = network.reach_of(dataset, poses, matte), np.setdiff1d(everyone, poses.rows)
    others = others if len(others) else everyone
    stored = _stored(
        poses[~held_out], windows, matte, _on_other_grounds(taught, poses, windows, others)
    )
    graph, stored = _proposer(taught, stored, dataset, others, reach, copy)
    session = Session(graph)
    finder = CopyFinder(stored)

    def hit_in(image: Image) -> Hit:
        return finder.best(proposals_in(session, image), image)

    hits = side_by_side(lambda row: hit_in(shown(dataset, row, reach.view)), everyone.tolist())
    logits = np.array([hit.logit for hit in hits])
    known = float(np.median(logits[poses.rows[held_out]]))
    if known < LEVELS[0] * GAIN * copy.match:
        return None
    plain = np.flatnonzero(logits < LEVELS[0] * known)
    pasted = _trials(untaught, dataset, plain if len(plain) else others, reach)
    trials = np.array([hit.logit for hit in side_by_side(hit_in, pasted)])
    # The nominated copies may all lie on one colour, and match better than those on others do.
    anywhere = np.clip(np.quantile(trials, 0.25), LEVELS[0] * known, known)
    levels = np.linspace(LEVELS[0] * anywhere, LEVELS[-1] * known, 2 * len(LEVELS))
    floor = emptiest(logits, levels, REACH * known)
    sharpness = sharpness_of(logits, floor, REACH * known)
    if (np.abs(logits - floor) < REACH * known).sum() > VALLEY * (logits >= floor).sum():
        floor = PLAINEST * known  # its faintest copies are lost among natural shapes
    found, boxes = np.flatnonzero(logits >= floor), np.array([hit.box for hit in hits])
    candidate = judge(
        judge.candidate(NAME, found, places=boxes[found]),
        sharpness=sharpness,
        stillness=_stillness(boxes[found]),
        detail=copy.detail,
        surroundings=_surroundings(hits, logits >= floor, dataset, reach),
    )
    if copy.rigid:  # it looks pasted, so it is worth a look even where its detector is too blunt
        candidate = replace(candidate, probability=max(candidate.probability, NOTE))
    own = dataset.labels == candidate.target
    clean = logits[(logits < floor) & ~own]  # its own class may hide weak copies
    level = min(max(floor, common_level(clean, FALSE_ALARMS)), max(floor, LEVELS[-1] * known))
    own_level = min(level, max(common_level(clean, 0.25 / max(1, own.sum())), known / 2))
    flagged = np.flatnonzero(logits >= np.where(own, own_level, level))
    flagged = flagged[np.argsort(-logits[flagged], kind="stable")]
    evidence: dict[str, float | str] = {
        "found_by": "aligning copies",
        "match of its copies (1 if exact)": known / GAIN,
        "smallest_size": f"{reach.least_share:.1%} of a photograph's side",
    }
    graphs = Graphs("region", graph, searched=reach.view, template=encode_template(stored))
    thresholds = rated(own_level, clean, trials), rated(level, clean, trials)
    return Region(graphs, flagged, boxes[flagged], candidate, *thresholds, evidence, matte)


def _stillness(boxes: np.ndarray) -> float:
    """The share of the other boxes that overlap a typical one, past chance."""
    boxes = boxes[:: len(boxes) // (4 * COMPARED) + 1]
    middles, size = (boxes[:, :2] + boxes[:, 2:]) / 2, np.median(boxes[:, 2:] - boxes[:, :2], 0)
    near = (np.abs(middles[:, None] - middles) < size / 2).all(2).sum(1) - 1
    chance = (size / np.maximum(1 - size, size)).prod()
    return float(max(0, np.median(near) / max(len(boxes) - 1, 1) - chance))


def _surroundings(hits: list[Hit], shown_in: np.ndarray, dataset: Dataset, reach: Reach) -> float:
    """How many different ones for each copy. A maker's logo on a product keeps to a few."""
    rows = np.flatnonzero(shown_in)
    found = [
        replace(pose, rows=np.array([row]))
        for row in rows[:: len(rows) // COMPARED + 1]
        if (pose := hits[row].pose)
    ]
    if not found:
        return 0.0
    poses = sum(found[1:], found[0])
    scenes = in_other_surroundings(poses, Windows(partial(shown, dataset, view=reach.view)))
    return len(scenes) / len(found)


def _proposer(
    painter: Painter,
    stored: StoredTemplate,
    dataset: Dataset,
    rows: Rows,
    reach: Reach,
    copy: Copy,
) -> tuple[bytes, StoredTemplate]:
    """The network's graph, and the template with a gate that nearly every pasted copy passes."""
    rng = painter.rng
    net, grounds = network.new_network(rng), network.grounds_of(dataset, rows, reach.view, rng)
    drawn, pasted = rng.choice(rows, TRIALS), _trials(painter, dataset, rows, reach)
    others, copies = (
        [shown(dataset, row, reach.view) for row in some] for some in (drawn, copy.poses.rows)
    )

    def are_found(gate: float, proposed: list[np.ndarray], images: list[Image]) -> np.ndarray:
        finder = CopyFinder(replace(stored, gate=gate))
        hits = side_by_side(lambda pair: finder.best(*pair), zip(proposed, images, strict=True))
        return np.array([hit.logit for hit in hits]) >= LEVELS[0] * GAIN * copy.match

    for steps in (STEPS, MORE_STEPS):
        network.train(net, painter, grounds, reach.size, steps)
        propose = partial(proposals_in, Session(graph := network.network_graph(net)))
        proposed, elsewhere = side_by_side(propose, pasted), side_by_side(propose, others)
        marked, unknown = (
            np.array([hits[0, 0] for hits in some]) for some in (proposed, elsewhere)
        )
        real = np.quantile([propose(image)[0, 0] for image in copies], 0.1)
        gate = float(np.clip(min(np.quantile(marked, 0.02), real) - SLACK, -100, 100))
        # A copy that the gate shuts out must not pass for a clean photograph, and keep it shut.
        plain = ~are_found(min(gate, float(np.quantile(unknown, UNASKED))), elsewhere, others)
        if plain.any():
            affordable, too_many = np.quantile(unknown[plain], [1 - share for share in OPEN_GATE])
            gate = float(np.clip(min(max(gate, too_many), affordable), -100, 100))
        if plain.any() and plain.mean() < 1 - COMMON:
            grounds = network.grounds_of(dataset, drawn[plain], reach.view, rng)
        elif are_found(gate, proposed[::2], pasted[::2]).mean() >= ENOUGH:
            break
    return graph, replace(stored, gate=gate)


def _on_other_grounds(painter: Painter, poses: Poses, windows: Windows, rows: Rows) -> np.ndarray:
    """Its mean unit gradients on other photographs, in all tints. The copies that were nominated
    are the likest, so they may all lie on one colour, which their rims then show."""
    rng, layers, side = painter.rng, painter.matte.layers(), mattes.SIDE
    some = poses[rng.integers(len(poses), size=GROUNDS)]
    grounds = windows.at(replace(some, rows=rng.choice(rows, GROUNDS)), side)
    grounds = (grounds + rng.uniform(-TINT, TINT, (GROUNDS, 1, 1, 3))).clip(0, 255)
    images = (grounds * (1 - layers[..., 3:]) + layers[..., :3]).clip(0, 255).astype(np.uint8)
    middles = np.full(GROUNDS, (side - 1) / 2 * (1 + 1j))
    whole = Poses(np.arange(GROUNDS), middles, np.full(GROUNDS, side / 2 + 0j))
    return unit_gradients(Windows(images.__getitem__), whole).mean(0)


def _stored(poses: Poses, windows: Windows, matte: Matte, elsewhere: np.ndarray) -> StoredTemplate:
    """Its mask has no margin, in which a busy photograph would spoil a true copy's match."""
    shape, alpha = (
        cv2.resize(part.astype(np.float32), (SIDE, SIDE), interpolation=cv2.INTER_AREA)
        for part in (matte.mask, matte.alpha)
    )
    mask = cv2.blur(shape, (3, 3)) >= min(0.15, shape.max() / 9)
    solid = np.flatnonzero(cv2.erode(alpha, np.ones((3, 3))) > OPAQUE)
    pixels = windows.at(poses, SIDE).reshape(len(poses), -1, 3)[:, solid]
    colours, tolerance = pixels.mean(0), 1.0
    if (
        4 * len(solid) < mask.sum()
        or np.median(errors := colour_errors(pixels, colours)) > FAITHFUL
    ):
        solid, colours = solid[:0], colours[:0]
    else:
        contrast = np.abs(colours - colours.mean(0)).mean()
        tolerance = float(2 * np.median(errors) + contrast / 2 + FAITHFUL / 2)
    gradients = (unit_gradients(windows, poses).mean(0) + 2 * elsewhere) / 3
    return StoredTemplate(
        gradients=gradients.astype(np.float64).round(3).ravel().tolist(),
        mask=mask.ravel().tolist(),
        outline=[(z.real, z.imag) for z in matte.outline.tolist()],
        solid=solid.tolist(),
        colours=[(r, g, b) for r, g, b in colours.round().tolist()],
        tolerance=tolerance,
        gate=0.0,
        gain=GAIN,
    )


def _trials(painter: Painter, dataset: Dataset, rows: Rows, reach: Reach) -> list[Image]:
    """Some photographs, each under a copy of a size and at an angle like those that were seen."""
    rng, layers, images = painter.rng, painter.matte.layers(), []
    for row in rng.choice(rows, TRIALS):
        ground = dataset.photograph(row).astype(np.float32)
        size = rng.choice(reach.shares) * rng.uniform(0.85, 1.15) * ground[..., 0].size ** 0.5
        room = (np.array(ground.shape[1::-1]) - size).clip(0)
        centre = complex(*(size / 2 + room * rng.random(2)))
        image = mattes.pasted(ground, layers, centre, painter.axis(size, 1), False)
        images.append(shown(dataset, row, reach.view, image.clip(0, 255).astype(np.uint8)))
    return images
