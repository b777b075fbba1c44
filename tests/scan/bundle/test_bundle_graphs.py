"""The walk over ONNX bytes, against the onnx package's own schema and writer."""

import zipfile

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from vbd_scan.bundle import Bundle, archive, read_bundle
from vbd_scan.bundle.faults import Damaged
from vbd_scan.bundle.graphs import check_graph
from vbd_scan.errors import VbdError


def routes(message=onnx.ModelProto.DESCRIPTOR, seen=()):
    """Every chain of fields from a model to a tensor, through subgraphs two deep."""
    if message is onnx.TensorProto.DESCRIPTOR:
        yield ()
    elif seen.count(message) < 2:
        for field in message.fields:
            if field.message_type:
                for rest in routes(field.message_type, (*seen, message)):
                    yield (field.name, *rest)


def model_with_tensor(route):
    model = place = onnx.ModelProto(ir_version=9)
    for name in route:
        place = getattr(place, name)
        place = place.add() if hasattr(place, "add") else place
    place.CopyFrom(numpy_helper.from_array(np.ones(50, np.float32), "w"))
    return model, place


def test_external_data_is_found_wherever_the_schema_allows_a_tensor():
    every = list(routes())
    assert ("functions", "node", "attribute", "g", "sparse_initializer", "values") in every
    for route in every:
        model, tensor = model_with_tensor(route)
        check_graph(model.SerializeToString())
        tensor.external_data.add(key="location", value="weights.bin")
        with pytest.raises(Damaged, match="external"):
            check_graph(model.SerializeToString())
        tensor.ClearField("external_data")
        tensor.data_location = onnx.TensorProto.EXTERNAL
        with pytest.raises(Damaged, match="external"):
            check_graph(model.SerializeToString())


def test_a_bundle_with_external_data_is_refused_though_its_hashes_match(tmp_path, toy_bundle):
    model, _ = model_with_tensor(("graph", "initializer"))
    onnx.save(model, tmp_path / "m.onnx", save_as_external_data=True, size_threshold=0)
    toy = toy_bundle()
    bundle = Bundle(
        toy.manifest, toy.files | {"models/m0.onnx": (tmp_path / "m.onnx").read_bytes()}
    )
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as file:
        for name, data in {"manifest.json": archive._manifest_text(bundle), **bundle.files}.items():
            file.writestr(name, data)
    with pytest.raises(VbdError, match=r"m0\.onnx refers to external data"):
        read_bundle(tmp_path / "b.zip")


def test_a_second_copy_of_the_graph_field_is_walked_too():
    plain, _ = model_with_tensor(("graph", "initializer"))
    outside, tensor = model_with_tensor(("graph", "initializer"))
    tensor.data_location = onnx.TensorProto.EXTERNAL
    with pytest.raises(Damaged, match="external"):  # protobuf merges the two
        check_graph(plain.SerializeToString() + outside.SerializeToString())


def test_a_vendors_operator_is_refused():
    node = helper.make_node("EPContext", [], ["y"], domain="com.microsoft", ep_cache_context="f")
    model = helper.make_model(helper.make_graph([node], "g", [], []))
    with pytest.raises(Damaged, match="not standard"):
        check_graph(model.SerializeToString())


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\x08",  # a field with no value
        b"\x3a\x05\x0a",  # a graph longer than the file
        b"\x3a\x01\x08\x08\x01",  # a field that runs out of its graph
        b"\x3b\x3c",  # a group
        b"\xba\x80\x80\x80\x10\x00",  # the graph's tag, plus 2**32
        b"\x08" + b"\x80" * 20,
        b"\x12\x06\x00\x00ORTM",  # valid protobuf that onnxruntime would read as a flatbuffer
    ],
)
def test_a_malformed_encoding_is_refused(data):
    with pytest.raises(Damaged, match="not an ONNX graph"):
        check_graph(data)


def test_endless_nesting_is_refused_without_exhausting_the_stack():
    def field(number, body):
        size = len(body)
        return bytes([number << 3 | 2, size & 0x7F | 0x80, size >> 7]) + body

    graph = b""
    for _ in range(1000):
        graph = field(1, field(5, field(6, graph)))
    with pytest.raises(Damaged, match="not an ONNX graph"):
        check_graph(field(7, graph))
