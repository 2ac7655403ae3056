import pytest

from dhm.runtime import machine
from dhm.runtime.quota import cpu_quota

V2, V1 = "cgroup2 cgroup2 rw,nsdelegate", "cgroup cgroup rw,cpu,cpuacct"
V1_GROUPS = "5:cpuset:/other\n4:cpu,cpuacct:{}\n0::/"


def v1(quota, folder="."):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


# The process's groups, the root and kind of the mount, the files under it, and the cores that they allow.
CASES = {
    "docker": ("0::/", "/", V2, {"cpu.max": "200000 100000"}, 2),
    "a fraction": ("0::/", "/", V2, {"cpu.max": "75000 50000"}, 2),
    "under one core": ("0::/", "/", V2, {"cpu.max": "10000 100000"}, 1),
    "no limit": ("0::/", "/", V2, {"cpu.max": "max 100000"}, None),
    "a slice": ("0::/a/b", "/", V2, {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
    "the tightest": ("0::/a/b", "/", V2, {"a/cpu.max": "800000 100000", "a/b/cpu.max": "200000 100000"}, 2),
    "another's": ("0::/a", "/", V2, {"b/cpu.max": "100000 100000"}, None),
    "v1 docker": (V1_GROUPS.format("/docker/1f"), "/docker/1f", V1, v1(400000), 4),
    "v1 host": (V1_GROUPS.format("/job:7"), "/", V1, v1(-1) | v1(150000, "job:7"), 2),
    "v1 renamed": (V1_GROUPS.format("/"), "/docker/1f", V1, v1(100000), 1),
    "v1 no limit": (V1_GROUPS.format("/"), "/", V1, v1(-1), None),
    "nonsense": ("0::/", "/", V2, {"cpu.max": "7"}, None),
    "no groups": ("", "/", V2, {}, None),
}


@pytest.mark.skipif("sys.platform == 'win32'")
@pytest.mark.parametrize(("groups", "root", "kind", "files", "cores"), CASES.values(), ids=CASES)
def test_the_quota_is_read_from_either_version_of_cgroups(tmp_path, groups, root, kind, files, cores):
    mounts = f"22 1 8:1 / / rw - ext4 /dev/sda rw\n30 22 0:26 {root} {tmp_path}/c\\040g ro,nosuid shared:4 - {kind}"
    for name, text in ({f"c g/{name}": text for name, text in files.items()} | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cpu_quota.__wrapped__(tmp_path) is None  # as on a system with no /proc
    (tmp_path / "mountinfo").write_text(mounts + "\n")
    assert cpu_quota.__wrapped__(tmp_path) == cores


@pytest.mark.parametrize(("quota", "setting", "expected"), [(3, "", 3), (None, "", 8), (20, "", 8), (3, "5", 5)])
def test_the_pool_keeps_to_the_quota_unless_told_otherwise(monkeypatch, quota, setting, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(machine, "cpu_quota", lambda: quota)
    monkeypatch.setenv("DHM_THREADS", setting)
    assert machine.threads() == expected
