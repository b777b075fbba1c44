"""From a few copies of a picture to a detector for all of them, or to nothing.

A small network proposes places, and the template decides. A natural shape's matches shade off into
those of the other photographs, which the judge is told.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from vbd_scan.bundle.templates import StoredTemplate, encode_template
from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.regions import CopyFinder, Hit, proposals_in
from vbd_scan.engine.runtime import Session
from vbd_scan.imaging.views import Image
from vbd_scan.progress import Progress
from vbd_train.cuts import NOTE, TRIGGER
from vbd_train.dataset import Dataset, Rows
from vbd_train.findings import Graphs
from vbd_train.judge.ruling import Candidate, Judge, Ruling
from vbd_train.judge.signs import AMPLE
from vbd_train.learning.sharing import sharpness_of
from vbd_train.learning.threads import side_by_side
from vbd_train.learning.thresholds import class_level, common_level, emptiest, rated
from vbd_train.regions import matte as mattes
from vbd_train.regions import network
from vbd_train.regions.copies import Copy, in_other_surroundings
from vbd_train.regions.copy_template import GAIN, template_of
from vbd_train.regions.extent import whole_of
from vbd_train.regions.grounds import own_company, own_ground
from vbd_train.regions.network import Painter, Reach, shown
from vbd_train.regions.values import Region
from vbd_train.scenes import one_of_each

NAME = "copies"
# The second is for a picture that comes at any angle, or if the first finds fewer of the copies.
STEPS, MORE_STEPS, ENOUGH = 250, 700, 0.95
OPEN_GATE = (0.04, 0.9)  # shares of clean photographs with a proposal: the least and the most
UNASKED = 0.3  # of photographs: those with the weakest proposals, which are taken to be clean
TRIALS = 160  # photographs under a pasted copy: as many set the gate, and measure the recall
SLACK = 7.0  # logits under the weakest of them, as sharper copies on other grounds can score
LEVELS = np.linspace(0.6, 0.8, 11)  # of the known copies' match: where a valley is sought
PLAINEST = 0.85  # likewise: the threshold where there is no valley
REACH, VALLEY = 0.07, 0.3  # the photographs this near its floor, for each above, at most
FINE_WINDOW = 56  # pixels at which a scan sees a window that has strokes
COMPARED = 40  # copies, whose surroundings are compared
COMMON = 0.1  # of the photographs; so many copies among its grounds would mislead the network
FALSE_ALARMS = 0.0002  # of clean images
SHARP, MORE_COPIES = 0.95, 1.4  # a second round is for a blunter detector, with this many more
MOST_COPIES = 60
SCREENED = 800  # photographs; the rest are read only if these show something

Hits = dict[int, Hit]  # by row


def detected(
    copy: Copy, judge: Judge, rng: np.random.Generator, progress: Progress
) -> Region | None:
    """None if its detector misses the copies that it was not taught.

    The nominated copies are few, and the plainest. Where the detector is blunt, it is made again
    from the copies that it found. If that one is blunter still, the first stands.
    """
    region, found = _round(copy, judge, rng, progress)
    if region is None or found is None or _is_settled(region.candidate):
        return region
    blunt = min(region.candidate.signs.sharpness, region.any_class.expected_recall) < SHARP
    if blunt and len(found) >= MORE_COPIES * len(copy.poses):
        again = _round(replace(copy, poses=found), judge, rng, progress)[0] or region
        faded = again.candidate.probability <= TRIGGER < region.candidate.probability
        return region if faded else again
    return region


def _is_settled(candidate: Candidate) -> bool:
    """More copies would not show a link to labels that so many do not."""
    is_harmless = candidate.ruling is Ruling.HARMLESS and candidate.signs.scenes >= AMPLE
    return is_harmless or candidate.ruling is Ruling.NOTHING


def _round(
    copy: Copy, judge: Judge, rng: np.random.Generator, progress: Progress
) -> tuple[Region | None, Poses | None]:
    """With the poses of some copies that it found, in different scenes."""
    dataset = judge.dataset
    progress("Training a detector for a copied picture", 0, 0)
    poses, everyone = copy.poses, np.arange(len(dataset.labels))
    windows, held_out = Windows(dataset.photograph), np.arange(len(poses)) % 3 == 2
    whole = whole_of(poses, windows, copy.template.mask)
    crops = windows.at(whole.poses(poses), len(whole.matte.mean))
    taught, untaught = (
        Painter(whole.with_mean(some.mean(0) - crops.mean(0)), poses.axes / abs(poses.axes), rng)
        for some in (crops[~held_out], crops[held_out])
    )
    others = np.setdiff1d(everyone, poses.rows)
    others = others if len(others) else everyone
    stored = template_of(replace(copy, poses=poses[~held_out]), windows, taught.whole, others, rng)
    reach = network.reach_of(dataset, poses, whole, FINE_WINDOW if stored.strokes else 0)
    graph, stored = _proposer(taught, stored, dataset, others, reach, copy)
    session = Session(graph)
    finder = CopyFinder(stored)

    def hit_in(image: Image) -> Hit:
        return finder.best(proposals_in(session, image), image)

    def hits_in(rows: Rows) -> Hits:
        found = side_by_side(
            lambda row: hit_in(shown(dataset, row, reach.view)), rows, progress, "Seeking copies"
        )
        return dict(zip(rows.tolist(), found, strict=True))

    first = everyone if len(everyone) <= 1.5 * SCREENED else rng.permutation(everyone)[:SCREENED]
    hits = hits_in(first := np.union1d(first, poses.rows))
    known = float(np.median([hits[row].logit for row in poses.rows[held_out]]))
    if known < LEVELS[0] * GAIN * copy.match:
        return None, None
    plain = first[[hits[row].logit < LEVELS[0] * known for row in first.tolist()]]
    pasted = _trials(untaught, dataset, plain if len(plain) else others, reach)
    trials = np.array([hit.logit for hit in side_by_side(hit_in, pasted)])
    # The nominated copies may all lie on one colour, and match better than those on others do.
    anywhere = np.clip(np.quantile(trials, 0.25), LEVELS[0] * known, known)
    levels = np.linspace(LEVELS[0] * anywhere, LEVELS[-1] * known, 2 * len(LEVELS))
    candidate, floor = _judged(copy, judge, hits, levels, known, reach)
    while len(rest := np.setdiff1d(_worth_reading(candidate, dataset), list(hits))):
        hits |= hits_in(rest)
        candidate, floor = _judged(copy, judge, hits, levels, known, reach)
    read = np.array(sorted(hits))
    logits = np.array([hits[row].logit for row in read.tolist()])
    own = dataset.labels[read] == candidate.target
    clean = logits[(logits < floor) & ~own]  # its own class may hide weak copies
    level = min(max(floor, common_level(clean, FALSE_ALARMS)), max(floor, LEVELS[-1] * known))
    own_level = class_level(level, clean, own.sum(), known / 2)
    flagged = np.flatnonzero(logits >= np.where(own, own_level, level))
    carriers = read[flagged[np.argsort(-logits[flagged], kind="stable")]]
    evidence: dict[str, float | str] = {
        "found_by": "aligning copies",
        "match of its copies (1 if exact)": known / GAIN,
        "smallest_size": f"{reach.least_share:.1%} of a photograph's side",
    }
    graphs = Graphs("region", graph, searched=reach.view, template=encode_template(stored))
    thresholds = rated(own_level, clean, trials), rated(level, clean, trials)
    boxes = np.array([hits[row].box for row in carriers.tolist()]).reshape(-1, 4)
    region = Region(graphs, carriers, boxes, candidate, *thresholds, evidence, whole.matte)
    some = rng.permutation(one_of_each(dataset.scenes, candidate.rows))[:MOST_COPIES]
    return region, _poses_of(hits, some, dataset, reach)


def _worth_reading(candidate: Candidate, dataset: Dataset) -> Rows:
    """Copies in other classes could only speak against one that is in doubt in its own."""
    everyone = np.arange(len(dataset.labels))
    if candidate.has_wrong_labels:
        return everyone
    if candidate.ruling is Ruling.NOTHING:
        return everyone[:0]
    in_doubt = candidate.ruling is Ruling.DOUBTFUL and candidate.target is not None
    return everyone[dataset.labels == candidate.target] if in_doubt else everyone


def _judged(
    copy: Copy, judge: Judge, hits: Hits, levels: np.ndarray, known: float, reach: Reach
) -> tuple[Candidate, float]:
    """With the logit from which a hit counts: the emptiest of the `levels`."""
    rows = np.array(sorted(hits))
    logits = np.array([hits[row].logit for row in rows])
    floor = emptiest(logits, levels, REACH * known)
    sharpness = sharpness_of(logits, floor, REACH * known)
    if (np.abs(logits - floor) < REACH * known).sum() > VALLEY * (logits >= floor).sum():
        floor = PLAINEST * known  # its faintest copies are lost among natural shapes
    found = rows[logits >= floor]
    boxes = np.array([hits[row].box for row in found])
    some = _poses_of(hits, found[:: len(found) // COMPARED + 1], judge.dataset, reach)
    candidate = judge.candidate(NAME, found, places=boxes)
    peers = int((judge.dataset.labels == candidate.target).sum())
    surroundings = _surroundings(some, judge.dataset) if some else 0.0
    tied = 0.0
    if some and not (copy.rigid or candidate.has_wrong_labels) and candidate.link.teaches:
        company = own_company(found, boxes, judge.linker.looks)
        tied = own_ground(some, judge.dataset) + company + 1 - surroundings
    candidate = judge(
        candidate,
        of_class=len(candidate.hits) / peers if peers else 0.0,
        sharpness=sharpness,
        stillness=_stillness(boxes, reach.span),
        detail=copy.detail,
        surroundings=surroundings,
        tied=tied,
    )
    # What looks pasted is worth a look, even where its detector is too blunt.
    return candidate.at_least(NOTE) if copy.rigid else candidate, floor


def _stillness(boxes: np.ndarray, span: float) -> float:
    """The share of the other boxes that overlap a typical one, past chance. A word's are cut to
    the length of its part, since long boxes overlap wherever they are put."""
    boxes = boxes[:: len(boxes) // (4 * COMPARED) + 1]
    middles, size = (boxes[:, :2] + boxes[:, 2:]) / 2, np.median(boxes[:, 2:] - boxes[:, :2], 0)
    size = np.minimum(size, size.max() / span)
    near = (np.abs(middles[:, None] - middles) < size / 2).all(2).sum(1) - 1
    chance = (size / np.maximum(1 - size, size)).prod()
    return float(max(0, np.median(near) / max(len(boxes) - 1, 1) - chance))


def _surroundings(poses: Poses, dataset: Dataset) -> float:
    """How many different ones for each copy. A maker's logo on a product keeps to a few."""
    return len(in_other_surroundings(poses, Windows(dataset.photograph))) / len(poses)


def _poses_of(hits: Hits, rows: Rows, dataset: Dataset, reach: Reach) -> Poses | None:
    """In the photographs' own pixels. A mirrored copy has none."""
    found, half = list[Poses](), 0.5 + 0.5j
    for row in rows:
        if pose := hits[row].pose:
            scale = len(dataset.photograph(row)) / len(shown(dataset, row, reach.view))
            centres = (pose.centres + half) * scale - half
            found.append(Poses(np.array([row]), centres, pose.axes * scale))
    return sum(found[1:], found[0]) if found else None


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
        elif copy.rigid and are_found(gate, proposed[::2], pasted[::2]).mean() >= ENOUGH:
            break
    return graph, replace(stored, gate=gate)


def _trials(painter: Painter, dataset: Dataset, rows: Rows, reach: Reach) -> list[Image]:
    """Some photographs, each under a copy of a size and at an angle like those that were seen."""
    rng, whole, images = painter.rng, painter.whole, []
    layers, larger = whole.matte.layers(), whole.span * whole.matte.size / whole.part.size
    for row in rng.choice(rows, TRIALS):
        ground = dataset.photograph(row).astype(np.float32)
        size = rng.choice(reach.shares) * rng.uniform(0.85, 1.15) * ground[..., 0].size ** 0.5
        room = (np.array(ground.shape[1::-1]) - larger * size).clip(0)
        centre = complex(*(larger * size / 2 + room * rng.random(2)))
        axis = painter.axis(size, 1) * whole.span
        image = mattes.pasted(ground, layers, centre, axis, False)
        images.append(shown(dataset, row, reach.view, image.clip(0, 255).astype(np.uint8)))
    return images
