"""The boxes and captions in a table of pyarrow's."""

import pyarrow as pa

from vbd_scan.datasets.annotations import Annotation, records
from vbd_scan.datasets.column_names import plain
from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.readers.stores import features


def annotations_in(
    batch: pa.RecordBatch, described: features.Features, options: LayoutOptions
) -> list[Annotation | None]:
    """One for each row."""
    header = batch.schema.names
    if not options.annotations or not any(map(records.is_annotation, header)):
        return [None] * len(batch)
    wanted = [
        at
        for at, name in enumerate(header)
        if records.is_annotation(name) or plain(name) in records.CLASS_FIELDS
    ]
    names = features.box_classes(described)
    return [records.read(row, names) for row in batch.select(wanted).to_pylist()]
