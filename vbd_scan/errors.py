"""The errors that users are meant to read."""


class VbdError(Exception):
    """Bad input or a bad environment. The message names the file, the cause and the way out."""


class ImageError(VbdError):
    """One image cannot be examined. The message is the verdict's `reason`."""
