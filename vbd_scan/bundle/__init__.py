"""The bundle: a zip of JSON, ONNX and PNG that carries triggers from training to scanning."""

from vbd_scan.bundle.archive import bundle_id, read_bundle, sign_bundle, write_bundle
from vbd_scan.bundle.manifest import Bundle

__all__ = ["Bundle", "bundle_id", "read_bundle", "sign_bundle", "write_bundle"]
