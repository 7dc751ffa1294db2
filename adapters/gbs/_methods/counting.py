"""Count, then scatter: the state whose photons are counted, and where each photon then goes.

A photon that can no longer interfere is a classical particle. So a method may count the photons of
a simpler Gaussian state, and send each one to a detector, or to loss, at random. That is exact for

- fan-out: outputs with proportional amplitudes are one mode, split with vacuum;
- distinguishable photons, which have a mode of their own at each port;
- loss, which is applied last to a pure state. Its even total then carries over to the result.
"""

import functools
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import attrs
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cumsample.toolkit import Array, Floats, Indices, using_threads

from .._cumulants.photon_numbers import photon_distribution
from .._source import GaussianSource
from .._state.gaussian import GaussianState
from .._state.physical import is_physical
from .._state.structure import halves
from .split import purified

# Rows are proportional if the sine of their angle, squared, is below this: four decimals' rounding.
_PROPORTIONAL = 2e-5
# Counting costs more than a click, so it must leave at most this fraction of the modes.
_WORTH_MERGING, _FEWEST_TO_MERGE = 0.5, 25
# With a larger mean, a count could overflow its byte.
_MOST_PHOTONS = 6.0
# Loss is applied last if the check could see the parity or a one-sided bound that this preserves,
# in a state that often has more photons than are retained.
_VISIBLE, _MANY_PHOTONS, _OFTEN = 0.01, 10, 1e-3
_MOST_PURIFIED = 600


@attrs.frozen(eq=False, slots=False)
class Counting:
    """Detectors that count the photons of `state`, and a sparse matrix of their `routes`.

    Entry (i, j) is the probability that a photon counted by i arrives at the source's detector j.
    """

    state: GaussianState
    routes: Any

    @functools.cached_property
    def source(self) -> GaussianSource:
        """The counted state as a source."""
        return GaussianSource.from_state(self.state)

    def after(self, earlier: "Counting | None") -> "Counting":
        """If `earlier` is a way to draw this one's counts, the two steps as one."""
        return self if earlier is None else Counting(earlier.state, earlier.routes @ self.routes)


def _once_a_state(
    plan: Callable[[GaussianState], Counting | None],
) -> Callable[[GaussianState], Counting | None]:
    plans: WeakKeyDictionary[GaussianState, Counting | None] = WeakKeyDictionary()

    @functools.wraps(plan)
    def remembered(state: GaussianState) -> Counting | None:
        if state not in plans:
            with using_threads():
                plans[state] = plan(state)
        return plans[state]

    return remembered


@_once_a_state
def counting(state: GaussianState) -> Counting | None:
    """How to draw a state by counting, or None if it is better drawn as it is."""
    plan = _noiseless_counting(state)
    return plan and _with_dark_counts(plan, state.dark_rates)


@_once_a_state
def counting_before_loss(state: GaussianState) -> Counting | None:
    """As `counting`, and with loss applied last where that preserves something."""
    if state.has_counts and not state.means.any():
        plan = _noiseless_counting(state) or _as_it_is(state)
        lossless = _lossless(plan.state)
        if lossless and (lossless.state is not plan.state or state.dark_counts.any()):
            return _with_dark_counts(plan.after(lossless), state.dark_rates)
    return counting(state)


def _as_it_is(state: GaussianState) -> Counting:
    counted = attrs.evolve(state, dark_counts=0 * state.dark_counts, resolving=True, pseudo_pnr=1)
    return Counting(counted, sparse.eye_array(len(state.groups), format="csr"))


@_once_a_state
def _noiseless_counting(state: GaussianState) -> Counting | None:
    plan = _as_it_is(state)
    if state.indistinguishability < 1:
        separated, arrivals = plan.state.separated()
        routes = sparse.vstack([plan.routes, sparse.csr_array(arrivals)], format="csr")
        assert separated.amplitudes is not None
        # Each port's own mode is drawn as its input leaves, which keeps a band of time bins narrow.
        firsts = (separated.amplitudes != 0).argmax(axis=1)
        order = np.argsort([firsts[group[0]] for group in separated.groups], kind="stable")
        plan = Counting(separated.of_detectors(order), routes[order])
    merged = _merged(
        plan.state, is_needed := state.indistinguishability < 1 or state.pseudo_pnr > 1
    )
    return plan.after(merged) if merged or is_needed else None


def _merged(state: GaussianState, is_counted_anyway: bool) -> Counting | None:
    """One mode for each set of proportional outputs, if that saves enough."""
    modes = np.concatenate(state.groups)
    if state.amplitudes is None or len(modes) < _FEWEST_TO_MERGE:
        return None
    occupied = state.inputs != (1 if state.inputs.ndim == 1 else np.eye(len(state.inputs)))
    used = occupied.reshape(2, state.n_inputs, -1).any(axis=(0, 2))
    centres = state.centres / max(1, np.abs(state.centres).max())
    leaders, weights = _proportional_rows(state.amplitudes, used, centres, modes)
    detectors = np.arange(len(state.groups)).repeat(list(map(len, state.groups)))
    seen = weights > 0
    kept, origins = np.unique(leaders[seen], return_inverse=True)
    totals = np.bincount(origins, weights[seen])
    routes = sparse.csr_array(
        (weights[seen] / totals[origins], (origins, detectors[seen])),
        (len(kept), len(state.groups)),
    )
    # Modes that reach one and the same detector remain a group.
    alone = np.diff(routes.indptr) == 1
    labels = np.where(alone, routes.indices[routes.indptr[:-1]], -1 - np.arange(len(kept)))
    groups: dict[int, list[int]] = {}
    for origin, label in enumerate(labels.tolist()):
        groups.setdefault(label, []).append(origin)
    gains = totals / weights[kept]
    too_many = (state.photons[modes[kept]] * gains > _MOST_PHOTONS).any()
    most = len(state.groups) - 1 if is_counted_anyway else _WORTH_MERGING * len(state.groups)
    if not 0 < len(groups) <= most or too_many or (alone.all() and not is_counted_anyway):
        return None
    scales = np.sqrt(gains)
    amplitudes, means = state.amplitudes[modes[kept]], state.centres[modes[kept]]
    merged = state.with_modes(amplitudes * used * scales[:, None], means * scales, groups.values())
    return Counting(merged, routes[[group[0] for group in groups.values()]])


def _proportional_rows(
    amplitudes: Array, used: Array, centres: Array, modes: Indices
) -> tuple[Indices, Floats]:
    """For each of the modes, the place of one that it is proportional to; and its squared norm."""
    probes = np.random.default_rng(0).standard_normal((len(used) + 1, 16)).view(np.complex128)
    parts = (amplitudes.real, amplitudes.imag)
    weights = sum(np.einsum("mr,mr,r->m", one, one, used) for one in parts) + np.abs(centres) ** 2
    sketches = np.abs(amplitudes @ (probes[1:] * used[:, None]) + np.outer(centres, probes[0]))
    weights, leaders = weights[modes], np.arange(len(modes))
    places = np.flatnonzero(weights > 0)
    if len(places) < 2:
        return leaders, weights
    # Proportional rows have the same sketch, so only near neighbours need be compared in full.
    tree = KDTree(sketches[modes[places]] / np.sqrt(weights[places, None]))
    radius, free = 10 * np.sqrt(_PROPORTIONAL), np.ones(len(places), bool)
    close = tree.query(tree.data, [2], distance_upper_bound=radius)[0][:, 0] < radius
    # The strongest row of a set has lost the fewest digits to rounding.
    for one in np.flatnonzero(close)[np.argsort(-weights[places[close]].round(12), kind="stable")]:
        if free[one]:
            near = np.array(tree.query_ball_point(tree.data[one], radius))
            near = near[free[near]]
            rows, own = modes[places[near]], modes[places[one]]
            overlaps = amplitudes[rows] @ (amplitudes[own].conj() * used)
            overlaps += centres[rows] * centres[own].conj()
            bound = (1 - _PROPORTIONAL) * weights[places[near]] * weights[places[one]]
            same = near[np.abs(overlaps) ** 2 >= bound]
            leaders[places[same]], free[same] = places[one], False
    return leaders, weights


def _lossless(state: GaussianState) -> Counting | None:
    """A pure state whose counts, after a loss, are this one's."""
    count = len(state.groups)
    if sum(map(len, state.groups)) > _MOST_PURIFIED:
        return None
    given, state = state, state.of_detectors(np.arange(count))
    variances: Array = np.linalg.eigvalsh(state.reduced[1])
    parity = np.exp(-np.log(variances.clip(1e-300)).sum() / 2)
    if parity > 1 - 1e-6:
        return Counting(given, sparse.eye_array(count, format="csr"))
    if not 1e-4 < variances[0] < 1 or variances[-1] > 1e4:
        return None
    if parity < _VISIBLE and not _is_heralded(state.cov):
        return None
    if photon_distribution(variances, 0 * variances, 0)[_MANY_PHOTONS + 1 :].sum() < _OFTEN:
        return None
    # Before a common loss, the extreme variances of a pure state have the product 1.
    low, high = variances[[0, -1]] - 1
    efficiency = -low * high / max(low + high, 1e-300)
    before, vacuum = 1 + (variances - 1) / efficiency, np.eye(2 * state.n_modes)
    cov = vacuum + (state.cov - vacuum) / efficiency
    is_pure = np.allclose(before * before[::-1], 1, 0, 1e-8) and is_physical(cov, 1e-8)
    if not (is_pure and 0.5 < efficiency < 1):
        cov, efficiency = purified(state.cov), 1
    # Nobody sees the modes that purifying adds.
    groups = (*state.groups, *((mode,) for mode in range(state.n_modes, len(cov) // 2)))
    pure = GaussianState(cov, np.zeros(len(cov)), groups, resolving=True)
    return Counting(pure, efficiency * sparse.eye_array(len(groups), count, format="csr"))


def _is_heralded(cov: Floats) -> bool:
    """Whether each pair has a photon on either of two sides, and one side often loses none."""
    n = len(cov) // 2
    xx, xp, pp = cov[:n, :n], cov[:n, n:], cov[n:, n:]
    pairs = np.abs(xx - pp + 1j * (xp + xp.T)) > 1e-9
    for sides in halves(pairs):
        order = np.concatenate(sides)
        signs = np.repeat([1, -1], list(map(len, sides)))
        own = np.concatenate([order, order + n])
        # The eigenvalues are the thermal occupations 2n + 1, with the sign of their side.
        mixed = np.linalg.eigvals(np.tile(signs, 2)[:, None] * cov[np.ix_(own, own)]).real
        for side in (mixed[mixed > 0], -mixed[mixed < 0]):
            if -np.log((side + 1) / 2).sum() / 2 > np.log(_VISIBLE):
                return True
    return False


def _with_dark_counts(plan: Counting, rates: Floats) -> Counting:
    """False photons are Poisson, so a few empty modes can count them for all the detectors."""
    if not rates.any():
        return plan
    state, count = plan.state, int(np.ceil(rates.sum() / _MOST_PHOTONS))
    amplitudes = np.eye(state.n_modes) + 0j if state.amplitudes is None else state.amplitudes
    noisy = state.with_modes(
        np.pad(amplitudes, ((0, count), (0, 0))),
        np.pad(state.centres, (0, count)),
        [*state.groups, *([state.n_modes + extra] for extra in range(count))],
        dark_counts=np.append(state.dark_counts, np.full(count, -np.expm1(-rates.sum() / count))),
    )
    false = sparse.csr_array(rates[None] / rates.sum())
    return Counting(noisy, sparse.vstack([plan.routes, *[false] * count], format="csr"))
