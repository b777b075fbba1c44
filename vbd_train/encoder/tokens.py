"""The last step of every encoder's graph."""

import numpy as np

from vbd_train.export.graph import Graph

LARGEST = 127


def output_tokens(graph: Graph, tokens: str, width: int) -> None:
    """Round each token to int8 on a scale of its own: only its direction is ever used.

    What the cache stores is then the graph's very output, at a quarter of the size.
    """
    largest = graph.op("Max", graph.op("ReduceMax", graph.op("Abs", tokens), [-1]), 1e-12)
    rounded = graph.op("QuantizeLinear", graph.op("Div", tokens, largest), 1 / LARGEST, np.int8(0))
    graph.output(rounded, "tokens", np.int8, ["tokens", width])
