"""The time from a source to its first checked shot, on four ordinary jobs, once compiled.

It runs under any release, so that two can be compared.
"""

import time

import networkx
import stim
from qiskit import transpile
from qiskit_ibm_runtime.fake_provider import FakeTorino

from cumsample import Sampler
from cumsample.adapters.circuits import CircuitSource, qaoa_circuit
from cumsample.adapters.empirical import EmpiricalSource
from cumsample.adapters.gbs import GaussianSource

backend = FakeTorino()
ring = qaoa_circuit(networkx.cycle_graph(50), gammas=[0.39], betas=[-0.39])
ring = transpile(ring, backend, seed_transpiler=1)
code = stim.Circuit.generated(
    "surface_code:rotated_memory_z", distance=3, rounds=5, after_clifford_depolarization=0.005
)
shots = code.compile_detector_sampler(seed=1).sample(50_000, append_observables=True)
club = networkx.karate_club_graph()
JOBS = {
    "144 modes": lambda: Sampler(GaussianSource.random(144, photons=1)),
    "a graph": lambda: Sampler(GaussianSource.from_graph(club, mean_photons=6), ones=6),
    "a noisy circuit": lambda: Sampler(CircuitSource(ring, noise=backend)),
    "a surrogate": lambda: Sampler(EmpiricalSource(shots, observables=1)),
}


def seconds(job):
    wall, core = time.perf_counter(), time.process_time()
    samples = job().sample(1, seed=1)
    return time.perf_counter() - wall, time.process_time() - core, samples.method


for name, job in JOBS.items():
    wall, core, method = min(seconds(job) for _ in range(3))
    print(f"{name}, by {method}: {wall:.2f} s, or {core:.2f} s of core time", flush=True)
