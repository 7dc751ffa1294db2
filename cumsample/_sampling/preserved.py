"""Comparing the quantities that the user named with their true values."""

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from .._utils.arrays import Bits, Floats, Indices
from .._utils.subsets import all_subsets
from ..check import Figure
from ..domain import Domain
from ..errors import InputError
from ..quantity import Products, Quantity
from ..statistics import tolerances

# The user asked for the mean, so it may take a while. The variance is a bonus.
_MEAN_SECONDS, _VARIANCE_SECONDS = 120.0, 3.0
_MOST_TERMS_SQUARED = 700
# The pilot's shots are evaluated up to this many factors in all, and at least these shots.
_MOST_FACTORS, _FEWEST_SHOTS = 1 << 30, 4096
_TAIL_FRACTIONS = (0.0002, 0.002, 0.02)


class Preserved:
    """One quantity of one source. `mean` and `variance` are NaN where they are out of reach."""

    def __init__(self, quantity: Quantity, domain: Domain) -> None:
        self.quantity, self._domain = quantity, domain
        shots = domain.observed_shots()
        self._observed = None if shots is None else np.sort(self._values(shots))

    @functools.cached_property
    def mean(self) -> float:
        if self._observed is not None:
            return float(self._observed.mean())
        if self._is_of_counts:
            return self.quantity.constant + sum(map(self._count_mean, self.quantity.products))
        return self.quantity.constant + self._spin_mean(self._spin_products, _MEAN_SECONDS)

    @functools.cached_property
    def variance(self) -> float:
        if self._observed is not None:
            return float(self._observed.var())
        if self._is_of_counts:
            return self._count_variance()
        products = self._spin_products
        if math.isnan(self.mean) or sum(len(rows) for rows, _ in products) > _MOST_TERMS_SQUARED:
            return math.nan
        square = self._spin_mean(_squared(products), _VARIANCE_SECONDS)
        return float(np.maximum(square - (self.mean - self.quantity.constant) ** 2, 0))

    def figures(self, outcomes: Bits) -> Iterator[Figure]:
        """The mean, the variance and, against observed shots, the worst tail."""
        if math.isnan(self.mean):
            return
        quantity, values = self.quantity, self._values(outcomes)
        n_true = self._domain.n_shots if self._observed is None else len(self._observed)
        weight = 1 / len(values) + 1 / n_true
        variance = float(np.fmax(self.variance, values.var()))
        error = math.sqrt(variance * weight)
        tolerance = quantity.tolerance or self._default_tolerance(variance)
        yield Figure(f"mean of the {quantity.name}", values.mean(), self.mean, error, tolerance)
        if self._is_parity or math.isnan(self.variance):
            return
        squares = (values - values.mean()) ** 2
        tolerance = max(tolerances.PRESERVED_VARIANCE * self.variance, 1e-3 * self._smallest**2)
        name, error = f"variance of the {quantity.name}", math.sqrt(squares.var() * weight)
        yield Figure(name, squares.mean(), self.variance, error, tolerance)
        if self._observed is not None:
            tails = _tails(quantity.name, values, self._observed)
            yield max(tails, key=lambda one: (one.missed, one.gap / (one.tolerance + one.error)))

    def _default_tolerance(self, variance: float) -> float:
        if self._is_parity:
            return 2 * tolerances.RATE * self._smallest
        size = abs(self.mean - self.quantity.constant)
        deviation = math.sqrt(variance if math.isnan(self.variance) else self.variance)
        return tolerances.PRESERVED_MEAN * max(size, 2 * deviation, self._smallest)

    @property
    def _is_of_counts(self) -> bool:
        return self._domain.source.has_counts and not self.quantity.of_spins

    @property
    def _is_parity(self) -> bool:
        return self.quantity.of_spins and sum(len(w) for _, w in self.quantity.products) == 1

    @property
    def _smallest(self) -> float:
        """A small weight, which sets the scale where the quantity is nearly constant."""
        sizes = np.concatenate([[0.0], *(abs(weights) for _, weights in self.quantity.products)])
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0

    def _values(self, shots: Bits) -> Floats:
        n_factors = sum(rows.size for rows, _ in self.quantity.products)
        return self.quantity(shots[: max(_FEWEST_SHOTS, _MOST_FACTORS // max(n_factors, 1))])

    @functools.cached_property
    def _spin_products(self) -> list[Products]:
        """The terms in spins, without the constant: a bit is x = (1 − s)/2."""
        if self.quantity.of_spins:
            return list(self.quantity.products)
        padded, weights = [], []
        for rows, own in self.quantity.products:
            for kept in np.ndindex((2,) * rows.shape[1]):
                factors = np.where(kept, rows, -1)
                padded.append(np.pad(factors, ((0, 0), (2 - len(kept), 0)), constant_values=-1))
                weights.append(own * (-1) ** sum(kept) / 2 ** len(kept))
        return _collected(np.concatenate(padded), np.concatenate(weights))

    def _spin_mean(self, products: list[Products], most_seconds: float) -> float:
        domain = self._domain
        constant = sum(float(weights.sum()) for rows, weights in products if not rows.shape[1])
        products = [(rows, weights) for rows, weights in products if rows.size]
        try:
            seconds = sum(domain.moment_seconds(rows) for rows, _ in products)
            if not domain.source.has_counts and seconds <= most_seconds:
                return constant + sum(float(domain.moments(r) @ w) for r, w in products)
            return constant + _from_parities(domain, products)
        except InputError:
            return math.nan

    def _count_mean(self, products: Products) -> float:
        rows, weights = products
        source = self._domain.source
        means = source.outcome_cumulants(np.arange(source.n_bits)[:, None])[rows].prod(axis=1)
        return float(weights @ (means + self._covariances(rows) if rows.shape[1] == 2 else means))

    def _count_variance(self) -> float:
        ((rows, weights),) = self.quantity.products
        if rows.shape[1] != 1:
            return math.nan
        pairs = all_subsets(len(rows), 2)
        own = weights**2 @ self._covariances(np.repeat(rows, 2, axis=1))
        return float(own + 2 * weights[pairs].prod(axis=1) @ self._covariances(rows[pairs, 0]))

    def _covariances(self, pairs: Indices) -> Floats:
        source, differ = self._domain.source, pairs[:, 0] != pairs[:, 1]
        covariances = source.outcome_variances()[pairs[:, 0]]
        if differ.any():
            covariances[differ] = source.outcome_cumulants(pairs[differ])
        return covariances


def _from_parities(domain: Domain, products: list[Products]) -> float:
    """The mean of a few terms whose moments are out of reach, if the domain knows each."""
    if sum(len(rows) for rows, _ in products) > _MOST_TERMS_SQUARED:
        return math.nan
    total = 0.0
    for rows, weights in products:
        for row, weight in zip(rows, weights, strict=True):
            if (parity := domain.parity(row)) is None:
                return math.nan
            total += weight * parity
    return total


def _collected(padded: Indices, weights: Floats) -> list[Products]:
    """Like terms summed and grouped by degree. A row's −1 is no factor, and s² = 1."""
    padded = np.sort(padded)
    twice = np.pad(padded[:, 1:] == padded[:, :-1], ((0, 0), (0, 1)))
    padded = np.sort(np.where(twice | np.roll(twice, 1, axis=1), -1, padded))
    rows, places = np.unique(padded, axis=0, return_inverse=True)
    sums, degrees = np.bincount(places.ravel(), weights), (rows >= 0).sum(axis=1)
    return [
        (rows[degrees == degree, rows.shape[1] - degree :], sums[degrees == degree])
        for degree in np.unique(degrees)
    ]


def _squared(products: list[Products]) -> list[Products]:
    if not products:
        return []
    width = max(1, *(rows.shape[1] for rows, _ in products))
    padded = np.concatenate(
        [np.pad(r, ((0, 0), (width - r.shape[1], 0)), constant_values=-1) for r, _ in products]
    )
    weights = np.concatenate([weights for _, weights in products])
    a, b = np.triu_indices(len(weights))
    return _collected(np.hstack([padded[a], padded[b]]), weights[a] * weights[b] * (1 + (a != b)))


def _tails(name: str, values: Floats, observed: Floats) -> Iterable[Figure]:
    """The fraction of the shots beyond each of a few far quantiles of the observed ones."""
    weight, slack = 1 / len(values) + 1 / len(observed), 1e-9 * abs(observed).max()
    for fraction in _TAIL_FRACTIONS:
        at = int(fraction * len(observed))
        for word, sign, limit in (("below", -1, observed[at]), ("above", 1, observed[-1 - at])):
            found, true = (np.mean(sign * (one - limit) > slack) for one in (values, observed))
            error = math.sqrt(max(found * (1 - found), 1 / len(observed)) * weight)
            tolerance = max((tolerances.TAIL_FACTOR - 1) * float(true), tolerances.IMPOSSIBLE)
            words = f"fraction of shots with the {name} {word} {limit:.4g}"
            yield Figure(words, found, true, error, tolerance)
