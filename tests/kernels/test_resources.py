import pytest

from jaxd2d.host import process
from jaxd2d.kernels import devices

GB = 10**9
VERSION_2 = {
    "proc/self/cgroup": "0::/jobs/7/step",
    "sys/fs/cgroup/jobs/7/cpu.max": "250000 100000",
    "sys/fs/cgroup/jobs/7/step/cpu.max": "max 100000",
    "sys/fs/cgroup/jobs/7/step/memory.max": "max",
    "sys/fs/cgroup/jobs/7/memory.max": str(6 * GB),
    "sys/fs/cgroup/jobs/7/memory.stat": f"anon {GB}\nfile {4 * GB}",
}
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/job\n2:cpu,cpuacct:/job",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": str(6 * GB),
    "sys/fs/cgroup/memory/job/memory.stat": f"cache 5\ntotal_rss {GB}",
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_threads_follow_the_quota_the_memory_and_the_option(tmp_path, monkeypatch, capsys, files):
    for name, text in (files | {"proc/meminfo": "MemAvailable:   90000000 kB"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(process, "_ROOT", tmp_path)
    monkeypatch.setattr(process.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (process.core_count(), process.free_memory_bytes()) == (3, 5 * GB)
    counts = [
        len(devices.worker_devices("cpu", *asked)) for asked in ((), (2,), (9,), (None, 1.7 * GB))
    ]
    assert counts == [3, 2, 3, 2]
    assert "Memory allows 2 of 3 threads" in capsys.readouterr().err
