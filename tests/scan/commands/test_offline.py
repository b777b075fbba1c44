"""No command of a station opens a network connection."""

import shutil
import subprocess
import sys

import pytest

from tests.scan import toy

# One process runs them all, to spare the starts. Its workers are traced with it.
STATION = """
import os, signal, sys, threading, time
import cli

def vbd(line, expected=0):
    try:
        cli.app(line.split())
    except SystemExit as end:
        assert end.code == expected, line

def stop_once_moved():
    while not os.path.exists("held/eel/00000.png"):
        time.sleep(0.02)
    os.kill(os.getpid(), signal.SIGTERM)

vbd("keygen key")
vbd("sign bundle.zip --key key.key")
vbd("inspect bundle.zip")
vbd("sanitize in --bundle bundle.zip --out clean")
threading.Thread(target=stop_once_moved, daemon=True).start()
vbd("scan in --bundle bundle.zip --public-key key.pub --workers 1 --output out.jsonl --resume "
    "--watch --overlays drawn --quarantine held --report page.html", 1)
vbd("restore held")
"""
OWN_LISTENER = """
import socket
with socket.create_server(("127.0.0.1", 0)) as server:
    socket.create_connection(server.getsockname()).close()
"""


def works(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def run(under, program):
    done = subprocess.run(
        [*under, sys.executable, "-c", program], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


@pytest.fixture
def images(here):
    toy.write(here / "in", toy.many(3) | {"cat/1.png": toy.CLEAN})


def test_a_station_works_in_a_namespace_with_no_network(here, images):
    isolated = ("unshare", "--net", "--map-root-user")
    if not works(*isolated, "true"):
        pytest.skip("network namespaces are not allowed here")
    run(isolated, STATION)
    assert toy.outcomes((here / "out.jsonl").read_text())["in/eel/00000.png"] == "poisoned"


def test_a_station_never_even_makes_an_internet_socket(here, images, monkeypatch):
    traced = ("strace", "-f", "--seccomp-bpf", "-e", "trace=socket,connect", "-o", "calls.log")
    if not works(*traced, "true"):
        pytest.skip("needs strace")
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")  # the product must set it itself
    isolated = ("unshare", "--net", "--map-root-user")  # so that a failure reaches nobody
    run((*(isolated if works(*isolated, "true") else ()), *traced), STATION)
    assert "AF_INET" not in (here / "calls.log").read_text()
    run(traced, OWN_LISTENER)  # the watch does see a connection
    assert "AF_INET" in (here / "calls.log").read_text()
