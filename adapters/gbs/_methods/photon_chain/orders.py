"""What an order costs on a state, how often it truncates, and which order keeps a bound."""

import math
from weakref import WeakKeyDictionary

import attrs
import numpy as np
from scipy.special import betaln, gammaln, softmax

from cumsample import LimitError
from cumsample.toolkit import Bits, Floats, Indices, ordered_map, using_threads

from ..._source import GaussianSource
from ..._state.gaussian import GaussianState
from ..._state.structure import has_even_total, independent_parts
from .chain import OVERFLOW, PhotonChainModel
from .from_state import photon_chain

MAX_ORDER = 24
#: Slopes are within about 0.02 from here on, and lower orders are hardly faster.
USUAL_ORDER = 6
#: A chain that truncates this seldom is right in ways that no pilot could measure.
NEARLY_EXACT = 0.01
# The estimated core time of the pilot that measures a bound, and the truncated shots it hopes to
# see.
_PILOT_SECONDS, _PILOT_EVENTS = 2.0, 2000
# The shots that measure a sparse state's clusters.
_FEW_SHOTS = 1024
# The fast kernel runs so many shots with equally full tables at once, out of a batch of this size.
_BLOCK, _BATCH = 16, 1024

_cluster_distributions: WeakKeyDictionary[GaussianState, Floats | None] = WeakKeyDictionary()


def table_products(size: int) -> float:
    """The complex products of a loop hafnian with this many photons, within a tenth."""
    return 1.43 * size * 1.618**size


def shot_seconds(n_modes: int, order: int, loads: Floats) -> float:
    """The rough core time of a shot, given the distribution `loads` of its number of photons.

    The last entry of `loads` stands for all that are larger.
    """
    passes = np.array([15e-9 * size + 3e-10 * table_products(size) for size in range(order + 1)])
    totals = np.arange(len(loads))
    # A rare size of table leaves most of its block empty.
    at_once = _BATCH * np.cumsum((loads / (totals + 1))[::-1])[::-1]
    at_once = np.pad(at_once, (0, order + 1))[: order + 1]
    passes[:-1] *= 1 + (_BLOCK - 1) / (1 + 2 * at_once[:-1])
    passes[-1] *= 1 + (_BLOCK - 1) / (1 + _BATCH * loads[order:].sum())
    retired = np.maximum(totals - order, 0) * passes[-1]
    each_mode = (np.cumsum(passes)[np.minimum(totals, order)] + retired) / (totals + 1)
    return float(n_modes * (8e-8 + 2e-10 * n_modes) + loads @ (n_modes * each_mode + retired))


def retained_distribution(mean: float, variance: float, most: int | None = None) -> Floats:
    """A beta-binomial distribution of at most `most` clicks, or a negative binomial one."""
    if mean < 1e-12:
        return np.ones(1)
    if most is None:
        k = np.arange(min(int(mean + 20 * math.sqrt(variance)) + 2 * MAX_ORDER, 100_000))
        odds = max(variance / mean - 1, 1e-3)
        logs = gammaln(k + mean / odds) - gammaln(k + 1) + k * math.log(odds / (1 + odds))
    else:
        k, rate = np.arange(most + 1), min(mean / most, 1 - 1e-9)
        correlation = np.clip(
            (variance / (most * rate * (1 - rate)) - 1) / max(most - 1, 1), 1e-6, 0.99
        )
        logs = betaln(
            k + rate * (1 / correlation - 1), most - k + (1 - rate) * (1 / correlation - 1)
        )
        logs -= gammaln(k + 1) + gammaln(most - k + 1)
    distribution: Floats = softmax(logs)
    return distribution


def _cluster_distribution(state: GaussianState) -> Floats | None:
    """The distribution of a shot's largest cluster, where that is much less than its total."""
    # Loss couples every mode to every other, so only a pure state is worth a look for zeros.
    empty = attrs.evolve(state, means=0 * state.means, dark_counts=0 * state.dark_counts)
    if not has_even_total(empty) or max(map(len, independent_parts(state))) <= MAX_ORDER:
        return None
    if not (chain := photon_chain(state, USUAL_ORDER)).is_sparse:
        return None
    found = _pilot_loads(chain, _FEW_SHOTS)
    return np.pad(np.bincount(found) / len(found), (0, MAX_ORDER))


def source_loads(source: GaussianSource) -> Floats:
    """The rough distribution of a shot's total or, in a sparse state, of its largest cluster."""
    if (state := source.state) not in _cluster_distributions:
        _cluster_distributions[state] = _cluster_distribution(state)
    if (distribution := _cluster_distributions[state]) is not None:
        return distribution
    mean, variance = source.total_moments()
    return retained_distribution(mean, variance, None if source.has_counts else source.n_bits)


def chain_loads(chain: PhotonChainModel) -> Floats:
    """A cruder estimate, from the model alone."""
    total = chain.places.sum()
    mean = min(total, USUAL_ORDER) if chain.is_sparse else total
    return retained_distribution(mean, 3 * mean, None if chain.has_counts else chain.n_modes)


def truncated_fraction(source: GaussianSource, order: int) -> float:
    """An estimate of the fraction of shots that are truncated."""
    if not source.has_counts and order >= source.n_bits:
        return 0.0
    return float(source_loads(source)[order + 1 :].sum())


def _photon_tails(state: GaussianState) -> Floats:
    """The exact probability of more than 0, 1, ... `MAX_ORDER` photons."""
    with using_threads():
        excess, axes = np.linalg.eigh((state.cov - np.eye(len(state.cov))) / 2)
    squares, q = (state.means @ axes) ** 2 / 2, 1 / (1 + excess)
    k = np.arange(1, MAX_ORDER + 1)
    powers = (1 - q) ** (k[:, None] - 1)
    slopes = (powers @ (1 - q) + k * (powers @ (squares * q**2))) / 2
    distribution = [math.exp((np.log(q).sum() - squares @ q) / 2)]
    for n in k:
        distribution.append(slopes[:n] @ distribution[::-1] / n)
    return np.asarray(np.maximum(1 - np.cumsum(distribution), 1e-13))


def _loads(chain: PhotonChainModel, outcomes: Bits) -> Indices:
    """The most photons that each shot asks of its table, or a few more."""
    if chain.n_modes > chain.n_bits:
        return np.asarray(outcomes.sum(axis=1, dtype=np.int64))
    starts = np.flatnonzero(np.roll(chain.ends, 1))
    entering = np.ascontiguousarray(outcomes[:, chain.owners] * ~chain.ends)
    if chain.is_sparse:
        from .cpu.waiting import largest_clusters, new_waiting

        waiting, sizes = new_waiting(chain, len(outcomes)), np.zeros(len(outcomes), np.int64)
        waiting.counts[:] = entering.T
        largest_clusters(waiting, entering, sizes)
        return sizes
    return np.asarray(np.add.reduceat(entering, starts, axis=1, dtype=np.int64).max(axis=1))


def _pilot_loads(chain: PhotonChainModel, n_shots: int) -> Indices:
    """The loads of at least so many seeded shots."""
    from .cpu.kernel import ChainKernel

    kernel = ChainKernel(chain)
    step = kernel.shots_per_call

    def loads(first: int) -> Indices:
        return _loads(chain, kernel.shots(0, first, step, chain.n_uniforms)[0])

    with using_threads():
        return np.concatenate(list(ordered_map(loads, range(0, n_shots, step))))


def _measured_tails(chain: PhotonChainModel, bound: float) -> Floats:
    """Upper limits on the fraction of truncated shots at each order."""
    affordable = _PILOT_SECONDS / shot_seconds(chain.n_modes, chain.order, chain_loads(chain))
    found = _pilot_loads(chain, max(2048, int(min(_PILOT_EVENTS / bound, affordable))))
    over = (found > np.arange(MAX_ORDER + 1)[:, None]).sum(axis=1)
    # Three standard errors, and a twentieth for the pilot's own low order.
    return np.asarray(1.05 * (np.sqrt(over + 2.25) + 1.5) ** 2 / len(found))


def order_for_bound(source: GaussianSource, bound: float) -> int:
    """The lowest order that truncates at most `bound` of the shots."""
    chain = photon_chain(source.state, USUAL_ORDER)
    tails = np.minimum(_photon_tails(source.state), _measured_tails(chain, bound))
    most = OVERFLOW if chain.has_counts else 1
    alone = chain.n_modes == chain.n_bits or chain.ends.all()
    tails[
        _loads(chain, np.full((1, chain.n_bits), most, np.uint8))[0]
        if alone
        else chain.n_bits * most :
    ] = 0
    if tails[-1] <= bound:
        return int(np.argmax(tails <= bound))
    nearest = f"Ask for a bound of {1.1 * tails[-1]:.2g}, or leave" if tails[-1] < 0.5 else "Leave"
    raise LimitError(
        f"photon-chain cannot keep within {bound:g} of the true distribution on this state: up to "
        f"{100 * min(tails[-1], 1):.3g}% of its shots hold more than the {MAX_ORDER} photons "
        f"that can be retained. {nearest} out the bound and read `check()`."
    )
