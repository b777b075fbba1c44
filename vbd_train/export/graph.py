"""Writing an ONNX graph one operation at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from onnx import TensorProto, checker, helper, numpy_helper

OPSET = 18
IR_VERSION = 9

Operand = str | np.ndarray | np.generic | torch.Tensor | float | int | Sequence[int]


class Graph:
    """An ONNX graph under construction. Values are passed around by name."""

    def __init__(self, name: str) -> None:
        self._graph = helper.make_graph([], name, [], [])

    def input(self, name: str, dtype: type, shape: Sequence[int | str]) -> str:
        self._graph.input.append(_value(name, dtype, shape))
        return name

    def output(self, value: str, name: str, dtype: type, shape: Sequence[int | str]) -> None:
        self._graph.node.append(helper.make_node("Identity", [value], [name]))
        self._graph.output.append(_value(name, dtype, shape))

    def op(self, kind: str, *operands: Operand, **attributes: Any) -> str:
        """Add an operation with one result. Floats become float32 constants, and ints int64."""
        return self.ops(kind, 1, *operands, **attributes)[0]

    def ops(self, kind: str, results: int, *operands: Operand, **attributes: Any) -> list[str]:
        """Add an operation with several results."""
        names = [f"v{len(self._graph.node)}_{index}" for index in range(results)]
        inputs = [self.constant(operand) for operand in operands]
        self._graph.node.append(helper.make_node(kind, inputs, names, **attributes))
        return names

    def floats(self, value: str) -> str:
        return self.op("Cast", value, to=TensorProto.FLOAT)

    def planes(self, images: str) -> str:
        """uint8 (N, H, W, 3) to float32 (N, 3, H, W), from 0 to 255."""
        return self.floats(self.op("Transpose", images, perm=[0, 3, 1, 2]))

    def unit(self, x: str) -> str:
        """Each vector along the last axis, at a length of 1."""
        return self.op("Div", x, self.op("Max", self.op("ReduceL2", x, [-1]), 1e-12))

    def batch_norm(self, x: str, norm: torch.nn.Module) -> str:
        state, terms = norm.state_dict(), ("weight", "bias", "running_mean", "running_var")
        return self.op("BatchNormalization", x, *(state[term] for term in terms))

    def constant(self, operand: Operand) -> str:
        """The name of `operand`, stored in the graph unless it is a name already."""
        if isinstance(operand, str):
            return operand
        if isinstance(operand, torch.Tensor):
            operand = operand.detach().cpu().numpy()
        array = np.asarray(operand)
        if array.dtype == np.float64:
            array = array.astype(np.float32)
        name = f"c{len(self._graph.initializer)}"
        self._graph.initializer.append(numpy_helper.from_array(array, name))
        return name

    def serialize(self) -> bytes:
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(self._graph, opset_imports=opsets, ir_version=IR_VERSION)
        checker.check_model(model)
        return model.SerializeToString()


def _value(name: str, dtype: type, shape: Sequence[int | str]) -> Any:
    element = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, element, shape)
