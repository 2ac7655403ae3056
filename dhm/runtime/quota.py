"""The processor time that Linux's control groups allow, as `docker --cpus`, Kubernetes and systemd set it.

A container sees all of its host's cores. Threads beyond its quota only use that up sooner, and then all of them wait.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), field)


def _folders(process: Path) -> Iterator[Path]:
    """The folder of the process's group and of each one above it, in either version of cgroups."""
    groups, mounts = ((process / name).read_text(errors="surrogateescape") for name in ("cgroup", "mountinfo"))
    # A line is "number:controllers:path". Version 2 names no controllers.
    paths = {name: path for names, path in re.findall(r"^\d+:(.*?):(.*)$", groups, re.M) for name in names.split(",")}
    for root, point, second, options in re.findall(r"^(?:\S+ ){3}(\S+) (\S+) .* - cgroup(2?) \S* (\S+)$", mounts, re.M):
        controller = "" if second else "cpu"
        if controller in paths and (second or "cpu" in options.split(",")):
            # A container's mount starts at its own group, which may have another name inside it.
            group, root = PurePosixPath(paths[controller]), _unescaped(root)
            inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(_unescaped(point), each) for each in (inside, *inside.parents))


def _cores(folder: Path) -> int | None:
    """One group's quota. No limit is written as "max" in version 2, and as -1 in version 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            if quota > 0 and period > 0:
                return -(-quota // period)
    return None


@cache
def cpu_quota(process: Path = Path("/proc/self")) -> int | None:
    """The tightest quota on a process, rounded up to whole cores, or None if it has none."""
    try:
        return min(filter(None, map(_cores, _folders(process))), default=None)
    except OSError:
        return None
