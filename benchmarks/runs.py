"""What workers gain and what streaming to disk costs, on P65-5.

python benchmarks/runs.py [--seconds S] [--folder F]
python benchmarks/runs.py --long    # 1e8 shots with a kill -9 on the way; needs 4 GB of disk
"""

import argparse
import filecmp
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from common import jiuzhang, report, shots_per_second, times_in_turn, typical

from cumsample import Sampler
from cumsample._runs.cluster import local_client


def label(sampler):
    return f"{sampler.method}, order {sampler.order}"


def workers(sampler, seconds):
    """One and two workers of one thread each, after a run that delivers and compiles the model."""
    rate = shots_per_second(sampler, seconds / 10)
    count = int(rate / sampler.threads * 2 * seconds)
    two_threads = Sampler(sampler.model, threads=2)
    with local_client(sampler.model, 1, 1) as one, local_client(sampler.model, 2, 1) as two:
        for client in (one, two):
            sampler.sample(count // 8, seed=0, client=client)
        alone, together, threaded = times_in_turn(
            lambda: sampler.sample(count, seed=1, client=one),
            lambda: sampler.sample(count, seed=1, client=two),
            lambda: two_threads.sample(count, seed=1),
        )
    report(f"Two workers against one: {label(sampler)}", typical(alone / together), "1.7×", "1.9×")
    report(f"Two workers against two threads: {label(sampler)}", typical(threaded / together))


def streaming(sampler, seconds, folder):
    """A run into a file, forced to disk at its end, against the same shots in memory."""
    count = int(shots_per_second(sampler, seconds / 10) * seconds)

    def into(name):
        return lambda: sampler.sample_to_file(Path(tempfile.mkdtemp(dir=folder), name), count, 1)

    names = ["shots.npy", "shots.b8"]
    in_memory, *on_disk = times_in_turn(lambda: sampler.sample(count, seed=1), *map(into, names))
    for name, spent in zip(names, on_disk, strict=True):
        what = f"Cost of streaming to {Path(name).suffix}: {label(sampler)}"
        report(what, typical(spent / in_memory - 1, "{:+.1%}"), "5%")


def watched(words, stop=lambda: False):
    """Run the command until it ends, or kill it once `stop()`. Gives its peak memory in bytes."""
    process = subprocess.Popen([sys.executable, "-m", "cumsample", "sample", *map(str, words)])
    watcher, peak = psutil.Process(process.pid), 0
    while process.poll() is None and not stop():
        peak = max(peak, watcher.memory_info().rss)
        time.sleep(0.05)
    process.kill()
    if process.wait() > 0:
        sys.exit("The command failed.")
    return peak


def long_run(source, folder):
    """Peak memory at two lengths, and a killed and resumed run against an uninterrupted one."""
    Sampler(source, "window", 4).model.save(folder / "model")
    words = ["model", folder / "model", "--seed", "1", "--quiet", "--resume"]
    for count in ("1e6", "1e8"):
        peak = watched([*words, "-n", count, "-o", folder / f"{count}.b8"])
        report(f"Peak memory for {count} shots", f"{peak / 1e6:.0f} MB")
    words += ["-n", "1e8", "-o", folder / "killed.b8"]
    shots = folder / "killed.b8.partial/run.shots"
    watched(words, lambda: shots.exists() and shots.stat().st_size > 1e9)
    watched(words)
    same = filecmp.cmp(folder / "1e8.b8", folder / "killed.b8", shallow=False)
    report("1e8 shots, killed and resumed, equal the uninterrupted run", same, True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=3, help="the length of a timed run")
    parser.add_argument("--folder", default=".", help="on the disk to be measured")
    parser.add_argument("--long", action="store_true", help="draw 1e8 shots instead")
    arguments = parser.parse_args()
    source = jiuzhang("P65-5")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        if arguments.long:
            return long_run(source, Path(folder))
        default = Sampler(source)
        workers(default, arguments.seconds)
        for sampler in (default, Sampler(source, "single-elision", 3)):
            streaming(sampler, arguments.seconds, Path(folder))
    return None


if __name__ == "__main__":
    main()
