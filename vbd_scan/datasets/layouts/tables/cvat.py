"""CVAT's XML as a table, so that its images are found as any manifest's are."""

from vbd_scan.datasets.annotations import markup
from vbd_scan.datasets.layouts.tables.columns import Columns
from vbd_scan.datasets.layouts.tables.documents import Document
from vbd_scan.datasets.layouts.tables.table import Labelling, NoManifest, Row
from vbd_scan.datasets.layouts.tables.text import open_bytes
from vbd_scan.datasets.sources.entries import Source


def read_cvat(source: Source) -> Document:
    """The images up to any damage. Raises `NoManifest` for other XML."""
    rows, faults = list[Row](), []
    with open_bytes(source) as file:
        try:
            for number, (name, found) in enumerate(markup.read_cvat(file), 1):
                rows.append(Row(range(number, number + 1), name, (), annotation=found))
        except (SyntaxError, ValueError, LookupError, OSError) as error:
            faults.append(f"{source.path}: it is not XML ({error})")
    if not rows:
        raise NoManifest(f"{source.path} lists no images.")
    return Document(source, Labelling(), Columns(("name",), 0), tuple(rows), faults=faults)
