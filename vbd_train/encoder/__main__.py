"""`python -m vbd_train.encoder FOLDER` copies the default encoder there, for an offline machine."""

import shutil
import sys
from pathlib import Path

from vbd_scan.errors import VbdError
from vbd_train.encoder import hub

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        source, folder = hub.fetch(hub.DEFAULT), Path(sys.argv[1])
        folder.mkdir(parents=True, exist_ok=True)
        for name in hub.SHA256:
            shutil.copyfile(source / name, folder / name)
    except (VbdError, OSError) as error:
        sys.exit(f"The encoder {hub.DEFAULT} cannot be copied: {error}.")
