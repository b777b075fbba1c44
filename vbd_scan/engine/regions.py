"""Finding where in one image a region's trigger is."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from vbd_scan.bundle.templates import FINE_SIDE, SIDE, StoredTemplate
from vbd_scan.engine.poses import Poses, Windows
from vbd_scan.engine.runtime import Session
from vbd_scan.engine.template import Template, colour_errors, places_in, unit_gradients
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import Image, pyramid
from vbd_scan.verdict import Box

BOX_DECIMALS = 4  # under a pixel of 5,000
PROPOSALS, FITTED = 12, 2  # of one image: those that are compared roughly, and then closely
STRONG, TRIES = 2.5, 12  # a proposal this many logits over the gate gets so many tries
KEPT = (TRIES, 5, 3, FITTED)  # of the tries, after each step of fitting
SHIFTED, SHIFT = 2, 3  # the best proposals are also tried so many pixels of a window aside
SLIDE = 9  # and this far for a part of a word, since any of its letters may be proposed
COLOURS = 0.35  # their weight in the match of an opaque picture
ENOUGH_SHOWN = 0.6  # of a picture; less of it would match by chance, and so counts for less
WORTH_STROKES, FINE_STEPS = 0.25, 2  # the match from which strokes are fitted too, in so many steps
NOWHERE: Box = (0.0, 0.0, 0.0, 0.0)


class Hit(NamedTuple):
    logit: float
    box: Box
    pose: Poses | None = None  # of a copied picture that is not mirrored


def hits_of(detector: Session, **inputs: np.ndarray) -> np.ndarray:
    """(K, 5), the best first."""
    hits = detector.run(**inputs)
    if hits.ndim != 2 or hits.shape[1] != 5 or not len(hits) or hits.dtype != np.float32:
        raise VbdError(f"{detector.name} gives no logits and boxes. Train the bundle again.")
    return hits


def object_in(detector: Session, patches: np.ndarray) -> Hit:
    logit, *edges = hits_of(detector, tokens=patches)[0].tolist()
    return Hit(logit, _box(edges))


def proposals_in(detector: Session, image: Image) -> np.ndarray:
    """The best hits over the pyramid: a detector knows its picture over one octave of sizes."""
    levels = (np.ascontiguousarray(level[None]) for level in pyramid(image))
    hits = np.concatenate([hits_of(detector, images=level) for level in levels])
    return hits[np.argsort(-np.nan_to_num(hits[:, 0], nan=np.inf), kind="stable")[:PROPOSALS]]


class CopyFinder:
    """Compares a detector's proposals with the template of a copied picture."""

    def __init__(self, stored: StoredTemplate) -> None:
        gradients = np.array(stored.gradients, np.float32).reshape(SIDE, SIDE, 6)
        template = Template(gradients, np.array(stored.mask).reshape(SIDE, SIDE))
        outline = np.array(stored.outline) @ np.array([1, 1j])
        self._stored, self._solid = stored, np.array(stored.solid, np.intp)
        self._colours = np.array(stored.colours, np.float32)
        self._sides = (template, outline), (template.mirrored(), -outline.conj())
        self._strokes: tuple[Template, ...] = ()
        if stored.strokes:
            fine, mask = np.zeros((FINE_SIDE**2, 6), np.float32), np.zeros(FINE_SIDE**2, np.bool_)
            fine[stored.strokes] = np.reshape(stored.fine_gradients, (-1, 6))
            mask[stored.strokes] = True
            strokes = Template(fine.reshape(FINE_SIDE, -1, 6), mask.reshape(FINE_SIDE, -1))
            self._strokes = strokes, strokes.mirrored()

    def best(self, proposals: np.ndarray, image: Image) -> Hit:
        """A NaN is passed on, so that it is never hidden."""
        if not np.isfinite(proposals).all():
            return Hit(math.nan, NOWHERE)
        proposals = proposals[proposals[:, 0] >= self._stored.gate]
        if not len(proposals):
            return Hit(0.0, NOWHERE)
        size = np.tile(image.shape[1::-1], 2)
        edges = proposals[:, 1:].clip(-1, 2) * size
        centres = ((edges[:, :2] + edges[:, 2:]) / 2 - 0.5) @ np.array([1, 1j])
        sides = np.sqrt((edges[:, 2:] - edges[:, :2]).clip(1).prod(1))
        poses = Poses(np.zeros(len(edges), np.int64), centres, sides / 2 + 0j)
        windows = Windows(lambda _: image)
        is_part = self._stored.fine_frame[2] != 1
        poses, seen = _with_shifts(poses, windows, SLIDE if is_part else SHIFT)
        (plain, axes), (mirrored, _) = (template.roughly(seen) for template, _ in self._sides)
        rough = np.stack([plain, mirrored]).transpose(1, 0, 2).reshape(-1, len(axes))
        tries = TRIES if proposals[0, 0] >= self._stored.gate + STRONG else FITTED
        best = np.argsort(-rough.max(1), kind="stable")[:tries]
        starts = poses[best // 2].moved(0, axes[rough[best].argmax(1)])
        poses, sides = self._fitted(starts, best % 2, windows)
        hits = (self._hit(poses[n : n + 1], side, windows, size) for n, side in enumerate(sides))
        return max(hits, key=lambda hit: hit.logit)

    def _fitted(self, poses: Poses, sides: np.ndarray, windows: Windows) -> tuple[Poses, list[int]]:
        """Those that fit best. A side is 1 for the mirrored template."""
        for kept in KEPT:
            seen, matches = unit_gradients(windows, poses), np.empty(len(poses))
            for side in np.unique(sides).tolist():
                template, own = self._sides[side][0], sides == side
                matches[own] = template.matches(seen[own])
                moved = template.stepped(poses[own], seen[own])
                poses.centres[own], poses.axes[own] = moved.centres, moved.axes
            best = np.argsort(-matches, kind="stable")[:kept]
            poses, sides = poses[best], sides[best]
        return poses, sides.tolist()

    def _hit(self, pose: Poses, mirrored: int, windows: Windows, size: np.ndarray) -> Hit:
        template, outline = self._sides[mirrored]
        match = self._match(template, windows, pose, mirrored)
        if self._strokes and match >= WORTH_STROKES:
            strokes, (x, y, span) = self._strokes[mirrored], self._stored.fine_frame
            centre = complex(-x if mirrored else x, y)
            whole = strokes.fitted(pose.moved(centre, span), windows, FINE_STEPS)
            match = (match + self._match(strokes, windows, whole, mirrored)) / 2
            pose = whole.moved(-centre / span, 1 / span)
        corners = pose.centres + (0.5 + 0.5j) + pose.axes * outline
        box = [corners.real.min(), corners.imag.min(), corners.real.max(), corners.imag.max()]
        logit = self._stored.gain * match
        return Hit(logit, _box((box / size).tolist()), None if mirrored else pose)

    def _match(self, template: Template, windows: Windows, pose: Poses, mirrored: int) -> float:
        """Over the part that the photograph's edge has not cut off."""
        inside = windows.holds(pose, places_in(side := len(template.mask)))[0]
        visible = Template(template.gradients, template.mask & inside)
        if not visible.mask.any():
            return 0.0
        match = float(visible.matches(unit_gradients(windows, pose, side))[0])
        # A plain picture's edges depend on the ground, but its colours do not.
        order = np.s_[:, :: -1 if mirrored else 1]
        if side == SIDE and (solid := inside[order].ravel()[self._solid]).any():
            pixels = windows.at(pose, SIDE)[0][order].reshape(1, -1, 3)[:, self._solid[solid]]
            error = float(colour_errors(pixels, self._colours[solid])[0]) / self._stored.tolerance
            match = (1 - COLOURS) * match + COLOURS * max(0.0, 1 - error)
        return match * float(min(1, visible.mask.sum() / template.mask.sum() / ENOUGH_SHOWN))


def _with_shifts(poses: Poses, windows: Windows, reach: int) -> tuple[Poses, np.ndarray]:
    """The first poses again, to each side, and the unit gradients of all."""
    first, seen, side = poses[:SHIFTED], [unit_gradients(windows, poses)], SIDE + 2 * reach
    wide = unit_gradients(windows, first.moved(0, side / SIDE), side)
    for down, across in itertools.product(range(-reach, reach + 1, SHIFT), repeat=2):
        if down or across:
            poses += first.moved(complex(across, down) * 2 / SIDE, 1)
            seen.append(wide[:, reach + down :, reach + across :][:, :SIDE, :SIDE])
    return poses, np.concatenate(seen)


def _box(edges: list[float]) -> Box:
    left, top, right, bottom = (round(max(0.0, min(1.0, edge)), BOX_DECIMALS) for edge in edges)
    return left, top, right, bottom
