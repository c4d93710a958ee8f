"""How much more memory this process may take before the system refuses it, or kills it."""

import math
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

# By kind of file system: a group's limits, its use, and the prefix of its totals in memory.stat.
_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", ""),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}


def room_in_cgroups(process: Path = Path("/proc/self")) -> float:
    """Bytes left under the tightest limit of a container or batch job, which its ranks share."""
    room = math.inf
    for group, kind in _cgroups(process):
        limits, usage, prefix = _FILES[kind]
        limit = min(_number(group / name, math.inf) for name in limits)
        used = _number(group / usage, 0.0) - _file_cache(group, prefix)
        room = min(room, limit - max(used, 0.0))
    return max(room, 0.0)


def room_in_process() -> float:
    """Bytes of address space left under ``ulimit -v`` and ``ulimit -d``, for this rank alone."""
    held, room = psutil.Process().memory_info(), math.inf
    for kind, used in (
        (resource.RLIMIT_AS, held.vms),
        (resource.RLIMIT_DATA, getattr(held, "data", held.rss)),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - used)
    return max(room, 0.0)


def available_memory() -> float:
    """Bytes that this process can still take."""
    return min(psutil.virtual_memory().available, room_in_cgroups(), room_in_process())


def _cgroups(process: Path) -> Iterator[tuple[Path, str]]:
    """The folders of the process's memory cgroups and of their ancestors, with their kinds."""
    own = {}
    for line in _lines(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(process / "mountinfo"):
        mount, _, source = line.partition(" - ")
        (root, folder), (kind, *_, options) = mount.split()[3:5], source.split()
        if kind in own and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container is shown only its own part of the tree.
            inside = own[kind].is_relative_to(root) and ".." not in own[kind].parts
            below = own[kind].relative_to(root) if inside else PurePosixPath()
            yield from ((Path(folder, group), kind) for group in (below, *below.parents))


def _file_cache(group: Path, prefix: str) -> float:
    """Memory that counts as used, but is given up on demand."""
    names = (f"{prefix}active_file", f"{prefix}inactive_file")
    rows = map(str.split, _lines(group / "memory.stat"))
    return sum(int(row[1]) for row in rows if row[0] in names)


def _number(path: Path, otherwise: float) -> float:
    with suppress(OSError, ValueError):  # "max" stands for no limit
        return int(path.read_text())
    return otherwise


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
