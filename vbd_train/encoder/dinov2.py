"""A DINOv2 model as an ONNX graph with int8 products, written from its weights alone.

Each product is spelt with quantising and dequantising operators. A processor runs that in
integers, and a GPU in floats on the same rounded numbers, so both need only this one graph.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vbd_train.encoder.preprocessing import Preprocessing
from vbd_train.encoder.tokens import output_tokens
from vbd_train.export.graph import Graph

Weights = Mapping[str, np.ndarray]

# Seven bits. With eight, processors without VNNI saturate, and would each give other features.
LARGEST_WEIGHT = 63
LARGEST_INPUT, ZERO = 127, np.uint8(128)


def is_dinov2(config: Mapping[str, Any]) -> bool:
    plain = config.get("hidden_act", "gelu") == "gelu" and not config.get("use_swiglu_ffn")
    return config.get("model_type") == "dinov2" and plain and config.get("qkv_bias", True)


def dinov2_graph(config: Mapping[str, Any], weights: Weights, levels: Preprocessing) -> bytes:
    """`images` uint8 (1, H, W, 3), whose sides are whole patches, to `tokens`."""
    weights = {k.removeprefix("dinov2."): v.astype(np.float32) for k, v in weights.items()}
    graph, epsilon = Graph("encoder"), config.get("layer_norm_eps", 1e-6)
    x = _embedded(graph, weights, levels)
    width = len(weights["layernorm.weight"])
    for number in range(config["num_hidden_layers"]):
        prefix = f"encoder.layer.{number}."
        own = {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}
        for name, block in (("norm1", _attention), ("norm2", _perceptron)):
            terms = own[f"{name}.weight"], own[f"{name}.bias"]
            normal = graph.op("LayerNormalization", x, *terms, epsilon=epsilon)
            x = graph.op("Add", x, block(graph, normal, own, config["num_attention_heads"]))
    terms = weights["layernorm.weight"], weights["layernorm.bias"]
    output_tokens(graph, graph.op("LayerNormalization", x, *terms, epsilon=epsilon), width)
    return graph.serialize()


def _embedded(graph: Graph, weights: Weights, levels: Preprocessing) -> str:
    """(1 + patches, width): the class token, and then the patches row by row."""
    planes = graph.planes(graph.input("images", np.uint8, [1, "H", "W", 3]))
    kernel = weights["embeddings.patch_embeddings.projection.weight"]
    bias = weights["embeddings.patch_embeddings.projection.bias"]
    width, patch = len(kernel), kernel.shape[-1]
    bias = bias + kernel.sum((2, 3)) @ levels.offset
    maps = graph.op("Conv", planes, kernel * levels.gain[:, None, None], bias, strides=[patch] * 2)
    first, learnt = np.split(weights["embeddings.position_embeddings"][0], [1])
    side = round(len(learnt) ** 0.5)
    down, across = (
        _bicubic(graph, side, graph.op("Shape", maps, start=n, end=n + 1)) for n in (2, 3)
    )
    rows = graph.op(
        "Reshape", graph.op("MatMul", down, learnt.reshape(side, -1)), [-1, side, width]
    )
    places = graph.op("Reshape", graph.op("MatMul", across, rows), [-1, width])
    patches = graph.op("Transpose", graph.op("Reshape", maps, [width, -1]))
    placed = graph.op("Add", patches, places)
    return graph.op("Concat", weights["embeddings.cls_token"][0] + first, placed, axis=0)


def _bicubic(graph: Graph, side: int, count: str) -> str:
    """The matrix (count, side) that resamples. Resizing the embeddings took a fifth of the time."""
    sizes = graph.op("Concat", count, [side], axis=0)
    return graph.op("Resize", np.eye(side, dtype=np.float32), "", "", sizes, mode="cubic")


def _attention(graph: Graph, x: str, own: Weights, heads: int) -> str:
    parts = [f"attention.attention.{name}" for name in ("query", "key", "value")]
    depth = len(own[f"{parts[0]}.bias"]) // heads
    weight, bias = (
        np.concatenate([own[f"{part}.{term}"] for part in parts]) for term in ("weight", "bias")
    )
    gain = np.repeat(np.array([depth**-0.5, 1, 1], np.float32), heads * depth)
    joined = graph.op("Reshape", _linear(graph, x, weight, bias, gain), [-1, 3 * heads, depth])
    by_head = graph.op("Transpose", joined, perm=[1, 0, 2])
    query, key, value = graph.ops("Split", 3, by_head, num_outputs=3)
    likeness = graph.op("MatMul", query, graph.op("Transpose", key, perm=[0, 2, 1]))
    mixed = graph.op("MatMul", graph.op("Softmax", likeness), value)
    mixed = graph.op("Reshape", graph.op("Transpose", mixed, perm=[1, 0, 2]), [-1, heads * depth])
    terms = own["attention.output.dense.weight"], own["attention.output.dense.bias"]
    return _linear(graph, mixed, *terms, own["layer_scale1.lambda1"])


def _perceptron(graph: Graph, x: str, own: Weights, heads: int) -> str:
    bias = own["mlp.fc1.bias"]
    x = _linear(graph, x, own["mlp.fc1.weight"], bias, np.ones_like(bias))
    gate = graph.op("Add", graph.op("Erf", graph.op("Div", x, 2**0.5)), 1.0)
    x = graph.op("Mul", graph.op("Mul", x, gate), 0.5)
    terms = own["mlp.fc2.weight"], own["mlp.fc2.bias"]
    return _linear(graph, x, *terms, own["layer_scale2.lambda1"])


def _linear(graph: Graph, x: str, weight: np.ndarray, bias: np.ndarray, gain: np.ndarray) -> str:
    """gain · (x @ weightᵀ + bias), with a scale for each token and one for each output."""
    weight = weight.T * gain
    steps = np.abs(weight).max(0).clip(1e-12) / LARGEST_WEIGHT
    rounded = np.rint(weight / steps).astype(np.int8)
    right = graph.op("DequantizeLinear", rounded, steps, np.zeros(len(steps), np.int8), axis=1)
    largest = graph.op("Max", graph.op("ReduceMax", graph.op("Abs", x), [-1]), 1e-12)
    unit = graph.op("QuantizeLinear", graph.op("Div", x, largest), 1 / LARGEST_INPUT, ZERO)
    left = graph.op("DequantizeLinear", unit, 1 / LARGEST_INPUT, ZERO)
    return graph.op("Add", graph.op("Mul", graph.op("MatMul", left, right), largest), bias * gain)
