"""Distances between the frequencies of outcomes and their true distribution."""

import math

import attrs
import numpy as np
from scipy.special import chdtrc, rel_entr

from ..._utils.arrays import Array, Bits, Floats, Indices
from ..._utils.moments import all_patterns
from ...errors import InputError, LimitError
from ...sampler import Sampler
from ...source import CumulantSource
from ...statistics import tolerances
from ...statistics._estimators import UNDEFINED, Estimate
from ...table import checked_source
from .._results import SIGNIFICANCE, Result, Status, judged

RESAMPLES = 100
#: A test decides nothing if shot noise alone gives this distance.
MAX_NOISE_DISTANCE = 0.1
# A distance is skewed; this many standard deviations above its mean matches SIGNIFICANCE.
_THRESHOLD = 4.5
UNTRUSTED = "The estimate of the true distribution cannot be trusted for this source."
# Rarer outcomes are pooled, so that the G statistic follows its distribution.
_FEWEST_EXPECTED = 10
#: Up to this many bits, the probability of every pattern is computed.
MAX_ENUMERATED_BITS = 20


@attrs.frozen(eq=False)
class Distribution:
    """The probabilities of some outcomes, exact or estimated.

    Parameters
    ----------
    probabilities : ndarray
        The probability of each outcome.
    deviations : ndarray, optional
        For an estimate, random draws of its error, along the first axis.
    n_draws : float
        The number of shots or draws behind an estimate, which knows nothing of rarer events.
    bias : float
        The total variation distance by which it may be off beyond its `deviations`.
    trusted : bool
        If false, the estimate is unreliable whatever its errors say, and decides no test.
    from_shots : bool
        Whether the probabilities are the frequencies of `n_draws` shots.

    Examples
    --------
    >>> from cumsample.validation import Distribution
    >>> import numpy as np
    >>> Distribution(np.array([0.25, 0.75])).padded(3).probabilities
    array([0.25, 0.75, 0.  ])
    """

    probabilities: Floats
    deviations: Floats | None = attrs.field(default=None, repr=False)
    n_draws: float = math.inf
    bias: float = 0.0
    trusted: bool = True
    from_shots: bool = False

    @property
    def errors(self) -> Floats:
        """The standard error of each probability."""
        if self.deviations is None:
            return np.zeros_like(self.probabilities)
        return np.asarray(np.sqrt(np.mean(self.deviations**2, axis=0)))

    def padded(self, length: int) -> "Distribution":
        """The same distribution of totals, extended with zeros.

        Parameters
        ----------
        length : int
            The least number of entries.
        """
        more = (0, max(0, length - len(self.probabilities)))
        deviations = None if self.deviations is None else np.pad(self.deviations, ((0, 0), more))
        return attrs.evolve(
            self, probabilities=np.pad(self.probabilities, more), deviations=deviations
        )

    def blurred(self, index: int) -> Floats:
        """The probabilities as a flat array, moved by one draw of their error.

        Parameters
        ----------
        index : int
            Which draw to take.
        """
        if self.deviations is None:
            return self.probabilities.ravel()
        return np.ravel(self.probabilities + self.deviations[index % len(self.deviations)])


@attrs.frozen(eq=False)
class Histogram:
    """Sorts shots into bins: a shot's bin is the sum of `weights` over its ones."""

    name: str
    weights: Indices
    truth: Distribution | None

    def count(self, bits: Bits) -> Indices:
        """How many of the shots fall in each bin."""
        bins = np.einsum("sb,b->s", bits, self.weights.astype(np.int32))
        return np.bincount(bins, minlength=int(self.weights.sum()) + 1)


def with_shot_noise(probabilities: Floats, n_shots: float | None, seed: int) -> Distribution:
    """Probabilities that are exact, or that are the frequencies of `n_shots` shots."""
    exact = np.where(probabilities > 1e-14, probabilities, 0)
    exact /= exact.sum()
    if n_shots is None:
        return Distribution(exact)
    draws = np.random.default_rng([seed, 2]).multinomial(round(n_shots), exact, RESAMPLES)
    return Distribution(exact, draws / round(n_shots) - exact, n_shots, from_shots=True)


def total_variation(frequencies: Floats, probabilities: Floats) -> float:
    """Half the summed absolute difference."""
    return float(np.abs(frequencies - probabilities).sum() / 2)


def kullback_leibler(frequencies: Floats, probabilities: Floats) -> float:
    """KL(frequencies ‖ probabilities), in nats."""
    return float(rel_entr(frequencies, probabilities).sum())


def _resampled(pmf: Floats, n_shots: int, seed: int) -> list[Floats]:
    generator = np.random.default_rng([seed, 3])
    return [generator.multinomial(n_shots, pmf / pmf.sum()) / n_shots for _ in range(RESAMPLES)]


def _permutation_distances(counts: Array, truth: Distribution, seed: int) -> Floats:
    """The distances between two sets of shots that are pooled and split again at random.

    Drawing from the source's frequencies would never meet the outcomes that its shots lack.
    """
    generator, n_shots = np.random.default_rng([seed, 11]), counts.sum()
    theirs = truth.n_draws * truth.probabilities.ravel()
    pooled = np.floor(counts + theirs + generator.random(len(counts))).astype(np.int64)
    pooled = pooled[pooled > 0]
    ours = generator.binomial(pooled, n_shots / (n_shots + truth.n_draws), (RESAMPLES, len(pooled)))
    sets = ours, pooled - ours
    first, second = (counts / counts.sum(axis=1, keepdims=True).clip(1) for counts in sets)
    return np.asarray(np.abs(first - second).sum(axis=1) / 2)


def distance_test(label: str, name: str, counts: Array, truth: Distribution, seed: int) -> Result:
    """The total variation distance, against what as many exact shots would give."""
    if not truth.trusted:
        return Result(label, f"{name} distance", UNDEFINED, None, Status.UNDECIDED, UNTRUSTED)
    n_shots, pmf = round(counts.sum()), truth.probabilities.ravel()
    seen = counts / counts.sum()
    again, exact = (
        np.array([total_variation(draw, truth.blurred(at)) for at, draw in enumerate(draws)])
        for draws in (_resampled(start, n_shots, seed) for start in (seen, pmf))
    )
    if truth.from_shots:
        exact = _permutation_distances(counts, truth, seed)
    distance, floor = total_variation(seen, pmf), float(exact.mean())
    status = judged(
        # A few shots in rare bins are no evidence, however unusual.
        significant=distance > floor + _THRESHOLD * exact.std() + 3 / n_shots + truth.bias,
        small=distance**2 - floor**2 <= tolerances.DISTANCE**2,
        too_noisy=floor + 3 / n_shots > MAX_NOISE_DISTANCE,
    )
    note = f"Noise alone gives {floor:.2g}."
    return Result(label, f"{name} distance", Estimate(distance, again.std()), floor, status, note)


def divergence_test(label: str, name: str, counts: Array, pmf: Floats, seed: int) -> Result:
    """The KL divergence from an exact distribution. It fails only on an impossible outcome."""
    n_shots, seen = round(counts.sum()), counts / counts.sum()
    floor = float(np.mean([kullback_leibler(draw, pmf) for draw in _resampled(pmf, n_shots, seed)]))
    if impossible := round(counts[pmf == 0].sum()):
        note = f"{impossible:,} shots have patterns that the source never gives."
        return Result(label, f"{name} KL", Estimate(np.inf, np.nan), floor, Status.FAIL, note)
    again = [kullback_leibler(draw, pmf) for draw in _resampled(seen, n_shots, seed)]
    estimate = Estimate(kullback_leibler(seen, pmf), np.std(again))
    return Result(label, f"{name} KL", estimate, floor, note=f"Noise alone gives {floor:.2g}.")


def worst_site_test(label: str, counts: Indices, pmfs: Floats, seed: int) -> Result:
    """The distance at the site whose counts depart most significantly from its row of `pmfs`."""
    n_shots = counts[0].sum()
    rare = pmfs * n_shots < _FEWEST_EXPECTED

    def pooled(values: Array) -> Floats:
        return np.column_stack([np.where(rare, 0, values), (values * rare).sum(axis=1)])

    # A shot or two in the pool is no evidence, however little is expected there.
    expected = pooled(pmfs * n_shots)
    expected[:, -1] = expected[:, -1].clip(1)
    seen = pooled(counts)
    statistics = 2 * (rel_entr(seen, expected) - seen + expected).sum(axis=1)
    p_values = chdtrc((~rare).sum(axis=1).clip(1), statistics)
    distances = np.abs(counts / n_shots - pmfs).sum(axis=1) / 2
    significant = p_values * len(pmfs) < SIGNIFICANCE / 2
    site = int(np.argmax(distances * significant) if significant.any() else np.argmin(p_values))
    found = distance_test(label, "single counts", counts[site], Distribution(pmfs[site]), seed)
    floor = found.ideal or 0
    status = judged(
        significant=bool(significant.any()),
        small=distances[site] ** 2 - floor**2 <= tolerances.DISTANCE**2,
        too_noisy=floor + 3 / n_shots > MAX_NOISE_DISTANCE,
    )
    note = f"At site {site}, the worst of {len(pmfs):,}. {found.note}"
    return attrs.evolve(found, status=status, note=note)


def site_counts(shots: Bits) -> Indices:
    """How often each site has each count, as sites × 256."""
    places = shots + np.arange(0, shots.shape[1] << 8, 256)
    return np.bincount(places.ravel(), minlength=shots.shape[1] << 8).reshape(-1, 256)


def exact_distances(source: CumulantSource, sampler: Sampler) -> tuple[float, float]:
    """How far a sampler's own distribution is from the source's, with no shot noise.

    Parameters
    ----------
    source : CumulantSource
        The true distribution, of at most 20 bits.
    sampler : Sampler
        A sampler whose method has `log_prob`.

    Returns
    -------
    tuple of float
        The total variation distance, and KL(sampler ‖ source) in nats.

    Raises
    ------
    LimitError
        If the patterns are too many to enumerate.

    Examples
    --------
    >>> from cumsample.validation import exact_distances
    >>> from cumsample import Sampler
    >>> from cumsample.testing import TabulatedSource
    >>> source = TabulatedSource([0.4, 0.1, 0.1, 0.4])
    >>> max(exact_distances(source, Sampler(source, "exact", backend="numpy"))) < 1e-5
    True
    """
    n_bits = checked_source(source).n_bits
    if not isinstance(sampler, Sampler):
        raise InputError(f"Expected a Sampler, not {type(sampler).__name__}. Shots go to validate.")
    if sampler.n_bits != n_bits:
        raise InputError(f"The sampler has {sampler.n_bits} bits, but the source has {n_bits}.")
    if n_bits > (most := min(MAX_ENUMERATED_BITS, source.max_marginal_bits)):
        raise LimitError(
            f"Exact distances go through all 2^{n_bits} patterns, and this source allows {most} "
            "bits at most. Test shots with `validate` instead."
        )
    drawn = np.exp(sampler.log_prob(all_patterns(n_bits)))
    pmf = with_shot_noise(source.marginal(range(n_bits)), None, 0).probabilities
    # Rounding in float32 must not make an impossible pattern possible.
    drawn[(pmf == 0) & (drawn < 1e-7)] = 0
    return total_variation(drawn, pmf), kullback_leibler(drawn, pmf)
