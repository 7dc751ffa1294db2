"""Gate-by-gate sampling with belief propagation (`paths`) on deep, dense and noisy circuits."""

import argparse
import ast
import json
import zipfile

import networkx as nx
import numpy as np
from common import data_file, report, report_rate, shots_per_second, timed, yardstick

import cumsample
from cumsample.adapters.circuits import CircuitSource, qaoa_circuit, read_circuit
from cumsample.adapters.circuits._analysis.energy import energies, exact_mean
from cumsample.adapters.circuits._builders import ising_terms
from cumsample.adapters.circuits._methods.paths.method import Paths
from cumsample.formats import read_shots

IBM_ENERGIES = [-79.786042, -109.353125, -125.371948, -137.224838, -145.540717]
CUTS = [41.538169, 45.238879]
# The angles and the energies a qubit at infinite size: Basso et al., arXiv:2110.14206.
GAMMAS = [[0.5], [0.3817, 0.6655], [0.3297, 0.5688, 0.6406]]
BETAS = [[-0.3927], [-0.4960, -0.2690], [-0.5500, -0.3675, -0.2109]]
LIMITS = [-0.303, -0.408, -0.473]


def ibm(n_qubits, depth):
    """A real circuit and its objective: the 127 qubits' energy, or the 40 qubits' cut."""
    circuit = read_circuit(data_file(f"qaoa/circuits_{n_qubits}_qubits.qpy"), depth - 1)
    if n_qubits == 127:
        text = data_file("qaoa/ising_127_qubits.txt").read_text()
        return circuit, ising_terms(ast.literal_eval(text))
    paulis = json.loads(data_file("qaoa/graph_40_qubits.json").read_text())["paulis"]
    edges = [tuple(i for i, x in enumerate(label[::-1]) if x == "Z") for label, _ in paulis]
    return circuit, dict.fromkeys(edges, -0.5) | {(): len(edges) / 2}


def dense(n_qubits, depth, seed=0):
    signs = np.random.default_rng(seed).choice([-1, 1], (n_qubits, n_qubits))
    terms = ising_terms(np.triu(signs, 1) / np.sqrt(n_qubits))
    return qaoa_circuit(terms, GAMMAS[depth - 1], BETAS[depth - 1]), terms


def off(values, true):
    """The mean's relative error, with one standard error. Above 0, it is too large in size."""
    error = values.std() / np.sqrt(len(values)) / abs(true)
    return f"{values.mean() / true - 1:+.2%} ± {error:.2%}"


def named(sampler):
    return f"{sampler.method} {sampler.order}" + ", which warns" * bool(sampler.model.caveats)


def without_exact(source):
    """`auto`, as it would choose for a wider circuit."""
    source.is_listable = False
    return cumsample.Sampler(source)


def deep(depths):
    for depth in depths:
        circuit, terms = ibm(127, depth)
        sampler = cumsample.Sampler(CircuitSource(circuit))
        values = energies(terms, sampler.sample(100_000 // depth, seed=1).bits)
        report(
            f"IBM 127, p = {depth}: {named(sampler)}",
            off(values, IBM_ENERGIES[depth - 1]),
            "0.3%",
            "0.1%",
        )


def small_dense(depths):
    for n_qubits, depth in ((n, p) for n in (20, 24) for p in depths if p <= 3):
        circuit, terms = dense(n_qubits, depth, seed=n_qubits)
        source = CircuitSource(circuit)
        sampler, pmf = without_exact(source), source.marginal(range(n_qubits))
        patterns = np.random.default_rng(1).choice(len(pmf), 500_000, p=pmf / pmf.sum())
        ours = np.sort(energies(terms, sampler.sample(50_000, seed=1).bits))
        true = np.sort(energies(terms, (patterns[:, None] >> np.arange(n_qubits) & 1).astype("u1")))
        tenth = ours[: len(ours) // 10].mean() / true[: len(true) // 10].mean() - 1
        found = f"{off(ours, exact_mean(terms, source.moments))}; best tenth {tenth:+.2%}"
        report(f"dense {n_qubits}, p = {depth}: {named(sampler)}", found, "2%", "0.5%")


def large_dense(depths):
    for depth in (p for p in depths if p <= 3):
        circuit, terms = dense(100, depth)
        sampler = cumsample.Sampler(CircuitSource(circuit))
        values = energies(terms, sampler.sample(4000, seed=1).bits) / 100
        report(f"dense 100, p = {depth}: {named(sampler)}", off(values, LIMITS[depth - 1]), "3%")


def regular(_):
    terms = ising_terms(nx.random_regular_graph(8, 100, seed=1))
    source = CircuitSource(qaoa_circuit(terms, [np.arctan(7**-0.5) / 2], [-np.pi / 8]))
    sampler, true = cumsample.Sampler(source), exact_mean(terms, source.moments)
    values = energies(terms, sampler.sample(200_000, seed=1).bits)
    report(f"8-regular 100 ({true:.2f}): {named(sampler)}", off(values, true), "1.5%", "0.3%")


def twirled_by_qiskit(model):
    """The same model with Pauli errors, made without cumsample."""
    from qiskit.quantum_info import Chi, pauli_basis
    from qiskit_aer.noise import NoiseModel, pauli_error

    twirled = NoiseModel(model.basis_gates)
    for name, errors in model._local_quantum_errors.items():
        for qubits, error in errors.items():
            rates = Chi(error.to_quantumchannel()).data.diagonal().real.clip(0)
            pairs = zip(pauli_basis(len(qubits)).to_labels(), rates / rates.sum(), strict=True)
            twirled.add_quantum_error(pauli_error(list(pairs)), name, qubits)
    for qubits, error in model._local_readout_errors.items():
        twirled.add_readout_error(error, qubits)
    return twirled


def routed(depths):
    from qiskit import transpile
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel
    from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

    backend = FakeGuadalupeV2()
    model = NoiseModel.from_backend(backend)
    for n_qubits, depth in ((8, 2), (10, 1)):
        terms = ising_terms(nx.random_regular_graph(3, n_qubits, seed=1))
        ideal = qaoa_circuit(terms, 0.6 * np.array(GAMMAS[depth - 1]), BETAS[depth - 1])
        # Routing through further qubits would make Aer's density matrix too large.
        links = [list(link) for link in backend.coupling_map if max(link) < n_qubits]
        circuit = transpile(ideal, None, ["cx", "rz", "sx", "x"], links, seed_transpiler=1)
        sampler = without_exact(CircuitSource(circuit, noise=backend))
        ours = sampler.sample(200_000, seed=1).bits
        for name, noise in (("twirled", twirled_by_qiskit(model)), ("untwirled", model)):
            simulator = AerSimulator(method="density_matrix", noise_model=noise)
            theirs = read_shots(
                simulator.run(circuit, shots=400_000, seed_simulator=1).result().get_counts()
            )
            energy = off(energies(terms, ours), energies(terms, theirs).mean())
            rates = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)).max()
            what = f"{n_qubits} routed qubits, p = {depth}, {named(sampler)}, against {name} Aer"
            report(what, f"{energy}; rates {rates:.4f}", "2%; 0.015" * (name == "twirled"))


def hardware(_):
    circuit, terms = ibm(40, 1)
    # The job is not charged for imports or for loading kernels.
    cumsample.Sampler(CircuitSource(dense(4, 1)[0], noise=(0, 0.1)), "paths")

    def whole_job():
        source = CircuitSource(circuit, noise=(0, 1 - 0.98676))
        return cumsample.Sampler(source).sample(10_000, seed=1).bits

    bits, seconds = timed(whole_job)
    with zipfile.ZipFile(data_file("qaoa/counts_40_qubits_p1.json.zip")) as archive:
        measured = read_shots(json.loads(archive.read(archive.namelist()[0])))
    cut, true = energies(terms, bits), energies(terms, measured)
    found = f"{cut.mean():.2f} ± {cut.std() / 100:.2f}; the hardware's is {true.mean():.2f}"
    report("IBM 40 with its cx fidelity: mean cut", found)
    report("its 10,000 shots, from the circuit", f"{seconds:.1f} s", f"{2000 / yardstick():.1f} s")


def speed(_):
    for what, circuit, noise, targets in (
        ("IBM 127, p = 2", ibm(127, 2)[0], None, ()),
        ("IBM 127, p = 5", ibm(127, 5)[0], None, (5, 30)),
        ("IBM 127, p = 5, with noise", ibm(127, 5)[0], (1e-4, 1e-2), ()),
        ("dense 100, p = 3", dense(100, 3)[0], None, (1, 10)),
    ):
        source = CircuitSource(circuit, noise=noise)
        sampler = cumsample.Sampler(Paths(sharpening=0.0).prepare(source, 1))
        report_rate(what, shots_per_second(sampler, 0.4), *targets)


def main():
    parts = [deep, small_dense, large_dense, regular, routed, hardware, speed]
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--depths", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    arguments = parser.parse_args()
    for name in arguments.only:
        by_name[name](arguments.depths)


if __name__ == "__main__":
    main()
