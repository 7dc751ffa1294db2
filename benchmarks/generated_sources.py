"""Random sources of many kinds, for `right_or_warned.py`. Each takes a width and a generator."""

import networkx as nx
import numpy as np
from qiskit import QuantumCircuit
from scipy.stats import unitary_group

from cumsample import CumulantSource
from cumsample.adapters.circuits import CircuitSource
from cumsample.adapters.gbs import GaussianSource
from cumsample.testing import TabulatedSource, all_patterns


def weighted(weights):
    return TabulatedSource(weights / weights.sum())


def flipped(probabilities, rate):
    for bit in range(len(probabilities).bit_length() - 1):
        probabilities = (1 - rate) * probabilities + rate * probabilities[
            np.arange(len(probabilities)) ^ 1 << bit
        ]
    return probabilities


def independent(n, rates):
    return np.where(all_patterns(n), rates, 1 - np.asarray(rates)).prod(axis=1)


def spins(n, rng):
    return TabulatedSource.ising(n, 10 ** rng.uniform(-2, -0.6), int(rng.integers(1 << 30)))


def chain(n, rng):
    s = 1.0 - 2 * all_patterns(n)[:, rng.permutation(n)]
    return weighted(
        np.exp(s[:, 1:] * s[:, :-1] @ rng.normal(0, 1, n - 1) + s @ rng.normal(0, 0.4, n))
    )


def blocks(n, rng):
    return weighted(np.kron(spins(n // 2, rng).probabilities, chain(n - n // 2, rng).probabilities))


def bursts(n, rng):
    fraction, quiet = 10 ** rng.uniform(-2.5, -1), rng.uniform(0.005, 0.08, n)
    return weighted((1 - fraction) * independent(n, quiet) + fraction * independent(n, 0.3))


def constrained(n, rng):
    ones = all_patterns(n).sum(axis=1)
    kept = ones % 2 == 0 if rng.random() < 0.5 else ones == rng.integers(1, n // 2 + 1)
    probabilities = independent(n, rng.uniform(0.1, 0.5, n)) * kept
    return weighted(flipped(probabilities, rng.choice([0, 0.005, 0.05])))


def interferometer(n, rng):
    inputs = int(rng.integers(2, n + 1))
    r = rng.uniform(0.1, 1.6) * rng.uniform(rng.choice([0.1, 1]), 1, inputs)
    t = unitary_group.rvs(n, random_state=rng)[:inputs] * rng.choice([0.3, 0.6, 0.9, 1]) ** 0.5
    return GaussianSource.from_experiment(r, t, paired=False)


def displaced(n, rng):
    means = rng.normal(0, 1.5, 2 * n) * (rng.random(2 * n) < 0.4)
    return GaussianSource(interferometer(n, rng).state.cov, means)


def twins(n, rng):
    half = n // 2
    mixing = unitary_group.rvs(half, random_state=rng) if rng.random() < 0.5 else np.eye(half)
    t = np.kron(mixing, np.eye(2)) * rng.choice([0.8, 1]) ** 0.5
    return GaussianSource.from_experiment(rng.uniform(0.2, 1.5, half), t, paired=True)


def graph(n, rng):
    edges = nx.gnp_random_graph(n, rng.uniform(0.3, 0.8), int(rng.integers(1 << 30)))
    edges.add_edge(0, 1)
    return GaussianSource.from_graph(edges, mean_photons=rng.uniform(1, n / 2))


def layered(n, rng, depth, last):
    edges = nx.gnp_random_graph(n, rng.uniform(0.2, 0.7), int(rng.integers(1 << 30))).edges
    circuit = QuantumCircuit(n)
    circuit.h(range(n))
    for _ in range(depth):
        angle = rng.uniform(0.1, 0.8)
        for a, b in edges:
            circuit.rzz(angle * rng.choice([-1, 1]), a, b)
        last(circuit)
    return CircuitSource(circuit)


def qaoa(n, rng):
    return layered(n, rng, rng.integers(1, 3), lambda c: c.rx(rng.uniform(-1, -0.3), range(n)))


def iqp(n, rng):
    return layered(n, rng, 1, lambda circuit: circuit.h(range(n)))


class Products(CumulantSource):
    """A weighted sum of distributions of independent bits. `means` is components × bits."""

    def __init__(self, weights, means):
        self.weights, self.means, self.n_bits = np.array(weights), means, means.shape[1]

    def moments(self, subsets):
        return self.weights @ self.means[:, subsets].prod(axis=2)


class NoisyParity(CumulantSource):
    """Independent bits, reweighted by 1 + `bias` × the parity of them all."""

    def __init__(self, means, bias):
        self.means, self.bias, self.n_bits = means, bias, len(means)

    def moments(self, subsets):
        inside, whole = self.means[subsets].prod(axis=1), self.means.prod()
        return (inside + self.bias * whole / inside) / (1 + self.bias * whole)


class Chain(CumulantSource):
    """An Ising chain with no field, whose bit i lies at `places[i]`."""

    def __init__(self, correlations, places):
        self.lengths = np.append(0, -np.log(correlations).cumsum())[places]
        self.n_bits = len(places)

    def moments(self, subsets):
        ends = np.sort(self.lengths[subsets], axis=1)
        if ends.shape[1] % 2:
            return np.zeros(len(ends))
        return np.exp((ends[:, ::2] - ends[:, 1::2]).sum(axis=1))


class Blocks(CumulantSource):
    """Independent small sources. Bit i is bit `places[i]` of them laid end to end."""

    def __init__(self, blocks, places):
        self.tables = np.array([block._moments for block in blocks])
        self.blocks, self.digits = divmod(places, blocks[0].n_bits)
        self.n_bits = len(places)

    def moments(self, subsets):
        masks = np.zeros((len(subsets), len(self.tables)), int)
        for bits in np.transpose(subsets):
            masks[np.arange(len(subsets)), self.blocks[bits]] += 1 << self.digits[bits]
        return self.tables[np.arange(len(self.tables)), masks].prod(axis=1)


def wide_chain(n, rng):
    return Chain(rng.uniform(0.1, rng.uniform(0.3, 0.98), n - 1), rng.permutation(n))


def wide_blocks(n, rng):
    size = int(rng.integers(3, 7))
    return Blocks([spins(size, rng) for _ in range(n // size)], rng.permutation(n - n % size))


def wide_bursts(n, rng):
    fraction, quiet = 10 ** rng.uniform(-2.5, -1), rng.uniform(0.01, 0.1, n)
    return Products(
        [1 - fraction, fraction], 1 - 2 * np.array([quiet, quiet * rng.uniform(1.2, 4)])
    )


def collective(n, rng):
    lean = 10 ** rng.uniform(-1.6, -0.6) * rng.choice([-1, 1], n, p=[q := rng.random(), 1 - q])
    return Products([0.5, 0.5], rng.uniform(-0.5, 0.5, n) + np.array([lean, -lean]))


def wide_parity(n, rng):
    return NoisyParity(rng.uniform(0.1, 0.8, n), rng.choice([0, 0.02, 0.3, 1]))


def wide_interferometer(n, rng):
    return interferometer(min(n, 100), rng)


def wide_qaoa(n, rng):
    circuit = QuantumCircuit(n - n % 2)
    circuit.h(circuit.qubits)
    graph = nx.random_regular_graph(int(rng.integers(3, 6)), n - n % 2, int(rng.integers(1 << 30)))
    angle = rng.uniform(0.1, 0.7)
    for a, b in graph.edges:
        circuit.rzz(angle * rng.choice([-1, 1]), a, b)
    circuit.rx(rng.uniform(-1, -0.3), circuit.qubits)
    return CircuitSource(circuit)


#: These are enumerated, at 8 to 12 bits.
SMALL = [spins, chain, blocks, bursts, constrained, interferometer, displaced, twins, graph]
SMALL += [qaoa, iqp]
#: These have closed forms for their low orders, at 30 to 200 bits.
WIDE = [wide_chain, wide_blocks, wide_bursts, collective, wide_parity, wide_interferometer]
WIDE += [wide_qaoa]
