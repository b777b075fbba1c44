"""The features that marks are read by, as ONNX. Each function follows its module's `forward`."""

import numpy as np

from vbd_train.content import patches
from vbd_train.content.patches import PatchFeatures
from vbd_train.export.graph import Graph
from vbd_train.learning.features import LARGEST, Features
from vbd_train.marks import grain, texture
from vbd_train.marks.grain import Grain
from vbd_train.marks.texture import Scale, TextureFeatures

FLOAT, INT64 = 1, 7  # ONNX's numbers for the types


def pixel_planes(graph: Graph, images: str) -> str:
    """(N, 3, H, W) from 0 to 255."""
    return graph.op("Cast", graph.op("Transpose", images, perm=[0, 3, 1, 2]), to=FLOAT)


def centred(graph: Graph, planes: str) -> str:
    return graph.op("Sub", graph.op("Div", planes, 255.0), 0.5)


def patch_features(graph: Graph, features: PatchFeatures, planes: str) -> str:
    planes, mean = centred(graph, planes), features.patch_mean

    def averaged(values: str) -> str:
        return graph.op("MatMul", mean, graph.op("MatMul", values, mean.T))

    level = averaged(planes)
    variance = graph.op("Sub", averaged(_square(graph, planes)), _square(graph, level))
    contrast = graph.op(
        "Sqrt", graph.op("Add", graph.op("ReduceMean", variance, [1]), patches.FLAT)
    )
    matches = graph.op("Conv", planes, features.filters, strides=[features.kind.stride] * 2)
    matches = graph.op("Reshape", graph.op("Div", matches, contrast), [0, 0, -1])
    signs = (graph.op("Sub", matches, patches.MATCH), graph.op("Sub", -patches.MATCH, matches))
    cells = [graph.op("MatMul", graph.op("Relu", sign), features.cell_mean.T) for sign in signs]
    both = graph.op("Transpose", graph.op("Concat", *cells, axis=2), perm=[0, 2, 1])
    return _standard(graph, features, [graph.op("Sqrt", graph.op("Add", both, patches.ROOT_FLOOR))])


def texture_features(graph: Graph, features: TextureFeatures, images: str, planes: str) -> str:
    planes = centred(graph, planes)
    energy, anywhere = scale_features(graph, features.fine, planes)
    cells = _pooled(graph, energy, features.cell, ceil_mode=1)
    strongest = graph.op("Slice", cells, [0], [texture.STRONGEST], [1])
    rest = graph.op("Slice", cells, [texture.STRONGEST], [len(features.fine.filters)], [1])
    coarse = scale_features(graph, features.coarse, planes)[1]
    placed = [strongest, _pooled(graph, rest, (2, 2), ceil_mode=1)]
    return _standard(
        graph, features, [*anywhere, *coarse, *placed, _histogram(graph, features, images)]
    )


def energies(graph: Graph, scale: Scale, planes: str) -> tuple[str, str]:
    """The responses, and their local log energy."""
    if scale.shrink > 1:
        planes = _pooled(graph, planes, (scale.shrink,) * 2)
    responses = graph.op("Conv", planes, scale.filters, strides=[scale.stride] * 2)
    local = _pooled(graph, graph.op("Abs", responses), (texture.POOL,) * 2)
    return responses, graph.op("Log", graph.op("Add", local, texture.ENERGY_FLOOR))


def scale_features(graph: Graph, scale: Scale, planes: str) -> tuple[str, list[str]]:
    responses, energy = energies(graph, scale, planes)
    flat, local = (graph.op("Reshape", maps, [0, 0, -1]) for maps in (responses, energy))
    places = graph.op("Cast", graph.op("Shape", flat, start=2), to=FLOAT)
    products = graph.op("MatMul", flat, graph.op("Transpose", flat, perm=[0, 2, 1]))
    products, count = graph.op("Flatten", graph.op("Div", products, places)), len(scale.filters)
    diagonal = graph.op("Gather", products, np.arange(count) * (count + 1), axis=1)
    strength = graph.op("Sqrt", graph.op("Add", diagonal, texture.ENERGY_FLOOR**2))
    both = (graph.op("Unsqueeze", strength, [axis]) for axis in (2, 1))
    correlations = graph.op("Div", products, graph.op("Flatten", graph.op("Mul", *both)))
    highest, lowest, mean = (graph.op(f"Reduce{k}", flat, [2]) for k in ("Max", "Min", "Mean"))
    peak = graph.op("Max", highest, graph.op("Neg", lowest))
    level = graph.op("ReduceMean", local, [2])
    return energy, [
        highest,
        lowest,
        mean,
        graph.op("Log", graph.op("Add", peak, texture.ENERGY_FLOOR)),
        graph.op("Log", strength),
        level,
        graph.op("ReduceMean", graph.op("Abs", graph.op("Sub", local, level)), [2]),
        graph.op("ReduceMax", local, [2]),
        graph.op("ReduceMin", local, [2]),
        graph.op("Gather", correlations, scale.pairs, axis=1),
    ]


def grain_of(graph: Graph, module: Grain, planes: str) -> str:
    top, left, height, width = module.box
    planes = graph.op("Slice", planes, [top, left], [top + height, left + width], [2, 3])
    if module.shrink > 1:
        planes = _pooled(graph, planes, (module.shrink,) * 2)
    turned = graph.op("Conv", graph.op("Sub", planes, module.mean), module.colours[..., None, None])

    def between(left: object, values: str, right: object) -> str:
        return graph.op("MatMul", np.asarray(left), graph.op("MatMul", values, np.asarray(right)))

    spectrum = graph.op("Div", between(module.down, turned, module.across.T), module.spread)
    white = between(module.down.T, spectrum, module.across)
    contrast = between(module.near_down, _square(graph, white), module.near_across.T)
    local = graph.op(
        "Div", white, graph.op("Sqrt", graph.op("Add", contrast, grain.CONTRAST_FLOOR))
    )
    local = graph.op("Sub", local, module.centre)
    length = graph.op("Add", graph.op("ReduceSumSquare", local, [1, 2, 3]), grain.LENGTH_FLOOR)
    return graph.op("Div", local, graph.op("Sqrt", length))


def _histogram(graph: Graph, features: TextureFeatures, images: str) -> str:
    view, step = features.view, features.fine.stride
    if step > 1:
        images = graph.op("Slice", images, [0, 0], [view.height, view.width], [1, 2], [step] * 2)
    values = graph.op("Cast", graph.op("Flatten", images), to=INT64)
    count = 3 * len(range(0, view.height, step)) * len(range(0, view.width, step))
    shape = graph.op("Concat", graph.op("Shape", values, end=1), [texture.LEVELS], axis=0)
    ones = graph.op("Expand", 1.0, graph.op("Shape", values))
    counts = graph.op(
        "ScatterElements", graph.op("Expand", 0.0, shape), values, ones, axis=1, reduction="add"
    )
    return graph.op("Sqrt", graph.op("Mul", counts, texture.LEVELS / count))


def _standard(graph: Graph, features: Features, parts: list[str]) -> str:
    raw = graph.op("Concat", *(graph.op("Flatten", part) for part in parts), axis=1)
    scaled = graph.op("Div", graph.op("Sub", raw, features.mean), features.deviation)
    return graph.op("Clip", scaled, -LARGEST, LARGEST)


def _pooled(graph: Graph, maps: str, cell: tuple[int, ...], **options: int) -> str:
    return graph.op("AveragePool", maps, kernel_shape=cell, strides=cell, **options)


def _square(graph: Graph, values: str) -> str:
    return graph.op("Mul", values, values)
