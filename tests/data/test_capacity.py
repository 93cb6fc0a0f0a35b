import pytest

from msal_numpyro import InputError
from msal_numpyro.data import capacity

VERSION_2 = {"a/memory.max": "1000000", "a/b/memory.max": "max"}
VERSION_1 = {
    "memory/a/b/memory.limit_in_bytes": "1000000",
    "memory/other/memory.limit_in_bytes": "1",
}


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/a/b\n", VERSION_2),
        ("4:memory:/a/b\n2:cpu,cpuacct:/a/b\n1:pids:/other\n0::/\n", VERSION_1),
        ("0::/seen/from/the/host\n", {"memory.max": "1000000"}),
    ],
)
def test_a_limit_on_any_enclosing_control_group_binds(memberships, files, tmp_path, monkeypatch):
    for name, text in (files | {"memberships": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    monkeypatch.setattr(capacity, "_MEMBERSHIPS", tmp_path / "memberships")
    capacity.check_memory(125_000, "This", "")
    with pytest.raises(InputError, match="would need"):
        capacity.check_memory(125_001, "This", "")


def test_without_control_groups_the_machine_sets_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path / "none")
    monkeypatch.setattr(capacity, "_MEMBERSHIPS", tmp_path / "none")
    assert capacity.available_bytes() > 1e6
