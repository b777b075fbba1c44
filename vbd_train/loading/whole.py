"""All that an audit searches: every split, and every page of a multi-page file."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

from vbd_scan.datasets.layouts import Layout, LayoutOptions, recognise
from vbd_scan.datasets.sources import Location, Source
from vbd_scan.datasets.sources.entries import open_regular
from vbd_scan.datasets.sources.kinds import ARRAY_STORES
from vbd_scan.errors import ImageError
from vbd_scan.imaging.decode import Decoded
from vbd_scan.imaging.pages import HEAD_BYTES, later_pages, may_have_pages
from vbd_scan.progress import Progress
from vbd_scan.text import counted
from vbd_scan.workers.ordered import Workers
from vbd_train.loading import Loaded, read_layout
from vbd_train.loading.reading import read_all


def load_whole(
    path: Location,
    options: LayoutOptions,
    progress: Progress,
    workers: Workers,
    exclude: Sequence[Location] = (),
) -> Loaded:
    layout = recognise(path, options, progress, exclude, every_split=True)
    return read_layout(os.fspath(path), with_pages(layout, workers), progress, workers)


def with_pages(layout: Layout, workers: Workers) -> Layout:
    """Later pages come last. Each has its file's path and label."""
    files = list(filter(_may_have_pages, layout.sources))
    if not files:
        return layout
    pages, paged = list[Source](), 0
    with closing(read_all(files, _later_pages, workers, chunk=1)) as results:
        for source, found in zip(files, results, strict=True):
            if isinstance(found, list):  # otherwise the scan says what is wrong with it
                pages += (source._replace(content=layout.spool.keep([page])) for page in found)
                paged += bool(found)
    note = f"Also searched: {counted(len(pages), 'later page')} of {counted(paged, 'file')}."
    notes = (*layout.notes, note) if pages else layout.notes
    return replace(layout, sources=(*layout.sources, *pages), notes=notes, every_page=True)


def _may_have_pages(source: Source) -> bool:
    if source.store in ARRAY_STORES:  # there, pages are other readings of the same numbers
        return False
    try:
        if source.file:
            with open_regular(source.file) as file:
                return may_have_pages(file.read(HEAD_BYTES))
        return may_have_pages(next(source.blocks(), b"")[:HEAD_BYTES])
    except (ImageError, OSError):
        return False


def _later_pages(row: int, decoded: Decoded, data: bytes) -> list[bytes]:
    return later_pages(data) if decoded.multi_frame else []
