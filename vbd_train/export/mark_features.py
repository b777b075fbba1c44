"""The features that marks are read by, as ONNX. Each function follows its module's `forward`."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from onnx import TensorProto
from torch import Tensor

from vbd_train.content import patches
from vbd_train.content.patches import PatchFeatures
from vbd_train.export.graph import Graph
from vbd_train.learning.features import LARGEST, Features
from vbd_train.marks.features import residual, texture
from vbd_train.marks.features.residual import Residual
from vbd_train.marks.features.texture import Part, Scale, TextureFeatures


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


def texture_score(
    graph: Graph, features: TextureFeatures, weights: Tensor, images: str, planes: str
) -> list[str]:
    """Terms (N,) whose sum is `features(images) @ weights`. A part with no weight is left out."""
    planes = centred(graph, planes)
    fine, coarse = (ScaleGraph(graph, scale, planes) for scale in (features.fine, features.coarse))
    slopes = cache(lambda: _slopes(graph, features, planes))

    def shading() -> list[str]:
        gentle = graph.op("Clip", slopes(), -1.0, 1.0)
        return [_pooled(graph, gentle, features.shading_cell, ceil_mode=1)]

    def energy() -> list[str]:
        cells = _pooled(graph, fine.energy, features.cell, ceil_mode=1)
        strongest = graph.op("Slice", cells, [0], [texture.STRONGEST], [1])
        rest = graph.op("Slice", cells, [texture.STRONGEST], [len(features.fine.filters)], [1])
        return [*fine.anywhere(), strongest, _pooled(graph, rest, (2, 2), ceil_mode=1)]

    written: dict[Part, Callable[[], list[str]]] = {
        Part.CORRELATIONS: lambda: [fine.correlations()],
        Part.ENERGY: energy,
        Part.HISTOGRAM: lambda: [_histogram(graph, features, images)],
        Part.COARSE: lambda: [coarse.correlations(), *coarse.sizes(), *coarse.anywhere()],
        Part.SIZES: fine.sizes,
        Part.SEAMS: lambda: _seams(graph, slopes()),
        Part.SHADING: shading,
        Part.SPECTRUM: lambda: _spectrum(graph, features, planes),
    }
    return [
        summed(graph, _standard(graph, features, written[part](), columns), weights[columns])
        for part, columns in features.columns.items()
        if weights[columns].any()
    ]


def summed(graph: Graph, rows: str, weights: Tensor) -> str:
    """Not a matrix product, whose rounding would depend on the size of the batch."""
    return graph.op("ReduceSum", graph.op("Mul", rows, weights), [1], keepdims=0)


class ScaleGraph:
    """A `Scale`'s values. Each is written when it is first asked for."""

    def __init__(self, graph: Graph, scale: Scale, planes: str) -> None:
        self._graph, self._op, self._scale, self._planes = graph, graph.op, scale, planes

    @cached_property
    def energy(self) -> str:
        # The same as Abs, but onnxruntime folds it into the convolution.
        sizes = self._op("LeakyRelu", self._responses, alpha=-1.0)
        local = _pooled(self._graph, sizes, (texture.POOL,) * 2)
        return self._op("Log", self._op("Add", local, texture.ENERGY_FLOOR))

    def anywhere(self) -> list[str]:
        op, local = self._op, self._op("Reshape", self.energy, [0, 0, -1])
        level = op("ReduceMean", local, [2])
        spread = op("ReduceMean", op("Abs", op("Sub", local, level)), [2])
        return [level, spread, op("ReduceMax", local, [2]), op("ReduceMin", local, [2])]

    def sizes(self) -> list[str]:
        op = self._op
        highest, lowest, mean = (op(f"Reduce{k}", self._flat, [2]) for k in ("Max", "Min", "Mean"))
        peak = op("Add", op("Max", highest, op("Neg", lowest)), texture.ENERGY_FLOOR)
        return [highest, lowest, mean, op("Log", peak), op("Log", self._strength)]

    def correlations(self) -> str:
        op, strength = self._op, self._strength
        products = op("MatMul", self._flat, op("Transpose", self._flat, perm=[0, 2, 1]))
        both = op("MatMul", op("Mul", strength, self._places), op("Reshape", strength, [0, 1, -1]))
        return op("Gather", op("Flatten", op("Div", products, both)), self._scale.pairs, axis=1)

    @cached_property
    def _responses(self) -> str:
        scale, planes = self._scale, self._planes
        if scale.shrink > 1:
            planes = _pooled(self._graph, planes, (scale.shrink,) * 2)
        return self._op("Conv", planes, scale.filters, strides=[scale.stride] * 2)

    @cached_property
    def _flat(self) -> str:
        return self._op("Reshape", self._responses, [0, 0, -1])

    @cached_property
    def _places(self) -> str:
        return self._graph.floats(self._op("Shape", self._flat, start=2))

    @cached_property
    def _strength(self) -> str:
        power = self._op("Div", self._op("ReduceSumSquare", self._flat, [2]), self._places)
        return self._op("Sqrt", self._op("Add", power, texture.ENERGY_FLOOR**2))


def residual_of(graph: Graph, module: Residual, planes: str) -> str:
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
        "Div", white, graph.op("Sqrt", graph.op("Add", contrast, residual.CONTRAST_FLOOR))
    )
    local = graph.op("Sub", local, module.centre)
    length = graph.op("Add", graph.op("ReduceSumSquare", local, [1, 2, 3]), residual.LENGTH_FLOOR)
    return graph.op("Div", local, graph.op("Sqrt", length))


def _histogram(graph: Graph, features: TextureFeatures, images: str) -> str:
    view, step = features.view, features.fine.stride
    if step > 1:
        images = graph.op("Slice", images, [0, 0], [view.height, view.width], [1, 2], [step] * 2)
    values = graph.op("Cast", graph.op("Flatten", images), to=TensorProto.INT64)
    count = 3 * len(range(0, view.height, step)) * len(range(0, view.width, step))
    shape = graph.op("Concat", graph.op("Shape", values, end=1), [texture.LEVELS], axis=0)
    ones = graph.op("Expand", 1.0, graph.op("Shape", values))
    counts = graph.op(
        "ScatterElements", graph.op("Expand", 0.0, shape), values, ones, axis=1, reduction="add"
    )
    return graph.op("Sqrt", graph.op("Mul", counts, texture.LEVELS / count))


def _slopes(graph: Graph, features: TextureFeatures, planes: str) -> str:
    grey = graph.op("ReduceMean", planes, [1])
    if features.shading_shrink > 1:
        grey = _pooled(graph, grey, (features.shading_shrink,) * 2)
    brightness = graph.op("Log", graph.op("Add", grey, 0.5 + texture.DARKEST))
    return graph.op("Conv", brightness, features.slopes)


def _spectrum(graph: Graph, features: TextureFeatures, planes: str) -> list[str]:
    grey, sizes = graph.op("Conv", planes, np.reshape(texture.LUMA, (1, 3, 1, 1))), []
    for start in (0, texture.BLOCK // 2):
        part = graph.op("Slice", grey, [start] * 2, [texture.SPECTRUM_SIDE] * 2, [2, 3])
        blocks = graph.op(
            "Abs", graph.op("Conv", part, features.cosines, strides=[texture.BLOCK] * 2)
        )
        sizes.append(graph.op("ReduceMean", graph.op("Log", graph.op("Add", blocks, 1.0)), [2, 3]))
    return [sizes[0], graph.op("Sub", *sizes)]


def _seams(graph: Graph, slopes: str) -> list[str]:
    op, parts = graph.op, []
    steepness = op("Log", op("Add", op("Abs", slopes), texture.LEVEL_SLOPE))
    for way in range(2):
        line = op(
            "ReduceMean", op("Slice", steepness, [way], [way + 1], [1]), [3 - way], keepdims=0
        )
        ridge = op("Conv", line, np.array([[[-1, 2, -1]]], np.float32))
        parts += [ridge, op("ReduceMax", ridge, [2])]
    return parts


def _standard(
    graph: Graph, features: Features, parts: list[str], columns: np.ndarray | slice = slice(None)
) -> str:
    raw = graph.op("Concat", *(graph.op("Flatten", part) for part in parts), axis=1)
    centre, deviation = features.mean[columns], features.deviation[columns]
    return graph.op(
        "Clip", graph.op("Div", graph.op("Sub", raw, centre), deviation), -LARGEST, LARGEST
    )


def _pooled(graph: Graph, maps: str, cell: tuple[int, ...], **options: int) -> str:
    return graph.op("AveragePool", maps, kernel_shape=cell, strides=cell, **options)


def _square(graph: Graph, values: str) -> str:
    return graph.op("Mul", values, values)
