"""The bundle: a zip of JSON, ONNX and PNG that carries triggers from training to scanning.

Equal contents give equal bytes. A reader ignores keys that it does not know, so a bundle whose new
keys could turn `poisoned` into `clean` has a higher `format_version`.

Before anything runs, a bundle is refused for a missing or wrong hash; an unsafe, doubled or linked
member; a manifest with a wrong type or range; a graph with external data or a vendor's operator; a
view over 4096 × 4096; or over 2 GiB unpacked. Nothing bounds the time that its graphs take.
"""

from vbd_scan.bundle.archive import bundle_id, read_bundle, sign_bundle, write_bundle
from vbd_scan.bundle.manifest import Bundle

__all__ = ["Bundle", "bundle_id", "read_bundle", "sign_bundle", "write_bundle"]
