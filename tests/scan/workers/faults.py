"""A job whose decoder really crashes or hangs on certain files. Workers import it."""

import ctypes
import time
from dataclasses import dataclass

from vbd_scan.workers import job

CRASH, HANG, RAISE = b"crash", b"hang", b"raise"


@dataclass(frozen=True)
class FaultyJob(job.ScanJob):
    def start(self):
        decode = job.decode

        def faulty(data):
            if data == CRASH:
                ctypes.string_at(0)
            if data == HANG:
                time.sleep(1000)
            if data == RAISE:
                raise KeyError("a bug")
            return decode(data)

        job.decode = faulty
        return super().start()
