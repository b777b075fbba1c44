"""A bundle's triggers as patterns that can be stamped on images."""

from collections.abc import Collection

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.bundle.pictures import mask_of, member_image
from vbd_train.findings import Pattern


def patterns_of(bundle: Bundle, ignore: Collection[str] = ()) -> dict[str, Pattern]:
    """By trigger id. A pattern's target is a position in the bundle's classes. A mark has none."""
    classes = bundle.manifest.classes
    return {
        trigger.id: Pattern(
            None if trigger.target_class is None else classes.index(trigger.target_class),
            trigger.view,
            member_image(bundle, trigger.pattern),
            mask_of(bundle, trigger),
            trigger.alpha,
        )
        for trigger in bundle.manifest.triggers
        if trigger.kind == "overlay" and trigger.id not in ignore
    }
