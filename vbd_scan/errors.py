"""The errors that users are meant to read."""


class VbdError(Exception):
    """Bad input or a bad environment. The message names the file, the cause and the way out."""


class ImageError(VbdError):
    """One image cannot be examined. The message is the verdict's `reason`."""


def install_advice(extra: str) -> str:
    return f"run: pip install 'vbd[{extra}]', or in VBD's source folder: pip install '.[{extra}]'"
