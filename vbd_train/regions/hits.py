"""The last step of every region's graph: from a map of cells to the best ones' logits and boxes."""

import numpy as np

from vbd_train.export.graph import Graph

MOST_HITS = 6
NO_PEAK = -1000.0  # the logit of a cell that has a better one beside it


def output_hits(graph: Graph, maps: str, size: str, first: float) -> None:
    """`maps` (1, 5, rows, columns) has each cell's logit, the distance across and down from its
    middle to the box's, and the logs of the box's half width and half height.

    All are in cells, as are the image's `size` (height, width) and the `first` cell's middle.
    """
    logits, rest = graph.ops("Split", 2, maps, [1, 4], axis=1)
    around = graph.op("MaxPool", logits, kernel_shape=[3, 3], pads=[1] * 4)
    peaks = graph.op("Where", graph.op("Less", logits, around), NO_PEAK, logits)
    peaks = graph.op("Reshape", peaks, [-1, 1])
    count = graph.op("Min", graph.op("Shape", peaks, end=1), [MOST_HITS])
    best, places = graph.ops("TopK", 2, peaks, count, axis=0)
    found = graph.op("Gather", graph.op("Reshape", rest, [4, -1]), places, axis=1)
    found = graph.op("Transpose", graph.op("Squeeze", found, [2]))
    offset, logs = graph.ops("Split", 2, found, [2, 2], axis=1)
    columns = graph.op("Shape", maps, start=3)
    cell = [graph.op(kind, places, columns) for kind in ("Mod", "Div")]
    middle = graph.op("Sum", graph.floats(graph.op("Concat", *cell, axis=1)), offset, first)
    half = graph.op("Exp", graph.op("Min", logs, 10.0))
    edges = graph.op("Concat", graph.op("Sub", middle, half), graph.op("Add", middle, half), axis=1)
    boxes = graph.op("Div", edges, graph.op("Gather", size, [1, 0, 1, 0]))
    graph.output(graph.op("Concat", best, boxes, axis=1), "hits", np.float32, ["K", 5])
