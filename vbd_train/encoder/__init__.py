"""The pretrained encoder: choosing it, fetching it, and turning it into an ONNX graph."""
