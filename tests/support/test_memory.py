"""Refusing work that cannot fit in memory."""

import resource

import pytest

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.system import memory


def test_require_memory():
    memory.require_memory(1000, "A small grid", "Unused.")
    with pytest.raises(
        InputError, match=r"The grid needs about 8e\+03 TB .* available\. Refine less"
    ):
        memory.require_memory(8 * 10**15, "The grid", "Refine less.")
    with pytest.raises(InputError):
        memory.require_memory(10**400, "The grid", "Refine less.")


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"memory.max": "max", "memory.current": "5"}, 1024000),
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": "9000",
                "job/memory.current": "5000",
                "job/memory.stat": "anon 4000\ninactive_file 1000",
            },
            5000,
        ),
        (
            "3:cpu:/\n2:memory:/docker/abc",
            {"memory/memory.limit_in_bytes": "700", "memory/memory.usage_in_bytes": "100"},
            600,
        ),
    ],
)
def test_control_groups_limit_the_memory(tmp_path, membership, files, expected):
    tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    tree |= {"proc/self/cgroup": membership, "proc/meminfo": "MemAvailable: 1000 kB"}
    for name, text in tree.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.available_memory(tmp_path) == expected


@pytest.mark.parametrize(
    ("kind", "entry"), [(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")]
)
def test_a_limit_on_the_process_is_not_shared_with_other_ranks(monkeypatch, kind, entry):
    limits = {kind: (10**8 + 1024 * 5000,)}
    monkeypatch.setattr(resource, "getrlimit", lambda k: limits.get(k, (resource.RLIM_INFINITY,)))
    monkeypatch.setattr(memory, "_entries", lambda path: {entry: 5000})
    monkeypatch.setattr(memory, "available_memory", lambda: 10**9)
    memory.require_memory(10**8, "The grid", "", on_machine=10**9)
    with pytest.raises(InputError, match=r"101 MB .* 100 MB is available to each process"):
        memory.require_memory(1.01e8, "The grid", "")
    with pytest.raises(InputError, match=r"2 GB .* 1 GB is available\."):
        memory.require_memory(10**8, "The grid", "", on_machine=2e9)
