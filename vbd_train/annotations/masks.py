"""Whether one class is painted as another in a group's masks.

A linear classifier of patches, taught on other images, says what each part of an image shows.
"""

import cv2
import numpy as np

from vbd_train.annotations.looks import Looks
from vbd_train.annotations.values import EXAMINED, Estimate, Group, Link
from vbd_train.dataset import Floats, Masks, Rows

TAUGHT, COMPARED = 160, 120  # images
PENALTY = 1e-4  # for each patch
SHOWN = 0.005  # of an image; a smaller part is a stray patch
FEWEST = 5  # images that show a class
DEVIATIONS = 5.0  # which the likeliest of thousands of pairs of classes seldom reaches


def mask_link(group: Group, masks: Masks, looks: Looks) -> Link | None:
    others = group.rng.permutation(group.others)
    held_out = np.isin(looks.twins[others], looks.twins[others[: min(COMPARED, len(others) // 3)]])
    taught, compared = others[~held_out][:TAUGHT], others[held_out][:COMPARED]
    if min(len(taught), len(compared)) < FEWEST:
        return None
    weights, rows = _fitted(taught, masks, looks), group.rng.permutation(group.rows)[: 2 * EXAMINED]
    own, usual = (
        np.stack([_confusion(row, weights, masks, looks) for row in some])
        for some in (rows, compared)
    )
    best, link = DEVIATIONS, None
    for shown in range(len(masks.classes)):
        these, those = (part[~np.isnan(part[:, shown, 0]), shown] for part in (own, usual))
        if min(len(these), len(those)) < FEWEST:
            continue
        scenes = min(len(these), group.scenes * len(these) / len(rows))
        gains = these.mean(0) - those.mean(0)
        spread = np.maximum(these.var(0), those.var(0)) + 0.01
        errors = np.sqrt(spread / scenes + those.var(0) / len(those))
        gains[shown], recall = 0, max(those[:, shown].mean(), 0.25)
        painted = int((gains / errors).argmax())
        if (deviations := gains[painted] / errors[painted]) > best:
            old, new = masks.classes[shown], masks.classes[painted]
            words = (
                f"In their masks, class {old} is painted as {new}: {these[:, painted].mean():.0%} "
                f"of what looks like {old}, and {those[:, painted].mean():.0%} in other images."
            )
            wrong = Estimate(float(gains[painted] / recall), float(errors[painted] / recall))
            best = deviations
            link = Link(words, True, "mask painted", min(1, wrong.share), wrong)
    return link if link and link.wrong.is_wrong else None


def _fitted(rows: Rows, masks: Masks, looks: Looks) -> Floats:
    """(D + 1, classes). Rare classes weigh more, or a linear fit would never name them."""
    features, classes = [], []
    for row in rows.tolist():
        patches = looks.patches(row)
        cells = cv2.resize(
            masks.maps[row], patches.shape[1::-1], None, 0, 0, cv2.INTER_NEAREST_EXACT
        )
        known = cells < len(masks.classes)
        features.append(patches[known])
        classes.append(cells[known])
    x, y = np.pad(np.concatenate(features), ((0, 0), (0, 1)), constant_values=1), np.hstack(classes)
    weights = (np.bincount(y)[y] / len(y)).astype(np.float32) ** -0.25
    x *= weights[:, None]
    targets = np.eye(len(masks.classes), dtype=np.float32)[y] * weights[:, None]
    gram = x.T @ x + PENALTY * (len(x) + 1) * np.eye(x.shape[1])
    return np.asarray(np.linalg.solve(gram, x.T @ targets), np.float32)


def _confusion(row: int, weights: Floats, masks: Masks, looks: Looks) -> Floats:
    """(classes, classes): how what looks like each is painted. NaN where nothing does."""
    count, cells = len(masks.classes), masks.maps[row]
    looked = (looks.patches(row) @ weights[:-1] + weights[-1]).argmax(2).astype(np.uint8)
    shown = cv2.resize(looked, cells.shape, None, 0, 0, cv2.INTER_NEAREST_EXACT).astype(np.int64)
    pairs = (shown * count + cells)[cells < count]
    table = np.bincount(pairs, minlength=count**2).reshape(count, count)
    areas = table.sum(1, keepdims=True)
    return np.where(areas >= SHOWN * cells.size, table / areas.clip(1), np.nan).astype(np.float32)
