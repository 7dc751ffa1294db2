"""What `auto` does with each kind of circuit, and how long it takes."""

import argparse
import inspect
import subprocess
import sys
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
from common import data_file, report, timed, yardstick
from deep_circuits import CUTS, IBM_ENERGIES, dense, ibm, named, off
from qiskit import QuantumCircuit

import cumsample
from cumsample.adapters.circuits import CircuitSource, iqp_circuit, qaoa_circuit
from cumsample.adapters.circuits._analysis.energy import energies

SHOTS = 100_000
GAMMAS, BETAS = np.array([0.25, 0.35, 0.45]), np.array([-0.53, -0.38, -0.23])


def grid(side):
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))


def trotter(graph, steps):
    circuit = QuantumCircuit(len(graph))
    for _ in range(steps):
        circuit.rx(0.4, circuit.qubits)
        circuit.rzz(0.3, *zip(*graph.edges, strict=True))
    return circuit


def xy_qaoa(graph, depth):
    circuit, ring = QuantumCircuit(len(graph)), np.arange(len(graph))
    circuit.x(ring[::3].tolist())
    for gamma, beta in zip(GAMMAS[:depth], BETAS, strict=False):
        circuit.rzz(2 * gamma, *zip(*graph.edges, strict=True))
        for qubit in [*ring[::2], *ring[1::2]]:
            circuit.rxx(beta, qubit, qubit - 1)
            circuit.ryy(beta, qubit, qubit - 1)
    return circuit


def kinds(_):
    cubic = nx.random_regular_graph(3, 100, seed=1)
    circuits = {
        "dense QAOA, 22 qubits, p = 2": dense(22, 2)[0],
        "3-regular QAOA, 100 qubits, p = 1": qaoa_circuit(cubic, 0.31, -0.39),
        "the same, p = 3": qaoa_circuit(cubic, GAMMAS, BETAS),
        "QAOA on a 7 × 7 grid, p = 3": qaoa_circuit(grid(7), GAMMAS, BETAS),
        "3-regular IQP, 100 qubits, angle 0.2": iqp_circuit(cubic, 0.2),
        "XY mixer on a ring, 100 qubits, p = 1": xy_qaoa(cubic, 1),
        "10 Trotter steps, chain of 60": trotter(nx.path_graph(60), 10),
        "4 Trotter steps, 6 × 6 grid": trotter(grid(6), 4),
    }
    # No row is charged for imports or for loading kernels.
    for method in ("paths", "window", "mps"):
        cumsample.Sampler(CircuitSource(trotter(grid(3), 2), engine="tensor-network"), method)
    for name, circuit in circuits.items():
        sampler, seconds = timed(lambda c=circuit: cumsample.Sampler(CircuitSource(c)))
        slopes = [one for one in sampler.check().figures if one.name == "pair slope"]
        slope = "".join(f"{one.found:.3f} ± {one.error:.3f}" for one in slopes)
        warned = "warns" if sampler.model.caveats else "no warning"
        report(name, f"{named(sampler)}; ready in {seconds:.1f} s; pair slope {slope}; {warned}")


def table(_):
    circuit = iqp_circuit(np.triu(np.random.default_rng(0).normal(scale=0.1, size=(100, 100))))
    seconds = timed(lambda: cumsample.cumulants(CircuitSource(circuit), 3))[1]
    report("dense IQP, 100 qubits: a table of order 3", f"{seconds:.1f} s", "10 s")


def command(pythons):
    """A fresh process, so that the time holds the imports and the files."""
    for n_qubits, depth in ((40, 1), (127, 1)):
        path, terms = data_file(f"qaoa/circuits_{n_qubits}_qubits.qpy"), ibm(n_qubits, depth)[1]
        ideal = (IBM_ENERGIES if n_qubits == 127 else CUTS)[depth - 1]
        options = ["--index", depth - 1, "-n", SHOTS, "--seed", 1, "-o", "shots.npy", "--quiet"]
        for name, python in pythons.items():
            words = map(str, [python, "-m", "cumsample", "sample", "circuit", path, *options])
            with tempfile.TemporaryDirectory() as folder:
                seconds = timed(subprocess.run, list(words), check=True, cwd=folder)[1]
                error = off(energies(terms, np.load(Path(folder) / "shots.npy")), ideal)
            what = f"IBM {n_qubits}, p = {depth}: {SHOTS:,} shots, {name}"
            report(what, f"{seconds:.1f} s; {error}")


def optimise(n_qubits, depth, iterations):
    """It runs alone in a process, and in release 0.1 too."""
    import time

    import numpy as np
    from qiskit.circuit import ParameterVector
    from scipy.optimize import minimize

    from cumsample.adapters.circuits import CumulantSampler, qaoa_circuit

    order = np.random.default_rng(1).permutation(n_qubits).reshape(-1, 2).tolist()
    edges = np.array([*((i, (i + 1) % n_qubits) for i in range(n_qubits)), *order])
    angles = ParameterVector("t", 2 * depth)
    ansatz = qaoa_circuit(edges.tolist(), angles[:depth], angles[depth:])
    sampler, times = CumulantSampler(seed=1), []

    def uncut(values):
        start = time.perf_counter()
        shots = sampler.run([(ansatz, values)], shots=4096).result()[0].data.meas
        times.append(time.perf_counter() - start)
        bits = shots.to_bool_array(order="little")
        return (bits[:, edges[:, 0]] == bits[:, edges[:, 1]]).mean()

    options = {"maxiter": iterations, "rhobeg": 0.2}
    minimize(uncut, [0.2] * depth + [-0.2] * depth, method="COBYLA", options=options)
    first, median, mean = times[0], np.median(times), np.mean(times)
    print(f"first {first:.2f} s, median {median:.2f} s, mean {mean:.2f} s of {len(times)}")


def loop(pythons):
    for case in ((16, 2, 30), (40, 1, 30)):
        code = f"{inspect.getsource(optimise)}\noptimise{case}"
        for name, python in pythons.items():
            with tempfile.TemporaryDirectory() as folder:
                found = subprocess.check_output([python, "-Wignore", "-c", code], cwd=folder)
            report(f"COBYLA, {case[0]} qubits, p = {case[1]}, {name}", found.decode().strip())


def main():
    by_name = {part.__name__: part for part in (kinds, table, command, loop)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--against", metavar="PYTHON", help="one that has another release")
    arguments = parser.parse_args()
    pythons = {"this release": sys.executable, "the other": arguments.against}
    yardstick()
    for name in arguments.only:
        by_name[name]({name: python for name, python in pythons.items() if python})


if __name__ == "__main__":
    main()
