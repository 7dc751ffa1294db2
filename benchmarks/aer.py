"""Error against time on the real QAOA circuits: `auto`, and Aer's matrix product states."""

import argparse

from common import report, timed
from deep_circuits import CUTS, IBM_ENERGIES, ibm, named, off
from qiskit import transpile
from qiskit_aer import AerSimulator

import cumsample
from cumsample.adapters.circuits import CircuitSource, qaoa_circuit
from cumsample.adapters.circuits._analysis.energy import energies
from cumsample.formats import read_shots


def by_aer(circuit, shots, bond):
    """Aer with its default sampler and direction of swaps, which were its most accurate."""
    simulator = AerSimulator(
        method="matrix_product_state", matrix_product_state_max_bond_dimension=bond
    )
    result, seconds = timed(lambda: simulator.run(circuit, shots=shots, seed_simulator=1).result())
    return read_shots(result.get_counts()), seconds


def compare(n_qubits, depth, arguments):
    circuit, terms = ibm(n_qubits, depth)
    ideal = (IBM_ENERGIES if n_qubits == 127 else CUTS)[depth - 1]
    name = f"{n_qubits} qubits, p = {depth}"
    sampler, ready = timed(lambda: cumsample.Sampler(CircuitSource(circuit)))
    for shots in (arguments.shots, 10 * arguments.shots):
        result, seconds = timed(sampler.sample, shots, seed=1)
        error = off(energies(terms, result.bits), ideal)
        report(f"{name}: {named(sampler)}, {shots:,} shots", f"{ready + seconds:.1f} s; {error}")
    simple = transpile(circuit, basis_gates=["u", "cx"], optimization_level=1)
    for bond in arguments.bonds:
        bits, seconds = by_aer(simple, arguments.shots, bond)
        error = off(energies(terms, bits), ideal)
        report(f"{name}: Aer, bond {bond}, {arguments.shots:,} shots", f"{seconds:.1f} s; {error}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--circuits", nargs="+", default=["127:2", "127:5"], metavar="N:P")
    parser.add_argument("--bonds", type=int, nargs="*", default=[4, 5, 8, 12, 16, 32])
    parser.add_argument("--shots", type=int, default=2000)
    arguments = parser.parse_args()
    # Neither side is charged for imports or for loading its kernels.
    small = qaoa_circuit([(0, 1)], [0.3], [0.3])
    for method in ("paths", "window"):
        cumsample.Sampler(CircuitSource(small, engine="tensor-network"), method).sample(1)
    by_aer(small, 1, 2)
    for words in arguments.circuits:
        compare(*map(int, words.split(":")), arguments)


if __name__ == "__main__":
    main()
