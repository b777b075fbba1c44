"""A container's CPU limit, in each way that Linux shows it."""

import os

import pytest

from tests.scan import toy
from vbd_scan import cores
from vbd_scan.workers.pool import default_workers

OLD = {"cpu/cpu.cfs_period_us": b"100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": b"200000 100000\n"}, 2),
        ("0::/", {"cpu.max": b"max 100000\n"}, 6),
        ("0::/", {"cpu.max": b"10000 100000\n"}, 1),
        ("0::/", {"cpu.max": b"900000 100000\n"}, 6),
        ("0::/pod/box", {"pod/cpu.max": b"250000 100000", "pod/box/cpu.max": b"max 100000"}, 3),
        ("3:cpu,cpuacct:/docker/abc\n0::/", OLD | {"cpu/cpu.cfs_quota_us": b"400000\n"}, 4),
        ("3:cpu,cpuacct:/", OLD | {"cpu/cpu.cfs_quota_us": b"-1\n"}, 6),
        ("0::/", {"cpu.max": b""}, 6),
    ],
)
def test_workers_keep_within_the_quota(tmp_path, monkeypatch, membership, files, expected):
    toy.write(tmp_path, files | {"cgroup": membership.encode()})
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    assert default_workers() == expected
