"""Checking that an ONNX graph reaches nothing outside itself, without importing onnx.

onnxruntime opens the files that a model names, even when the model is loaded from bytes. This
walks the protobuf encoding to every tensor and node, and steps over the weights.
"""

from vbd_scan.bundle.faults import Damaged

# The fields of onnx.proto that can lead to a tensor or a node: message, field number, message.
_LEADS_TO: dict[str, dict[int, str]] = {
    "model": {7: "graph", 20: "training", 25: "function"},
    "training": {1: "graph", 2: "graph"},
    "function": {7: "node", 11: "attribute"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute", 7: "domain"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
    "tensor": {13: "external"},
}
_DATA_LOCATION = 14  # of a tensor; 0 means that its data is in the graph
_STANDARD_DOMAINS = (b"", b"ai.onnx")  # vendors' operators, such as EPContext, can load files
_VARINT, _FIXED64, _BYTES, _FIXED32 = 0, 1, 2, 5
_MAX_DEPTH = 100  # protobuf's own limit

_MALFORMED = "is not an ONNX graph"
_EXTERNAL = "refers to external data, a file outside the bundle"


def check_graph(data: bytes) -> None:
    """Raise `Damaged` unless `data` is a self-contained graph of standard operators."""
    if not data or data[4:8] == b"ORTM":  # onnxruntime would read that as its own format
        raise Damaged(_MALFORMED)
    try:
        _walk(data, 0, len(data), "model", 0)
    except IndexError:
        raise Damaged(_MALFORMED) from None


def _walk(data: bytes, at: int, end: int, message: str, depth: int) -> None:
    if message == "external":
        raise Damaged(_EXTERNAL)
    if message == "domain":
        if data[at:end] not in _STANDARD_DOMAINS:
            raise Damaged("uses an operator that is not standard ONNX")
        return
    if depth > _MAX_DEPTH:
        raise Damaged(_MALFORMED)
    leads_to = _LEADS_TO[message]
    while at < end:
        # Most varints are one byte: reading those in line halves the time for 200 detectors.
        tag, at = (data[at], at + 1) if data[at] < 0x80 else _varint(data, at)
        field, wire = tag >> 3, tag & 7
        if not 0 < field < 1 << 29:  # a parser that drops the high bits would see another field
            raise Damaged(_MALFORMED)
        if wire == _BYTES:
            size, at = (data[at], at + 1) if data[at] < 0x80 else _varint(data, at)
            if field in leads_to and at + size <= end:
                _walk(data, at, at + size, leads_to[field], depth + 1)
            at += size
        elif wire == _VARINT:
            value, at = _varint(data, at)
            if value and field == _DATA_LOCATION and message == "tensor":
                raise Damaged(_EXTERNAL)
        elif wire in (_FIXED32, _FIXED64):
            at += 4 if wire == _FIXED32 else 8
        else:
            raise Damaged(_MALFORMED)
    if at != end:
        raise Damaged(_MALFORMED)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value |= (data[at] & 0x7F) << shift
        at += 1
        if data[at - 1] < 0x80:
            return value, at
    raise Damaged(_MALFORMED)
