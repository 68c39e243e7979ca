"""The count of cores under a control group's quota."""

import os

import pytest

from bppr_jax.run.host import control_groups, cores


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9000000 100000"}, 64),
        ("0::/pod/task", {"pod/cpu.max": "5000 10000", "pod/task/cpu.max": "max 100000"}, 1),
        ("3:cpu,cpuacct:/docker/id\n2:cpuset:/", version_1("cpu,cpuacct", 400_000), 4),
        ("3:cpu:/job", version_1("cpu", -1) | version_1("cpu/job", 200_000), 2),
        ("3:cpu:/", version_1("cpu", -1), 64),
    ],
)
def test_a_quota_limits_the_cores(membership, files, expected, tmp_path, monkeypatch):
    for name, content in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(control_groups, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(control_groups, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "core_limits", control_groups.core_limits.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert cores.count_cores() == expected
