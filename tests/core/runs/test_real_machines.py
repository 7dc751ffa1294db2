"""Mounts without locks, jobs under limits, links, and systems that keep a mapped file."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from run_cases import interrupt_at, rigged

from cumsample import InputError, Record
from cumsample._runs import lock
from cumsample._runs.lock import RunFolder
from cumsample._utils import limits
from cumsample.formats import read_shots

fcntl, resource = pytest.importorskip("fcntl"), pytest.importorskip("resource")


@pytest.fixture(params=[37, 38, 524], ids=["ENOLCK", "ENOSYS", "ENOTSUPP"])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.05)


def interrupted(table):
    with pytest.raises(KeyboardInterrupt):
        sampler = rigged(table, before_call=interrupt_at(3))
        sampler.sample_to_file("out.npy", 900, seed=1, batch_size=100)


def test_a_job_killed_on_another_host_resumes(no_locks, table, command):
    interrupted(table)
    Path("out.npy.partial/run.lock").write_text("123\nelsewhere\n")
    Path("out.npy.partial/run.lease").write_text(json.dumps({"host": "elsewhere", "pid": 1}))
    assert command("-n 900 -o out.npy --resume")[0] == 0
    assert len(read_shots("out.npy")) == 900 and not Path("out.npy.partial").exists()


def test_a_living_holder_is_named(no_locks, command, monkeypatch):
    monkeypatch.setattr(lock, "MISSED_RENEWALS", 200)
    with RunFolder(Path("out.npy")).held():
        status, message = command("-n 9 -o out.npy --resume")
    assert status == 2 and f"run.lease (process {os.getpid()}" in message and "stop it" in message


def test_a_holder_that_lost_its_lease_stops(no_locks):
    with lock.locked(Path("run.lock")) as confirm:
        confirm()
        with pytest.raises(InputError, match="stalled"):
            for _ in range(2000):
                Path("run.lease").write_text("{}")
                lock.time.sleep(0.01)
                confirm()
    assert Path("run.lease").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_resume_deletes_nothing_that_it_has_mapped_or_open(table, command, monkeypatch):
    interrupted(table)
    unlink, in_use = Path.unlink, []

    def watched(path, **options):
        opened = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        name = str(path.resolve())
        if name in Path("/proc/self/maps").read_text() or name in opened:
            in_use.append(path.name)
        return unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", watched)
    assert command("-n 900 -o out.npy --resume")[0] == 0
    # Windows has no such lock, and takes a lease.
    assert in_use == ["run.lock"]


@pytest.mark.parametrize("name", ["out.npy", "out.npz"])
def test_a_dangling_link_is_followed(command, table, name):
    Path("elsewhere").mkdir()
    Path(name).symlink_to("elsewhere/target")
    assert command(f"-n 50 --method cavity -o {name}")[0] == 0
    assert Path(name).is_symlink() and Path("elsewhere/target").is_file()
    assert len(read_shots(name)) == Record.load(name).n_shots == 50
    Path("link").symlink_to("elsewhere/saved")
    table.save("link")
    assert np.array_equal(table.load("elsewhere/saved").of_order(2), table.of_order(2))
    Path("lost.npy").symlink_to("nowhere/target")
    assert "nowhere does not exist" in command("-n 5 -o lost.npy")[1]


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7", "memory.max"),
        ("4:cpu:/\n3:memory:/slurm/job_7/step_0", "memory/slurm/job_7", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_counts(tmp_path, monkeypatch, membership, folder, name):
    (tmp_path / folder / "step_0").mkdir(parents=True)
    (tmp_path / folder / "step_0" / name).write_text("max\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    assert limits.available_memory() > 5e7
    (tmp_path / folder / name).write_text("5000000000\n")
    (tmp_path / folder / "memory.stat").write_text("anon 4950000000\ntotal_rss 4950000000\n")
    assert limits.available_memory() == 5e7


def test_a_limit_on_the_address_space_counts():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    code = "from cumsample.base import limits; print(limits.available_memory())"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    free = subprocess.check_output([sys.executable, "-c", code], preexec_fn=limit, env=environment)
    assert 0 < int(free) < 2 << 30


@pytest.mark.parametrize("words", ["sample gbs", "validate gbs", "sample circuit", "sample shots"])
def test_help_prints_in_ascii(words):
    command = [sys.executable, "-m", "cumsample", *words.split(), "--help"]
    text = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert text.isascii() and b"usage" in text and b"\\x" not in text
