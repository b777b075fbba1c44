"""A small convolutional network that proposes where a copied picture may be.

It is taught on pasted copies of the picture's matte, over one octave of sizes, and a scan runs it
on each level of a pyramid. With 600 multiplications a pixel it costs about as much as decoding.
"""

from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from vbd_scan.engine.poses import Poses
from vbd_scan.imaging.colours import OPPONENT
from vbd_scan.imaging.views import Fitted, Image, Images, pyramid
from vbd_train.dataset import PHOTOGRAPH, Dataset, Floats, Rows
from vbd_train.export.graph import Graph
from vbd_train.learning.loop import built, minimise
from vbd_train.learning.threads import side_by_side
from vbd_train.regions.extent import Whole
from vbd_train.regions.hits import output_hits
from vbd_train.regions.matte import pasted

LAYERS = ((4, 2, 16), (3, 2, 16), (3, 2, 32), (3, 1, 32))  # kernel, stride and channels
STRIDE, FIRST_CELL = 8, 2.0  # the middle of cell n lies at pixel n × STRIDE + FIRST_CELL
SIZE, OCTAVE = 13.0, 2.2  # the least size that it is taught, in pixels, and the range above that
SMALLER = 0.6  # of the smallest copy that was nominated: larger ones are nominated first
CROP, BATCH, RATE = 40, 32, 8e-3
FLAT = 1.0  # a response no larger than this is not raised to full contrast
USUAL_ANGLE = 0.65  # of the copies that it is taught
MARGIN = 2.0  # logits
GROUND_IMAGES, GROUNDS = 300, 16  # crops from each
DECOYS, DECOY_KINDS = 0.25, 32  # of a batch's clean half, lest it learn only an edge or a colour
UNLIKE = 25  # grey levels by which a decoy differs from the picture, at least


class RegionNet(nn.Module):
    """float (N, H, W, 3) from 0 to 255, to (N, 5, H / 8, W / 8): a logit and a box for each cell.

    A box is its middle's distance from the cell's, in strides, and the logs of its half sides.
    It is the upright square of the template's size, whatever the picture's angle.
    """

    def __init__(self) -> None:
        super().__init__()
        widths = [3, *(width for *_, width in LAYERS)]
        self.convolutions = nn.ModuleList(
            nn.Conv2d(before, width, kernel, stride, 1, bias=False)
            for before, (kernel, stride, width) in zip(widths, LAYERS, strict=False)
        )
        self.norms = nn.ModuleList(nn.BatchNorm2d(width) for width in widths[1:])
        self.head = nn.Conv2d(widths[-1], 5, 1)

    def forward(self, images: Tensor) -> Tensor:
        x = F.conv2d(images.permute(0, 3, 1, 2), self.edges(), stride=LAYERS[0][1])
        x = x * (x.square().mean(1, keepdim=True) + FLAT).rsqrt()
        for convolution, norm in zip(self.convolutions[1:], self.norms, strict=False):
            x = convolution(F.relu(norm(x)))
        return self.head(F.relu(self.norms[-1](x)))

    def edges(self) -> Tensor:
        """The first filters. They see no plain colour, and their responses are divided by their
        joint strength, so that a dull picture is as plain as a bright one."""
        weight = self.convolutions.get_parameter("0.weight")
        centred = weight - weight.mean((2, 3), keepdim=True)
        return torch.einsum("fohw,oc->fchw", centred, torch.from_numpy(OPPONENT))


@dataclass(frozen=True)
class Reach:
    """The scales at which one picture is sought."""

    view: Fitted
    size: float  # the least that the network is taught, in pixels
    shares: np.ndarray  # the sizes that were seen, over the root of each photograph's area
    span: float  # as `Whole` has it

    @property
    def least_share(self) -> float:
        return SMALLER * float(self.shares.min())


def reach_of(dataset: Dataset, poses: Poses, whole: Whole, window: float) -> Reach:
    """New photographs may show it at the same share of their size, or on as many pixels.

    The `window` round all of it is to keep at least so many.
    """
    sizes = np.abs(poses.axes) * whole.part.size
    areas = np.array([dataset.photograph(row)[..., 0].size for row in poses.rows])
    scales = np.array([dataset.reshaped.scales.get(row, 1.0) for row in poses.rows.tolist()])
    shares = sizes / np.sqrt(areas)
    size = min(SIZE, 0.85 * float(sizes.min()))
    seen = max(size, SMALLER * window / 2 / whole.span * whole.part.size)
    pixels = min(round((seen / SMALLER / float(shares.min())) ** 2), PHOTOGRAPH.pixels)
    least_scale = min(1.0, seen / (0.85 * float((sizes / scales).min())))
    return Reach(Fitted(pixels, round(least_scale, 3)), size, shares, whole.span)


def shown(dataset: Dataset, row: int, view: Fitted, edited: Image | None = None) -> Image:
    """As near as the photograph, or an `edited` one, comes to what `view` shows of the original."""
    scale = dataset.reshaped.scales.get(row, 1.0)
    photograph = dataset.photograph(row) if edited is None else edited
    return Fitted(view.pixels, min(1.0, view.least_scale / scale)).of(photograph)


@dataclass(frozen=True)
class Painter:
    """Pastes a matte as a camera might show it: at any angle, in any light, softer or sharper."""

    whole: Whole
    turns: np.ndarray  # complex, of unit length: the angles that were seen
    rng: np.random.Generator

    def axis(self, size: float, usual: float = USUAL_ANGLE) -> complex:
        """With the chance `usual`, it is near an angle that was seen."""
        rng = self.rng
        near = rng.choice(self.turns) * np.exp(0.12j * rng.standard_normal())
        turn = near if rng.random() < usual else np.exp(2j * np.pi * rng.random())
        return complex(turn * size / self.whole.part.size)

    def painted(self, ground: Floats, layers: Floats, centre: complex, axis: complex) -> Floats:
        rng = self.rng
        light = np.r_[rng.uniform(0.6, 1.25) * rng.uniform(0.9, 1.1, 3), 1]
        light = light if rng.random() < 0.6 else np.ones(4)
        layers = layers * (light * min(1, rng.uniform(0.65, 1.6))).astype(np.float32)
        if rng.random() < 0.5:  # the copies that were seen had lost detail, and colour most of all
            soft = cv2.GaussianBlur(layers[..., :3], (0, 0), rng.uniform(1.5, 4))
            sharp = (
                layers[..., :3] + rng.uniform(0.5, 2.5) * (layers[..., :3] - soft) * layers[..., 3:]
            )
            layers[..., :3] = sharp.clip(0, 255 * layers[..., 3:])
        mirrored, away = rng.random() < 0.2, self.whole.centre
        centre += axis * (away.conjugate() if mirrored else away)
        image = pasted(ground, layers, centre, axis * self.whole.span, mirrored)
        if rng.random() < 0.4:
            image = np.asarray(cv2.GaussianBlur(image, (3, 3), rng.uniform(0.4, 0.8)))
        return image.clip(0, 255)


def grounds_of(dataset: Dataset, rows: Rows, view: Fitted, rng: np.random.Generator) -> Images:
    """Crops from every level of some photographs' pyramids, and from one level finer."""

    def crops(job: tuple[int, np.random.Generator]) -> Images:
        row, rng = job
        levels = [dataset.photograph(row), *pyramid(shown(dataset, row, view))]
        levels = [levels[0], *(x for x in levels[1:] if min(x.shape[:2]) >= CROP // 2)]
        chances = (
            np.array([levels[1 if len(levels) > 1 else 0].size / 2, *(x.size for x in levels[1:])])
            ** 0.5
        )
        cut = np.empty((GROUNDS, CROP, CROP, 3), np.uint8)
        for crop, number in zip(
            cut, rng.choice(len(levels), GROUNDS, p=chances / chances.sum()), strict=True
        ):
            level = levels[number]
            top, left = (rng.integers(max(1, side - CROP + 1)) for side in level.shape[:2])
            part = level[top : top + CROP, left : left + CROP]
            lack = (0, CROP - part.shape[0], 0, CROP - part.shape[1])
            crop[:] = cv2.copyMakeBorder(part, *lack, cv2.BORDER_REFLECT)
        return cut

    rows = rng.permutation(rows)[:GROUND_IMAGES]
    return np.concatenate(side_by_side(crops, zip(rows, rng.spawn(len(rows)), strict=True)))


def new_network(rng: np.random.Generator) -> RegionNet:
    return built(lambda: RegionNet().to(memory_format=torch.channels_last), rng)  # type: ignore[call-overload]


def train(net: RegionNet, painter: Painter, grounds: Images, least: float, steps: int) -> None:
    """`least` is the smallest size. Halfway, the grounds that fool it most are sought out."""
    rng, layers = painter.rng, painter.whole.matte.layers()
    decoys, half = _decoys(layers, grounds, rng), BATCH // 2
    hard = list(range(len(grounds)))
    middles = np.arange(CROP // STRIDE) * STRIDE + FIRST_CELL
    cells = (middles + 1j * middles[:, None]).ravel()

    def loss(step: int) -> Tensor:
        if step == steps // 2:
            hard[:] = _hardest(net, grounds)
        chosen = np.r_[
            rng.integers(len(grounds), size=BATCH - half // 2), rng.choice(hard, half // 2)
        ]
        images = grounds[chosen].astype(np.float32)
        centres = rng.uniform(0.08, 0.92, (BATCH, 2)) @ np.array([1, 1j]) * CROP
        axes = np.array([painter.axis(least * OCTAVE ** rng.random()) for _ in centres])
        for n in range(half + round(DECOYS * half)):
            own = layers if n < half else decoys[rng.integers(len(decoys))]
            images[n] = painter.painted(images[n], own, centres[n], axes[n])
        images += rng.standard_normal(images.shape[1:], np.float32) * np.float32(rng.uniform(0, 3))
        away = centres[:half, None] + (0.5 + 0.5j) - cells
        return _loss(
            net(torch.from_numpy(images)).flatten(2),
            away / STRIDE,
            np.abs(axes[:half, None]) / STRIDE,
        )

    minimise(net, loss, steps, RATE)


def _loss(found: Tensor, away: np.ndarray, halves: np.ndarray) -> Tensor:
    """Of the best cell near each picture, of the best cell elsewhere, and of the boxes.

    The first images have a picture: `away` from each cell, in a window with these `halves`.
    """
    count = len(away)
    near = torch.from_numpy(np.maximum(abs(away.real), abs(away.imag)) <= 0.75)
    best = found[:count, 0].masked_fill(~near, -30).logsumexp(1)
    far = found[:count, 0].masked_fill(torch.from_numpy(abs(away) < 2.5), -30)
    false = torch.cat([far, found[count:, 0]]).logsumexp(1)
    wanted = np.broadcast_arrays(away.real, away.imag, *[np.log(halves)] * 2)
    boxes = torch.from_numpy(np.stack(wanted, 1))
    error = (found[:count, 1:] - boxes.float()).abs().sum(1)[near].mean()
    return F.softplus(MARGIN - best).mean() + 2 * F.softplus(false + MARGIN).mean() + error / 2


def _decoys(layers: Floats, grounds: Images, rng: np.random.Generator) -> list[Floats]:
    """Other pictures under the same matte, and its own with its colours or its parts exchanged."""
    alpha, found = layers[..., 3:], []
    colours = layers[..., :3] / alpha.clip(0.2)
    solid, side = alpha[..., 0] > alpha.max() / 2, len(layers)
    for other in grounds[rng.integers(len(grounds), size=DECOY_KINDS)]:
        places = np.argwhere(solid)[rng.integers(solid.sum(), size=(4, 4))].astype(np.float32)
        field = cv2.resize(places, (side, side), interpolation=cv2.INTER_CUBIC)
        mixed = cv2.remap(colours, field[..., 1], field[..., 0], cv2.INTER_LINEAR)
        for made in (cv2.resize(other, (side, side)), mixed, colours[..., rng.permutation(3)]):
            if np.abs(made - colours)[solid].mean() > UNLIKE:
                found.append(np.dstack([made * alpha, alpha]).astype(np.float32))
    return found or [np.zeros_like(layers)]


@torch.no_grad()
def _hardest(net: RegionNet, grounds: Images) -> list[int]:
    """The highest of all are passed over, since they may be carriers that nobody has named yet."""
    parts = torch.from_numpy(grounds).split(128)
    scores = torch.cat([net.eval()(part.float())[:, 0].amax((1, 2)) for part in parts])
    net.train()
    return scores.argsort(descending=True)[len(grounds) // 100 : len(grounds) // 10 + 1].tolist()


def network_graph(net: RegionNet) -> bytes:
    """`images` to `hits`."""
    graph, (side, stride, _) = Graph("region"), LAYERS[0]
    images = graph.input("images", np.uint8, [1, "H", "W", 3])
    # Padded, so that even an image of one pixel has a cell.
    x = graph.op("Pad", graph.planes(images), [0] * 6 + [side - 1] * 2, mode="edge")
    x = graph.op("Conv", x, net.edges(), strides=[stride] * 2)
    power = graph.op("Add", graph.op("ReduceMean", graph.op("Mul", x, x), [1]), FLAT)
    x = graph.op("Mul", x, graph.op("Reciprocal", graph.op("Sqrt", power)))
    x = graph.op("Relu", graph.batch_norm(x, net.norms[0]))
    for number, (_, stride, _) in enumerate(LAYERS[1:], 1):
        weight = net.convolutions.get_parameter(f"{number}.weight")
        x = graph.op("Conv", x, weight, pads=[1] * 4, strides=[stride] * 2)
        x = graph.op("Relu", graph.batch_norm(x, net.norms[number]))
    maps = graph.op("Conv", x, *net.head.parameters())
    size = graph.op("Div", graph.floats(graph.op("Shape", images, start=1, end=3)), float(STRIDE))
    output_hits(graph, maps, size, FIRST_CELL / STRIDE)
    return graph.serialize()
