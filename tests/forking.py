"""Workers that are forked from one process which has made their imports.

That takes 10 ms where a new worker takes 300, and most tests of a scan start one.
"""

import os
import select
import signal
import socket
import struct
import subprocess
import sys
from contextlib import suppress

from vbd_scan.imaging.headers import MAX_PIXELS

NUMBER = struct.Struct("i")


class Nursery:
    def __init__(self):
        self._socket, theirs = socket.socketpair()
        paths = [os.path.abspath(path) for path in sys.path if path]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(paths),
            "OPENCV_IO_MAX_IMAGE_PIXELS": str(MAX_PIXELS),
            "OPENBLAS_NUM_THREADS": "1",
            "OPENCV_FOR_THREADS_NUM": "1",
        }
        with theirs:
            command = [sys.executable, "-P", __file__]
            self._process = subprocess.Popen(command, stdin=theirs, env=environment)

    def spawn(self, module):
        assert module == "vbd_scan.workers.child"
        requests, answers, news = os.pipe(), os.pipe(), os.pipe()
        theirs = [requests[0], answers[1], news[1], os.open(".", os.O_RDONLY)]
        socket.send_fds(self._socket, [b"."], theirs)
        for descriptor in theirs:
            os.close(descriptor)
        return Forked(requests[1], answers[0], news[0])

    def close(self):
        self._socket.close()
        self._process.wait()


class Forked:
    """As much of `Popen` as a pool uses. `news` gives the process's id, then its exit code."""

    def __init__(self, requests, answers, news):
        self.stdin, self.stdout = os.fdopen(requests, "wb"), os.fdopen(answers, "rb")
        self._news, self.returncode = news, None
        self.pid = self._next()

    def _next(self):
        return NUMBER.unpack(os.read(self._news, NUMBER.size))[0]

    def poll(self):
        ended = self.returncode is not None or select.select([self._news], [], [], 0)[0]
        return self.wait() if ended else None

    def wait(self):
        if self.returncode is None:
            self.returncode = self._next()
            os.close(self._news)
        return self.returncode

    def kill(self):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)


def serve():
    import PIL.Image

    from vbd_scan.workers import child

    child.load_scan()
    PIL.Image.init()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    orders = socket.socket(fileno=os.dup(0))
    while descriptors := socket.recv_fds(orders, 1, 4)[1]:
        if not os.fork():
            orders.close()
            try:
                oversee(child.serve, *descriptors)
            finally:
                os._exit(0)
        for descriptor in descriptors:
            os.close(descriptor)


def oversee(work, requests, answers, news, folder):
    os.fchdir(folder)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if not (pid := os.fork()):
        for number, descriptor in enumerate((requests, answers, os.open(os.devnull, os.O_WRONLY))):
            os.dup2(descriptor, number)
        sys.stdin = os.fdopen(0)
        return work()
    os.close(requests)
    os.close(answers)
    os.write(news, NUMBER.pack(pid))
    os.write(news, NUMBER.pack(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])))


if __name__ == "__main__":
    serve()
