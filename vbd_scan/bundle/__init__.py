"""The bundle: a zip of JSON, ONNX and PNG that carries triggers from training to scanning."""
