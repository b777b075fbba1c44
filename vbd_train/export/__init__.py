"""From PyTorch to ONNX, with every graph compared against its source."""
