"""`peps` on deep circuits that follow a chip's lattice."""

import argparse
import time

import networkx as nx
import numpy as np
from common import data_file, report, report_rate, shots_per_second, timed
from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import cumsample
from cumsample.adapters.circuits import CircuitSource, qaoa_circuit
from cumsample.formats import read_shots
from cumsample.toolkit import domain_of, pilot_shots, unchecked_model

BOSTON_CUT_AT_10 = 154.93
STABILISER = [61, 62, 63, 72], [60, 64, 81], [53, 54, 59, 65, 80, 82]
WEIGHT_TEN = [13, 29, 31], [9, 30], [8, 12, 17, 28, 32]
# Steps, the angle, the qubits measured in X, Y and Z, and the value of Begušić, Gray and Chan.
# With no qubits, the value is the mean of ⟨Z⟩.
KICKED = [
    (3, 1.1, STABILISER, -0.431),
    (3, 1.25, STABILISER, -0.691),
    *((5, k * np.pi / 32, ([], [], []), z) for k, z in ((4, 0.9048), (8, 0.4528), (10, 0.1803))),
    *((5, k * np.pi / 32, WEIGHT_TEN, z) for k, z in ((10, 0.0943), (12, 0.3175), (14, 0.749))),
    *((20, k * np.pi / 32, ([], [], [62]), z) for k, z in ((4, 0.849), (6, 0.681), (8, 0.269))),
]


def lattice(name):
    rows = np.loadtxt(data_file(f"lattices/{name}_edges.txt"))
    return {(int(row[0]), int(row[1])): row[2] if len(row) > 2 else 1.0 for row in rows}


def unweighted(graph):
    return dict.fromkeys(nx.convert_node_labels_to_integers(graph).edges, 1.0)


def ramp(edges, depth, step=0.75):
    layers = np.arange(1, depth + 1)
    return qaoa_circuit(edges, step * layers / depth, -step * layers[::-1] / depth)


def cuts(edges, bits):
    one, other = np.array(list(edges)).T
    return (bits[:, one] != bits[:, other]) @ np.array(list(edges.values()))


def mean(values, form=".2f"):
    return f"{values.mean():{form}} ± {values.std() / len(values) ** 0.5:{form}}"


def verdict(sampler):
    return f"{sampler.method}, {'passed' if sampler.check().passed else 'warned'}"


def boston(arguments):
    edges = lattice("boston_156")
    for depth in arguments.depths or (10, 25, 100):
        circuit, start = ramp(edges, depth), time.process_time()
        sampler, ready = timed(lambda circuit=circuit: cumsample.Sampler(CircuitSource(circuit)))
        spent, details = time.process_time() - start, sampler.model.details
        report(
            f"boston_156, p = {depth}: {verdict(sampler)}",
            f"cut {mean(cuts(edges, sampler.sample(arguments.shots, 1).bits))}; ready in "
            f"{ready:.0f} s ({spent:.0f} core s); bond {details['max_bond']}; last change "
            f"{details['last_change']:.1g}; sampling shift {details['sampling_shift']:.1g}",
        )
        if depth == 10:
            report_rate("boston_156, p = 10", shots_per_second(sampler, 0.5), 3, 30)


def aer(arguments):
    edges = lattice("boston_156")
    circuit = ramp(edges, 10)
    for bond in (4, 8, 16):
        simulator = AerSimulator(
            method="matrix_product_state", matrix_product_state_max_bond_dimension=bond
        )
        result, seconds = timed(lambda one=simulator: one.run(circuit, shots=200).result())
        errors = 100 * (cuts(edges, read_shots(result.get_counts())) / BOSTON_CUT_AT_10 - 1)
        report(f"Aer, bond {bond}, p = 10", f"{mean(errors, '.1f')}%; 200 shots in {seconds:.1f} s")


def small(arguments):
    hexagons = nx.Graph((end, e) for e in nx.hexagonal_lattice_graph(1, 2).edges for end in e)
    weights = np.random.default_rng(0).uniform(0.2, 1, 31)
    weighted = dict(zip(unweighted(nx.grid_2d_graph(4, 5)), weights, strict=True))
    for name, edges, depths in (
        ("two heavy hexagons", unweighted(hexagons), (25, 60)),
        ("4 × 4 grid", unweighted(nx.grid_2d_graph(4, 4)), (3, 10)),
        ("weighted 4 × 5 grid", weighted, (6,)),
    ):
        pairs = np.array(list(edges))
        for depth in arguments.depths or depths:
            source = CircuitSource(ramp(edges, depth))
            true = (1 - source.moments(pairs)) @ np.array(list(edges.values())) / 2
            sampler = cumsample.Sampler(source, "peps")
            bits = sampler.sample(arguments.shots, 1).bits
            found = f"cut {mean(100 * (cuts(edges, bits) / true - 1))}%; {slope(source, bits)}"
            report(f"{name}, p = {depth}: {verdict(sampler)}", found)


def slope(source, bits):
    """Of the shots' covariances against the true ones, on the pairs that the check compares."""
    pairs = domain_of(source).subsets(2, 1000)
    true, spins = source.cumulants(pairs), 1 - 2.0 * bits
    spins -= spins.mean(axis=0)
    return f"pair slope {mean(spins[:, pairs].prod(axis=2) @ true / (true @ true), '.3f')}"


def grid(arguments):
    source = CircuitSource(ramp(unweighted(nx.grid_2d_graph(7, 7)), 3))
    sampler = cumsample.Sampler(source)
    bits = sampler.sample(arguments.shots, 1).bits
    report(f"7 × 7 grid, p = 3: {verdict(sampler)}", slope(source, bits), "within 0.02")


def kicked(arguments):
    for steps, angle, (x, y, z), true in KICKED:
        if arguments.depths and steps not in arguments.depths:
            continue
        circuit = QuantumCircuit(127)
        for _ in range(steps):
            circuit.rx(angle, range(127))
            for pair in lattice("eagle_127"):
                circuit.rzz(-np.pi / 2, *pair)
        for qubit in x + y:
            circuit.rz(-np.pi / 2 * (qubit in y), qubit)
            circuit.h(qubit)
        sampler = cumsample.Sampler(CircuitSource(circuit))
        spins = 1 - 2.0 * sampler.sample(arguments.shots, 1).bits
        found = spins[:, x + y + z].prod(axis=1) if z else spins.mean(axis=1)
        name = f"kicked Ising, {steps} steps at {angle:.2f}: {verdict(sampler)}"
        report(name, mean(found, ".3f"), true)


def noisy(arguments):
    backend, edges = FakeGuadalupeV2(), unweighted(nx.cycle_graph(12))
    loop = [1, 2, 3, 5, 8, 11, 14, 13, 12, 10, 7, 4]
    circuit = transpile(ramp(edges, 10), backend, initial_layout=loop, seed_transpiler=1)
    simulator = AerSimulator.from_backend(backend, method="statevector")
    counts = simulator.run(circuit, shots=arguments.shots, seed_simulator=1).result().get_counts()
    report("12 noisy qubits, p = 10: Aer", mean(cuts(edges, read_shots(counts))))
    sampler = cumsample.Sampler(CircuitSource(circuit, noise=backend), "peps")
    samples, seconds = timed(sampler.sample, arguments.shots, 1)
    found = f"{mean(cuts(edges, samples.bits))}; {arguments.shots / seconds:.0f} shots/s"
    report(f"The same: {verdict(sampler)}", found)


def plot(arguments):
    """The cut against the depth. The error rate is fitted at p = 25, by interpolation."""
    from matplotlib import pyplot

    edges, depths = lattice("boston_156"), (3, 10, 25, 50, 100)
    saved = np.load(data_file("lattices/boston_156_shots.npz"))
    hardware = np.array([cuts(edges, saved[f"p{depth}"]) for depth in depths]) / len(edges)

    def drawn(depth, rate, count):
        source = CircuitSource(ramp(edges, depth), noise=(0, rate) if rate else None)
        model = unchecked_model(domain_of(source), "peps", 2)
        return cuts(edges, pilot_shots(model, count)) / len(edges)

    ideal = np.array([drawn(depth, 0, 512) for depth in depths])
    losses = [
        np.log(ideal[2].mean() - 0.5) - np.log(found.mean() - 0.5)
        for found in (hardware[2], drawn(25, 0.003, 8))
    ]
    rate = 0.003 * losses[0] / losses[1]
    fitted = np.array([drawn(depth, rate, 4) for depth in depths])
    _, axes = pyplot.subplots(figsize=(5.5, 3.4), layout="constrained")
    labels = "Ideal", "IBM's hardware", f"With an error rate of {rate:.2%} on each rzz"
    for label, found, style in zip(
        labels, (ideal, hardware, fitted), ("o-", "s-", "^--"), strict=True
    ):
        errors = found.std(axis=1, ddof=1) / found.shape[1] ** 0.5
        axes.errorbar(depths, found.mean(axis=1), errors, fmt=style, label=label, capsize=2)
        report(label, found.mean(axis=1).round(3))
    axes.set(xscale="log", xlabel="Layers p", ylabel="Mean cut, as a fraction of the best")
    axes.set_xticks(depths, depths)
    axes.legend(frameon=False, loc="lower center")
    pyplot.savefig(arguments.figure, dpi=110)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (boston, aer, small, grid, kicked, noisy, plot)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--depths", nargs="+", type=int)
    parser.add_argument("--shots", type=int, default=4000)
    parser.add_argument("--figure", default="deep-circuits.png")
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments)
