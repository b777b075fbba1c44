"""One run in a process of its own, so that its time and memory are its alone.

The parent writes a `Job` to the child's standard input, and reads JSON lines back.
"""

import json
import os
import subprocess
import sys
import time
from dataclasses import asdict
from typing import Any

import msgspec

from vbd_scan.errors import VbdError
from vbd_scan.progress import Progress, silent
from vbd_train.lab.bench.results import Job, Result

REPORT_SECONDS = 0.2  # between a child's progress lines


def run_apart(job: Job, progress: Progress = silent) -> Result:
    """Run `job` in a new process. Its failure, even a crash, is a `VbdError`."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
    ) as child:
        assert child.stdin and child.stdout
        try:
            child.stdin.write(msgspec.json.encode(job))
            child.stdin.close()
            for line in child.stdout:
                match json.loads(line):
                    case {"progress": [step, done, total]}:
                        progress(step, done, total)
                    case {"result": result}:
                        return msgspec.convert(result, Result)
                    case {"error": message}:
                        raise VbdError(message)
            raise VbdError(f"Its process ended with code {child.wait()}. Is there enough memory?")
        finally:
            child.kill()


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a library prints must not land among the replies
    shown = 0.0

    def reply(**message: Any) -> None:
        replies.write(json.dumps(message) + "\n")  # fails once the parent is gone, and ends the run

    def progress(step: str, done: int, total: int) -> None:
        nonlocal shown
        if time.monotonic() - shown >= REPORT_SECONDS:
            shown = time.monotonic()
            reply(progress=[step, int(done), int(total)])

    try:
        from vbd_train.lab.bench.trial import measure

        reply(result=asdict(measure(msgspec.json.decode(sys.stdin.read(), type=Job), progress)))
    except (KeyboardInterrupt, BrokenPipeError):
        os._exit(2)  # the parent is stopping too, and says so
    except Exception as error:
        if os.environ.get("VBD_DEBUG"):
            raise
        reply(error=str(error) if isinstance(error, VbdError) else repr(error))


if __name__ == "__main__":
    _serve()
