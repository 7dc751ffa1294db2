"""The conditional distribution that post-selected shots follow."""

import contextlib
import logging
import warnings

import numpy as np
from numpy.typing import ArrayLike

from .._selection import Selection
from .._utils.arrays import Floats, Indices
from .._utils.moments import members, walsh_hadamard
from .._utils.subsets import checked_subsets
from ..errors import AccuracyWarning, InputError, LimitError
from ..sampler import Sampler
from ..source import CumulantSource
from ..statistics import MAX_ORDER, Tally, pack
from ..statistics._tally import CountTally
from ._comparisons.histograms import Distribution, with_shot_noise
from ._sets import independent_seed, is_exact
from ._suite import Suite
from ._true_cumulants import equivalent_shots

_MAX_ENUMERATED_BITS = 24
# Each given bit doubles the cost of a moment.
_MAX_GIVEN_BITS = 4
_IMPOSSIBLE = 1e-9
# Reference shots are this many times those under test, as far as time and memory allow.
_OVERSAMPLING, _FEWEST_REFERENCE_SHOTS, _USUAL_REFERENCE_SHOTS = 10, 10_000, 200_000
_REFERENCE_SECONDS, _LONGEST_SECONDS, _REFERENCE_BYTES = 40, 300, 1 << 28

logger = logging.getLogger("cumsample")


def conditional(
    source: CumulantSource, suite: Suite, selection: Selection, n_shots: int, seed: int
) -> tuple[CumulantSource, Suite] | None:
    """The source and its suite given a selection, to test `n_shots` against; None if out of reach.

    The distribution is computed where that is possible, and otherwise sampled.
    """
    if any(bit >= source.n_bits for bit, _ in selection.given):
        return None
    if (computed := _computed(source, selection)) is not None:
        return (computed, _ConditionalSuite(suite)) if computed.kept >= _IMPOSSIBLE else None
    if (drawn := _drawn(source, selection, n_shots, seed)) is None:
        return None
    totals = None if selection.given else _exact_totals(suite.ones_distribution(seed), selection)
    if totals is None:
        totals = with_shot_noise(drawn.totals / drawn.totals.sum(), drawn.n_shots, seed)
    drawn.totals = totals.probabilities
    return drawn, _ConditionalSuite(suite, totals)


class _ConditionalSuite(Suite):
    """Keeps a suite's names. Its other true values are not those of the selected shots."""

    def __init__(self, suite: Suite, totals: Distribution | None = None) -> None:
        self.ones_name, self.rate_name, self._totals = suite.ones_name, suite.rate_name, totals
        if totals is not None:
            # The noise of reference shots swamps the cumulants of higher orders.
            self.default_order, self.max_table_entries = 3, 200_000

    def ones_distribution(self, seed: int) -> Distribution | None:
        return self._totals


def _exact_totals(whole: Distribution | None, selection: Selection) -> Distribution | None:
    if whole is None or whole.deviations is not None or selection.ones is None:
        return None
    totals = np.arange(len(whole.probabilities))
    pmf = whole.probabilities * ((selection.ones[0] <= totals) & (totals <= selection.ones[1]))
    return Distribution(pmf / pmf.sum()) if pmf.sum() > _IMPOSSIBLE else None


def _computed(source: CumulantSource, selection: Selection) -> "_Enumerated | _Given | None":
    given = dict(selection.given)
    found: _Enumerated | _Given | None = None
    if source.has_counts:
        return None
    with contextlib.suppress(LimitError):
        if source.n_bits <= min(_MAX_ENUMERATED_BITS, source.max_marginal_bits):
            found = _Enumerated(source, selection)
        elif not selection.ones and len(given) <= min(_MAX_GIVEN_BITS, source.max_order - 2):
            found = _Given(source, given)
    if found is not None and (source_shots := equivalent_shots(source)):
        found.n_shots = max(1, source_shots * found.kept)
    return found


def _drawn(
    source: CumulantSource, selection: Selection, n_tested: int, seed: int
) -> "_Drawn | None":
    """Reference shots, if a sampler that passes its check can draw enough of them."""
    logger.info("Drawing reference shots with the same selection.")
    with contextlib.suppress(InputError, LimitError), warnings.catch_warnings():
        # The report shows the source's own caveats. Any other caveat disqualifies the sampler.
        warnings.simplefilter("ignore", AccuracyWarning)
        sampler = Sampler(source, ones=selection.ones, given=dict(selection.given))
        seconds = sampler.estimate_seconds(1) * sampler.threads
        if set(sampler.model.caveats) - set(source.caveats):
            return None
        if seconds * _FEWEST_REFERENCE_SHOTS > _LONGEST_SECONDS:
            return None
        n_shots = min(
            max(_OVERSAMPLING * n_tested, _USUAL_REFERENCE_SHOTS),
            _REFERENCE_SECONDS / max(seconds, 1e-9),
            _REFERENCE_BYTES // source.n_bits,
        )
        return _Drawn(source, sampler, int(max(n_shots, _FEWEST_REFERENCE_SHOTS)), seed)
    return None


class _Drawn(CumulantSource):
    """The conditional distribution, estimated from a sampler's shots."""

    def __init__(self, source: CumulantSource, sampler: Sampler, n_shots: int, seed: int) -> None:
        self.n_bits, self._source, self.n_shots = source.n_bits, source, float(n_shots)
        if source_shots := equivalent_shots(source):
            self.n_shots = max(1, 1 / (1 / n_shots + 1 / (source_shots * sampler.kept_share)))
        self._shots = sampler.sample(n_shots, independent_seed(seed, "reference")).outcomes
        self._packed = None if source.has_counts else pack(self._shots)
        #: The probability of each total.
        self.totals: Floats = np.bincount(self._shots.sum(axis=1, dtype=np.int64)) / n_shots
        self._note = (
            f"Post-selected shots are compared with {n_shots:,} reference shots of "
            f"{sampler.method}, selected in the same way."
        )
        if not is_exact(sampler):
            self._note += (
                " That method passes its check on this source, but is approximate: a status of "
                "“close” may be its own error, and shots that it drew share that error."
            )

    @property
    def has_counts(self) -> bool:
        return self._source.has_counts

    @property
    def max_order(self) -> int:
        return min(self.n_bits, MAX_ORDER)

    @property
    def max_marginal_bits(self) -> int:
        return 0

    @property
    def caveats(self) -> tuple[str, ...]:
        return self._note, *self._source.caveats

    def cumulants(self, subsets: ArrayLike) -> Floats:
        rows = checked_subsets(subsets, self.n_bits)
        shots = self._packed or pack(self._shots > 0)
        return np.asarray(Tally(self.n_bits, 0, [rows]).add(shots).cumulants(rows))

    def outcome_cumulants(self, subsets: ArrayLike) -> Floats:
        if not self.has_counts:
            return super().outcome_cumulants(subsets)
        tally = CountTally(self.n_bits, [rows := checked_subsets(subsets, self.n_bits)])
        for some in np.array_split(self._shots, 1 + (self._shots.size >> 23)):
            tally.add(some)
        return tally.cumulants(rows)

    def outcome_variances(self) -> Floats:
        return np.array([column.var(ddof=1) for column in self._shots.T])

    def total_moments(self) -> tuple[float, float]:
        totals = np.arange(len(self.totals))
        mean = float(self.totals @ totals)
        return mean, float(self.totals @ (totals - mean) ** 2)


class _Enumerated(CumulantSource):
    """The conditional distribution, from the probability of every pattern."""

    n_shots: float | None = None

    def __init__(self, source: CumulantSource, selection: Selection) -> None:
        self.n_bits = source.n_bits
        pmf = source.marginal(range(self.n_bits)).clip(0)
        patterns = np.arange(len(pmf), dtype=np.uint32)
        low, high = selection.ones or (0, self.n_bits)
        pmf *= (low <= np.bitwise_count(patterns)) & (np.bitwise_count(patterns) <= high)
        for bit, value in selection.given:
            pmf *= patterns >> bit & 1 == value
        self.kept = float(pmf.sum())
        self._moments = walsh_hadamard(pmf / max(self.kept, _IMPOSSIBLE))

    def moments(self, subsets: ArrayLike) -> Floats:
        return np.asarray(self._moments[(1 << checked_subsets(subsets, self.n_bits)).sum(axis=1)])


class _Given(CumulantSource):
    """The distribution given a few bits, whose indicator is a sum of products of their spins."""

    n_shots: float | None = None

    def __init__(self, source: CumulantSource, given: dict[int, int]) -> None:
        self.n_bits, self._source, self._bits = source.n_bits, source, np.array([*given])
        self._spins = np.ones(self.n_bits)
        self._spins[self._bits] = [1 - 2 * value for value in given.values()]
        self.kept = float(self._joint(np.zeros((1, 0), np.int64))[0])

    @property
    def max_order(self) -> int:
        return min(3, self._source.max_order - len(self._bits))

    def moments(self, subsets: ArrayLike) -> Floats:
        rows = checked_subsets(subsets, self.n_bits)
        free, values = ~np.isin(rows, self._bits), self._spins[rows].prod(axis=1)
        for size in range(1, rows.shape[1] + 1):
            if (these := free.sum(axis=1) == size).any():
                values[these] *= self._joint(rows[these][free[these]].reshape(-1, size)) / self.kept
        return np.asarray(values)

    def _joint(self, rows: Indices) -> Floats:
        """The mean of the spins' product times the indicator, for rows without a given bit."""
        total = np.zeros(len(rows))
        for mask in range(1 << len(self._bits)):
            some = self._bits[members(mask)]
            joined = np.hstack([rows, np.tile(some, (len(rows), 1))])
            total += self._spins[some].prod() * (self._source.moments(joined) if joined.size else 1)
        return total / (1 << len(self._bits))
