import pytest

from msal_numpyro import InputError
from msal_numpyro.tables import limits

VERSION_2 = {"a/memory.max": "1000000", "a/b/memory.max": "max", "a/b/cpu.max": "max 100000"}
VERSION_1 = {
    "memory/a/b/memory.limit_in_bytes": "1000000",
    "memory/other/memory.limit_in_bytes": "1",
    "cpu/a/cpu.cfs_quota_us": "250000",
    "cpu/a/cpu.cfs_period_us": "100000",
    "cpu/a/b/cpu.cfs_quota_us": "-1",
    "cpu/a/b/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/a/b\n", VERSION_2 | {"a/cpu.max": "250000 100000"}),
        ("4:memory:/a/b\n2:cpu,cpuacct:/a/b\n1:pids:/other\n0::/\n", VERSION_1),
        ("0::/seen/from/the/host\n", {"memory.max": "1000000", "cpu.max": "300000 100000"}),
    ],
)
def test_a_limit_on_any_enclosing_control_group_binds(memberships, files, tmp_path, monkeypatch):
    for name, text in (files | {"memberships": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert limits.count_cores() == 3
    limits.check_memory(125_000, "This", "")
    with pytest.raises(InputError, match="would need"):
        limits.check_memory(125_001, "This", "")


def test_without_control_groups_the_machine_sets_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path / "none")
    monkeypatch.setattr(limits, "_MEMBERSHIPS", tmp_path / "none")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert limits.count_cores() == 64
    assert limits.available_bytes() > 1e6
