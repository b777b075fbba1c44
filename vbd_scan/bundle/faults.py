"""Why a bundle is refused. The reader adds the file's name and the way out."""


class Damaged(ValueError):
    """The content breaks the format. The message is a clause: "its manifest is not JSON"."""


class TooNew(ValueError):
    """The format is from a later release. The message is its version."""
