"""What `auto` and the check know about single photons."""

import math

import numpy as np
from scipy.special import poch

from cumsample import Domain, Model
from cumsample.statistics import slope
from cumsample.toolkit import (
    METHODS,
    Bits,
    Conserved,
    Figure,
    Floats,
    Indices,
    Offer,
    cumulants_from_moments,
    tolerances,
)

from . import clicks, photon_numbers, probabilities
from .model import FockModel
from .source import FockSource
from .state import FockState

# The time that the check may spend on each order of cumulants, and on a further statistic.
_ORDER_SECONDS, _EXTRA_SECONDS = 1.5, 0.1
# `auto` takes exact shots up to this time each, about 32 photons, since random phases would fail.
_SLOWEST_SHOT = 2.0
_TABLE_SECONDS = 10.0
# The inputs times the subsets for which the error of random phases is calculated.
_SLOPE_WORK = 60_000


class FockDomain(Domain):
    """Puts exact sampling first, and keeps the check to the cumulants that are quick."""

    source_type = FockSource
    source: FockSource

    def offers(self, offers: list[Offer]) -> list[Offer]:
        exact = METHODS["clifford-clifford"].offers(self.source)
        if exact and exact[0].seconds <= _SLOWEST_SHOT:
            return exact
        phases = [offer for offer in offers if offer.method == "random-phases"]
        general = [offer for offer in super().offers(offers) if self._is_worth_a_trial(offer)]
        return list(dict.fromkeys(phases + general))

    def _is_worth_a_trial(self, offer: Offer) -> bool:
        method, n_bits = METHODS[offer.method], self.source.n_bits
        # Pairs alone give worse triples than random phases do, and a pilot would not notice.
        if method.reads_table and offer.order < 3:
            return False
        size = min(method.cumulant_order(offer.order), n_bits)
        count = math.comb(n_bits, size) if method.reads_table else n_bits
        return count * clicks.moment_seconds(self.source.state, size) <= _TABLE_SECONDS

    def conserved(self) -> list[Conserved]:
        state = self.source.state
        if not state.resolving or state.dark_counts.any() or state.photons is None:
            return []
        if state.photons.sum() - state.mean_photons > 1e-12 * state.photons.sum():
            return []
        total = state.photons.sum() + state.heralded.sum()
        return [Conserved("the number of photons", np.arange(self.source.n_bits), total)]

    def distribution(self) -> Floats | None:
        seconds = clicks.moment_seconds(self.source.state, self.source.n_bits)
        return super().distribution() if seconds <= _EXTRA_SECONDS else None

    def total_distribution(self) -> Floats | None:
        state = self.source.state
        if not state.resolving or state.dark_counts.any():
            return None
        photons = probabilities.total_distribution(state, _EXTRA_SECONDS)
        return None if photons is None else np.pad(photons, (int(state.heralded.sum()), 0))

    def covariance(self) -> Floats | None:
        state = self.source.state
        return photon_numbers.count_covariance(state) if state.resolving else None

    def moment_seconds(self, subsets: Indices) -> float:
        return len(subsets) * clicks.moment_seconds(self.source.state, subsets.shape[1])

    def subsets(self, size: int, most: int) -> Indices | None:
        """Where the usual number would take too long, those with the largest cumulants."""
        state, n_bits, count = self.source.state, self.source.n_bits, self._affordable(size)
        if size == 1 or count >= min(most, math.comb(n_bits, size)):
            return None
        generator = np.random.default_rng(0)
        sites = np.sort(generator.permutation(n_bits)[:1000])
        strengths = np.abs(photon_numbers.count_covariance(state.of_detectors(sites)))
        np.fill_diagonal(strengths, 0)
        pairs = np.column_stack(np.triu_indices(len(sites), 1))
        chosen = pairs[np.argsort(-strengths[tuple(pairs.T)].round(12), kind="stable")[:count]]
        if size == 3:
            through = (strengths[chosen[:, 0]] * strengths[chosen[:, 1]]).round(15)
            chosen = np.sort(np.column_stack([chosen, through.argmax(axis=1)]))
        return np.asarray(sites[np.unique(chosen[np.diff(chosen).all(axis=1)], axis=0)])

    def _affordable(self, size: int) -> int:
        state = self.source.state
        if state.resolving:
            each = 1e-8 * len(state.numbers) * (size * state.seen.shape[1]) ** size
            return 1 << 62 if size == 2 else int(_ORDER_SECONDS / each)
        return int(_ORDER_SECONDS / clicks.vacuum_seconds(state, size))

    def model_figures(self, model: Model, outcomes: Bits) -> list[Figure]:
        if model.method != "random-phases":
            return []
        state, payload = self.source.state, model.payload_as(FockModel)
        statistics = []
        for size in (2, 3):
            statistic = _slope_of_random_phases(state, payload, size)
            if statistic is not None and not statistic.decided:
                statistic = _slope_of_random_phases(state, payload, size, effort=5)
            statistics += [] if statistic is None else [statistic]
        return statistics


def _slope_of_random_phases(
    state: FockState, model: FockModel, size: int, effort: int = 1
) -> Figure | None:
    """The slope of the model's photon-number cumulants against the true ones, by calculation.

    Behind a deep circuit they are too small for a pilot. Once the N photons that interfere are
    known, the model's moments are those of coherent states, times N (N − 1) ⋯ / N^size. So each
    subset of detectors draws its photons twice, and gives an unbiased estimate of its error.
    """
    inputs = np.flatnonzero(model.blocks == np.bincount(model.blocks, model.interfering).argmax())
    interfering, generator = model.interfering[inputs, None], np.random.default_rng(0)
    detectors = np.flatnonzero(state.arrivals[:, inputs].any(axis=1))
    count = effort * int(np.clip(_SLOPE_WORK / len(inputs) / state.seen.shape[1] ** size, 50, 2000))
    if len(detectors) < size or not interfering.all() or state.seen.shape[1] > 4:
        return None
    subsets = np.array([generator.choice(detectors, size, replace=False) for _ in range(count)])
    true = photon_numbers.count_cumulants(state, subsets)
    if np.isnan(slope(true, true)):
        return None
    both = np.concatenate([subsets, subsets])
    photons = [generator.choice(len(row), len(both), p=row) for row in model.numbers[inputs]]
    kept = generator.binomial(photons, interfering)
    seen = state.seen[:, :, inputs] * np.sqrt(state.overlap / interfering.T)
    powers = kept[:, None] ** np.arange(size + 1.0)[:, None]
    falling = np.stack([poch(kept - order + 1, order) for order in range(size + 1)], axis=1)
    total, sizes = kept.sum(axis=0).clip(1), np.bitwise_count(np.arange(1 << size))[:, None]
    exact = photon_numbers.factorial_moments(seen, both, falling, 1)
    modelled = photon_numbers.factorial_moments(seen, both, powers, 1)
    modelled *= poch(total - sizes + 1, sizes) / (1.0 * total) ** sizes
    gaps = (cumulants_from_moments(modelled) - cumulants_from_moments(exact)).reshape(-1, 2, count)
    errors = gaps[-1].mean(axis=0)
    if size == 3:
        # The law of total cumulance adds the covariance of a pair's error with the third mean.
        classical = np.einsum("ks,ksj->js", photons - kept, model.classical[inputs][:, both])
        means = (exact[[1, 2, 4]] + classical).reshape(3, 2, count)
        errors += (np.diff(gaps[[6, 5, 3]], axis=1) * np.diff(means, axis=1)).sum(axis=(0, 1)) / 2
    bias = float(slope(errors, true))
    error = np.linalg.norm(true * (errors - bias * true)) / (true @ true)
    name = f"calculated {'pair' if size == 2 else 'triple'} slope of the photon numbers"
    return Figure(name, 1 + bias, 1, float(error), tolerances.SLOPES[size], sigmas=3)
