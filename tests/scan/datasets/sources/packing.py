"""Archives for tests, written with the standard library."""

import io
import tarfile
import zipfile

import numpy as np


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(files, codec=""):
    """A value that is a (type, target) pair is a link."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=f"w:{codec}") as archive:
        for name, data in files.items():
            header = tarfile.TarInfo(name)
            if isinstance(data, tuple):
                (header.type, header.linkname), data = data, b""
            header.size = len(data)
            archive.addfile(header, io.BytesIO(data))
    return buffer.getvalue()


def old_tar(files):
    """With no `ustar` mark, as `tar --format=v7` writes it."""
    data = b""
    for name, content in files.items():
        header = bytearray(tarred({name: content})[:512])
        header[257:], header[148:156] = bytes(255), b" " * 8
        header[148:156] = b"%06o\0 " % sum(header)
        data += bytes(header) + content + bytes(-len(content) % 512)
    return data + bytes(1024)


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()
