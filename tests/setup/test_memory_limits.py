"""The limits that containers, batch systems and ulimit set on memory."""

import json
import math

import pytest
from launch import on_ranks

from safem_fenicsx._machine import room_in_cgroups

VERSION_1 = "cgroup cgroup rw,cpu,memory"
VERSION_2 = "cgroup2 cgroup2 rw"


def room(folder, membership, root, kind, files):
    """What is read from a tree laid out as the kernel's is."""
    (folder / "cgroup").write_text(membership)
    (folder / "mountinfo").write_text(
        f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n31 22 0:27 {root} {folder}/fs rw shared:9 - {kind}\n"
    )
    for name, text in files.items():
        (folder / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "fs" / name).write_text(f"{text}\n")
    return room_in_cgroups(folder)


def test_a_limit_on_an_ancestor_counts_less_what_is_in_use(tmp_path):
    files = {
        "slurm/job/step/memory.max": "max",
        "slurm/job/memory.max": 9000,
        "slurm/job/memory.current": 5000,
        "slurm/job/memory.stat": "anon 2000\ninactive_file 2500\nactive_file 500",
        "slurm/memory.max": 80_000,
        "slurm/other/memory.max": 10,
    }
    assert room(tmp_path, "0::/slurm/job/step\n", "/", VERSION_2, files) == 7000


def test_the_older_hierarchy(tmp_path):
    files = {
        "memory.limit_in_bytes": 2**63 - 4096,
        "job/memory.limit_in_bytes": 9000,
        "job/memory.usage_in_bytes": 5000,
        "job/memory.stat": "inactive_file 1\ntotal_inactive_file 1000",
    }
    assert room(tmp_path, "5:pids:/\n4:cpu,memory:/job\n0::/\n", "/", VERSION_1, files) == 5000


def test_a_container_sees_its_own_group_at_the_top(tmp_path):
    files = {"memory.limit_in_bytes": 9000}
    assert room(tmp_path, "4:memory:/docker/f00\n", "/docker/f00", VERSION_1, files) == 9000


def test_no_cgroups_set_no_limit(tmp_path):
    assert room_in_cgroups(tmp_path) == math.inf


LIMITED = """
import json, resource, sys, warnings
from mpi4py import MPI
import psutil
import safem_fenicsx as safem
from safem_fenicsx.linalg import _memory

network, kind, seen = safem.models.linear_chain(), sys.argv[1], sys.argv[2] == "True"
safem.solve(network)
used = getattr(psutil.Process().memory_info(), {"AS": "vms", "DATA": "data"}[kind])
resource.setrlimit(getattr(resource, "RLIMIT_" + kind), (used + 250_000_000,) * 2)
budget = _memory.memory_budget(safem.Settings(), MPI.COMM_WORLD)
if not seen:
    _memory._ADDRESSED = 4.0
with warnings.catch_warnings(record=True) as caught:
    p = safem.solve(network, tol=1e-6)
print(json.dumps([budget, p.mean["X1"], [str(each.message) for each in caught]]))
"""


@pytest.mark.serial
@pytest.mark.parametrize(("kind", "foreseen"), [("AS", True), ("DATA", True), ("AS", False)])
@pytest.mark.slow
def test_a_solve_under_ulimit_gives_its_best_result(kind, foreseen):
    done = on_ranks(1, "-c", LIMITED, kind, foreseen)
    assert done.returncode == 0, done.stderr
    # MPI's transport may complain of the limit on stdout too.
    (answer,) = (line for line in done.stdout.splitlines() if line.endswith("]]"))
    budget, mean, warnings = json.loads(answer)
    assert 5e7 < budget < 2.5e8
    assert mean == pytest.approx(120, rel=1e-3)
    assert len(warnings) == 1 and "does not fit in memory" in warnings[0]


FROM_THE_START = """
import resource, sys
from mpi4py import MPI
import psutil
from safem_fenicsx import MeshTooLargeError, models, solve

limit = psutil.Process().memory_info().vms + int(sys.argv[1]) * 10**6
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    print(solve(models.linear_chain(), tol=1e-6).diagnostics.warnings)
except MeshTooLargeError as error:
    print(error)
"""


@pytest.mark.serial
@pytest.mark.parametrize(
    ("megabytes", "said"),
    [(150, "ulimit"), pytest.param(700, "does not fit in memory", marks=pytest.mark.slow)],
)
def test_a_limit_on_the_first_solve_leaves_room_for_the_libraries(megabytes, said):
    done = on_ranks(1, "-c", FROM_THE_START, megabytes)
    assert done.returncode == 0, done.stderr
    assert said in done.stdout
