"""Record what the installed release offers and stores: `python record.py FOLDER`."""

import sys
import warnings
from pathlib import Path
from unittest import mock

import networkx
import numpy as np
import stim
import surface

from cumsample import Sampler, cumulants
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, qaoa_circuit
from cumsample.adapters.empirical import EmpiricalSource
from cumsample.adapters.gbs import GaussianSource
from cumsample.backends.numpy import NumpyBackend
from cumsample.validation import validate

N_SHOTS, SEED = 200, 1


def samplers():
    """A sampler for each method, each class of payload and each kind of post-selection."""
    clicks = GaussianSource.random(8, transmission=0.4)
    counts = GaussianSource.random(6, resolving=True, dark_counts=0.01)
    graphs = networkx.disjoint_union(networkx.cycle_graph(4), networkx.complete_graph(3))
    two_graphs = GaussianSource.from_graph(graphs, mean_photons=2, resolving=True)
    qaoa = qaoa_circuit(networkx.petersen_graph(), [0.3, 0.5], [-0.4, -0.2])
    clifford = iqp_circuit({(0, 1): 1, (1, 2): 1, (0, 2, 3): 1, 4: 2}, np.pi / 4)
    code = stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=3, after_clifford_depolarization=0.05
    )
    events = code.compile_detector_sampler(seed=1).sample(20_000, append_observables=True)
    two_of_six = EmpiricalSource(np.random.default_rng(0).random((2000, 6)).argsort() < 2)
    for method in ("exact", "window", "cavity", "single-elision", "double-elision", "mixture"):
        yield method, Sampler(clicks, method)
    yield "exact-given", Sampler(clicks, "exact", given={0: 1})
    yield "cavity-ones", Sampler(clicks, "cavity", ones=(2, 4))
    for method, order in (("field-mixture", 2), ("field-mixture", 3), ("photon-chain", 4)):
        yield f"{method}-{order}", Sampler(clicks, method, order)
        yield f"{method}-{order}-counts", Sampler(counts, method, order)
    yield "parts", Sampler(two_graphs, "parts")
    yield "paths", Sampler(CircuitSource(qaoa), "paths", 2)
    yield "paths-noise", Sampler(CircuitSource(qaoa, noise=(0.01, 0.03)), "paths")
    yield "mps", Sampler(CircuitSource(qaoa, readout_error=0.02), "mps")
    yield "stabiliser", Sampler(CircuitSource(clifford, noise=(0.01, 0.03)), "stabiliser")
    yield "faults", Sampler(EmpiricalSource(events, observables=1), "faults")
    yield "running-count", Sampler(two_of_six, "running-count")
    yield "window-fitted", Sampler(EmpiricalSource(events[:, :-1]), "window")


def interrupted_run(model, output):
    """Leave the folder of a run that was stopped after its first checkpoints."""
    sampler = Sampler(model, backend=NumpyBackend(), threads=1)
    kernel, calls = sampler._engine.kernel, iter(range(3))
    shots = kernel.shots

    def shots_until_interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return shots(*arguments)

    n_shots = 4 * max(kernel.shots_per_call, kernel.width)
    with mock.patch.object(kernel, "shots", shots_until_interrupted):
        try:
            sampler.sample_to_file(output, n_shots, SEED, batch_size=100)
        except KeyboardInterrupt:
            Path(f"{output}.partial/run.lock").unlink()
            return
    raise RuntimeError("The run ended before it was interrupted.")


def record(folder):
    (folder / "surface.json").write_text(surface.as_json(), "utf-8")
    for name in ("models", "runs"):
        (folder / name).mkdir()
    models = {name: sampler.model for name, sampler in samplers()}
    shots = {}
    for name, model in models.items():
        model.save(folder / "models" / name)
        shots[name] = Sampler(model, backend="numpy").sample(N_SHOTS, SEED).outcomes
    np.savez_compressed(folder / "shots.npz", **shots)
    for name in ("photon-chain-4-counts", "paths"):
        interrupted_run(models[name], folder / "runs" / f"{name}.npy")
    source = GaussianSource.random(8, transmission=0.4)
    samples = Sampler(source, "cavity", ones=(2, 4)).sample(N_SHOTS, SEED)
    samples.save(folder / "samples.b8")
    cumulants(source, 3).save(folder / "table")
    report = validate(source, Sampler(source).sample(5000, SEED), order=2)
    (folder / "validation.json").write_text(report.to_json(), "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
