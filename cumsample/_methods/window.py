"""`window`: choosing the order of the bits, and each bit's parent set."""

from collections.abc import Sequence
from math import comb, isqrt

import numpy as np

from .. import progress
from .._utils import limits
from .._utils.arrays import Floats, Indices
from .._utils.subsets import all_subsets, subset_chunks
from ..method import Method, Offer, Setting
from ..source import CumulantSource
from ..table import cumulants
from .network import Network, checked_marginal, conditional_of_last

MAX_WINDOW = 16
# Triples show dependence that pairs cannot, such as a parity, but their number grows as M³.
MAX_TRIPLES = 1 << 20
# Candidates beyond the window's size, among which conditional information chooses.
SPARE_CANDIDATES = 3


class Window(Method):
    """A Bayesian network of exact conditionals. The order is one more than a bit's parents."""

    name, orders, default_order = "window", range(1, MAX_WINDOW + 1), 7
    payloads = (Network,)
    order_is_of_cumulants = True
    setting = Setting("window_size", "size {}")

    def cumulant_order(self, order: int) -> int:
        return order

    def multiply_adds(self, n_bits: int, order: int) -> int:
        return (30 + order) * n_bits

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        return int(24 * n_bits * 2**order)

    def memory(self, source: CumulantSource, order: int) -> int:
        return self.bytes_per_thread(source.n_bits, order)

    def offers(self, source: CumulantSource) -> list[Offer]:
        # Distant bits are left independent, so only the rates are sure to be preserved.
        widest = min(source.max_order, source.max_marginal_bits)
        orders = sorted({min(order, widest) for order in (self.default_order, 11)})
        return [Offer(self.name, k, 1, self.seconds(source.n_bits, k)) for k in orders]

    def prepare(self, source: CumulantSource, order: int) -> Network:
        return window_network(source, order)


def _entropy(probabilities: Floats) -> Floats:
    """The entropy along the first axis."""
    positive = np.maximum(probabilities, 1e-300)
    entropy: Floats = -(positive * np.log(positive)).sum(axis=0)
    return entropy


def dependence_matrix(source: CumulantSource) -> Floats:
    """The source's own couplings, or else each pair's mutual information.

    Where they are few enough, triples add the part of their cumulant that pairs do not explain.

    Parameters
    ----------
    source : CumulantSource
        The source to sample.
    """
    if (own := source.ties()) is not None:
        return own
    n_bits = source.n_bits
    limits.require_memory(
        128 * n_bits**2,
        f"Finding the mutual information of {n_bits:,} bits",
        lambda: f"{isqrt(max(0, limits.available_memory()) // 128):,} bits would fit.",
    )
    dependence = np.zeros((n_bits, n_bits))
    if source.max_order < 2:
        return dependence
    with_triples = source.max_order >= 3 and comb(n_bits, 3) <= MAX_TRIPLES
    table = cumulants(source, 3 if with_triples else 2)
    means, pairs = table.of_order(1).astype(np.float64), table.of_order(2)
    i, j = all_subsets(n_bits, 2).T
    rates = np.array([1 + means, 1 - means]) / 2
    joint = rates[:, None, i] * rates[None, :, j] + np.multiply.outer([[1, -1], [-1, 1]], pairs / 4)
    dependence[i, j] = _entropy(rates)[i] + _entropy(rates)[j] - _entropy(joint.reshape(4, -1))
    if with_triples:
        covariance = np.diag(1 - means**2)
        covariance[i, j] = covariance[j, i] = pairs
        _add_triples(dependence, means, covariance, table.of_order(3))
    symmetric: Floats = np.maximum(dependence + dependence.T, 0)
    return symmetric


def _add_triples(dependence: Floats, means: Floats, covariance: Floats, triples: Floats) -> None:
    variance = np.maximum(covariance.diagonal(), 1e-12)
    for places, subsets in subset_chunks(len(means), 3):
        i, j, k = subsets.T
        # In a chain a–b–c the cumulant is −2 κ_b κ_ab κ_bc / Var b. Subtracting that leaves a
        # Markov chain's dependence to mutual information alone, which finds its order exactly.
        through = [
            -2 * means[b] * covariance[a, b] * covariance[b, c] / variance[b]
            for a, b, c in ((j, i, k), (i, j, k), (i, k, j))
        ]
        excess = np.min((triples[places] - np.array(through)) ** 2, axis=0)
        information = np.minimum(excess / (2 * variance[i] * variance[j] * variance[k]), 0.5)
        for high, low in ((i, j), (i, k), (j, k)):
            np.add.at(dependence, (high, low), information)


def drawing_sequence(dependence: Floats) -> Indices:
    """An order in which each next bit is the one most dependent on those already drawn.

    Parameters
    ----------
    dependence : ndarray of float, shape (n_bits, n_bits)
        How strongly the bits of each pair depend on each other.
    """
    sequence = np.empty(len(dependence), np.int64)
    attraction = np.zeros(len(dependence))
    # Starting from the most dependent bit settles the first choice, and any between separate parts.
    preference = 1e-30 * dependence.sum(axis=1)
    for step in range(len(dependence)):
        sequence[step] = bit = int(np.argmax(attraction + preference))
        attraction += dependence[bit]
        attraction[bit] = -np.inf
    return sequence


def select_parents(
    candidates: Sequence[int], marginal: Floats, n_parents: int
) -> tuple[list[int], Floats]:
    """Drop the candidates that tell least about the bit given the others, down to `n_parents`.

    Parameters
    ----------
    candidates : sequence of int
        The bits that may be parents.
    marginal : ndarray of float
        The distribution of the candidates and then the bit. That of the kept ones is returned too.
    n_parents : int
        How many to keep.
    """
    parents = list(candidates)
    while len(parents) > n_parents:
        without = [marginal.reshape(-1, 2, 1 << d).sum(axis=1).ravel() for d in range(len(parents))]
        doubt = np.array([_entropy(p) - _entropy(p.reshape(2, -1).sum(axis=0)) for p in without])
        # Among equals, the one with the weakest dependence goes.
        drop = int(np.flatnonzero(doubt <= doubt.min() + 1e-14)[-1])
        del parents[drop]
        marginal = without[drop]
    return parents, marginal


def window_network(
    source: CumulantSource,
    order: int,
    *,
    dependence: Floats | None = None,
    sequence: Indices | None = None,
    spare: int = SPARE_CANDIDATES,
) -> Network:
    """A network whose windows hold `order` bits. It asks the source for one marginal a bit."""
    dependence = dependence_matrix(source) if dependence is None else dependence
    sequence = drawing_sequence(dependence) if sequence is None else sequence
    n_candidates = max(order, min(order + spare, source.max_marginal_bits)) - 1
    steps = []
    with progress.progress_bar(source.n_bits, "windows") as advance:
        for step, bit in enumerate(sequence.tolist()):
            # Latest first, so that equal values favour the bits drawn just before.
            earlier = sequence[:step][::-1]
            nearest = earlier[
                np.argsort(-dependence[bit, earlier], kind="stable")[:n_candidates]
            ].tolist()
            parents, marginal = select_parents(
                nearest, checked_marginal(source, [*nearest, bit]), order - 1
            )
            steps.append((bit, parents, conditional_of_last(marginal)))
            advance(1)
    return Network.from_steps(steps)
