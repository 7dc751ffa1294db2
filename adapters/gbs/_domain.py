"""What is known about sampling Gaussian states."""

import functools
from collections.abc import Mapping
from math import comb

import attrs
import numpy as np

from cumsample import Domain, Method, Mixture, Model
from cumsample.toolkit import (
    METHODS,
    Array,
    Bits,
    Conditioned,
    Conserved,
    Figure,
    Floats,
    Indices,
    Offer,
    Part,
    tolerances,
    using_threads,
)

from ._cumulants.detected import some_covariances
from ._cumulants.detectors import DetectorFactors
from ._cumulants.few_clicks import FewClicks
from ._cumulants.pairs import pairs_to_check
from ._cumulants.photon_numbers import (
    count_covariance,
    mean_parity,
    photon_distribution,
    photon_spectrum,
)
from ._source import GaussianSource
from ._state.gaussian import GaussianState
from ._state.structure import has_even_total, independent_parts

# Each part that cannot be listed costs a trial, so past this many they share one.
_MOST_TRIED_PARTS = 8
# The side of the matrix that `FewClicks` inverts: always, and where shots of no click are likely.
_QUICK_SIDE, _LARGEST_SIDE = 600, 2400
_MOST_SHOTS_SCANNED = 1 << 15
# What keeps a true value well within the time of preparing a model.
_MOST_SPECTRUM_MODES, _MOST_PAIR_INPUTS, _MOST_VARIANCE = 600, 2e7, 2e4


class _Piece(GaussianSource):
    """One or several independent parts, which are not split again."""


class GbsDomain(Domain):
    """Splits a state, names what its shots must obey, and puts the likeliest method first."""

    source_type = GaussianSource
    source: GaussianSource

    def model(self, method: Method, order: int | None) -> Model:
        model = super().model(method, order)
        if not isinstance(model.payload, Mixture) or model.n_uniforms > model.n_bits:
            return model
        reason = "the state is pure, so the mixture has one component and equals the cavity filter."
        return attrs.evolve(model, reason=reason)

    def mixture(self, order: int) -> Mixture | None:
        from ._compat import displacement_mixture

        return displacement_mixture(self.source.state, order)

    def offers(self, offers: list[Offer]) -> list[Offer]:
        if not offers or METHODS[offers[0].method].is_exact:
            return offers
        from ._methods.ranking import ranked

        return ranked(self.source, offers, self._correlations[1])

    def parts(self) -> list[Part]:
        listable = 0 if self.source.has_counts else self.source.max_marginal_bits
        small = [part for part in self._parts if len(part) <= listable]
        large = [part for part in self._parts if len(part) > listable]
        # Every method copes with detectors that are independent of all others.
        one_tied = large and sum(len(part) > 1 for part in self._parts) <= 1
        if len(self._parts) == 1 or one_tied or isinstance(self.source, _Piece):
            return []
        batches = np.array_split(np.arange(len(large)), _MOST_TRIED_PARTS)
        large = [np.concatenate([large[p] for p in batch]) for batch in batches if len(batch)]
        state = self.source.state
        return [Part(bits, _Piece.from_state(state.of_detectors(bits))) for bits in small + large]

    def conditioned(self, given: Mapping[int, int]) -> Conditioned | None:
        from ._fock.heralding import heralded_source

        return heralded_source(self.source, given)

    def conserved(self) -> list[Conserved]:
        state = self.source.state
        if not state.resolving:
            return []
        with using_threads():
            even = [part for part in self._parts if has_even_total(state.of_detectors(part))]
        return [Conserved("an even total count", part, 0, 2) for part in even]

    def total_distribution(self) -> Floats | None:
        state = self.source.state
        if not state.resolving or not _has_quick_spectrum(state):
            return None
        variances, means, poisson_mean = photon_spectrum(state)
        # Such a state overflows a shot's bytes long before its distribution takes long.
        if variances.max() > _MOST_VARIANCE or state.mean_photons > _MOST_VARIANCE:
            return None
        return photon_distribution(variances, means, poisson_mean)

    def parity(self, bits: Indices) -> float | None:
        if not self.source.state.resolving:
            return super().parity(bits)
        state = self.source.state.of_detectors(bits)
        return mean_parity(*photon_spectrum(state)) if _has_quick_spectrum(state) else None

    def covariance(self) -> Floats | None:
        source, state = self.source, self.source.state
        if state.resolving:
            if state.indistinguishability == 1:
                if source.detectors.means.size > _LARGEST_SIDE:
                    return None
                with using_threads():
                    return count_covariance(source.detectors)
            if comb(source.n_bits, 2) * state.n_inputs > _MOST_PAIR_INPUTS:
                return None
            pairs, between = np.triu_indices(source.n_bits, 1), np.zeros((source.n_bits,) * 2)
            between[pairs] = source.outcome_cumulants(np.column_stack(pairs))
            between += between.T
        else:
            chosen, between, _ = self._covariances
            if len(chosen) < source.n_bits:
                return None
        return between * state.pseudo_pnr**2 + np.diag(source.outcome_variances())

    def subsets(self, size: int, most: int) -> Indices | None:
        if size != 2 or comb(self.source.n_bits, 2) <= most:
            return None
        return pairs_to_check(*self._correlations, most)

    def figures(self, outcomes: Bits) -> list[Figure]:
        if (few := self._few_clicks) is None:
            return []
        clicks = np.count_nonzero(outcomes, axis=1)
        figures = [
            _probability(f"probability of {name}", clicks == count, probability)
            for count, name, probability in (
                (0, "no click", few.no_click),
                (1, "one click", few.one_click),
            )
            if max(probability, np.mean(clicks == count)) > tolerances.RATE / 10
        ]
        if few.forbids:
            shots = outcomes[:_MOST_SHOTS_SCANNED]
            fraction = few.impossible(shots, has_counts=self.source.state.resolving).mean()
            name = "fraction of impossible shots, with an unpaired photon,"
            figures.append(
                Figure(name, fraction, 0, np.sqrt(fraction / len(shots)), tolerances.IMPOSSIBLE, 1)
            )
        return figures

    @functools.cached_property
    def _parts(self) -> list[Indices]:
        with using_threads():
            return independent_parts(self.source.state)

    @functools.cached_property
    def _correlations(self) -> tuple[Indices, Floats]:
        chosen, covariances, variances = self._covariances
        spreads = np.sqrt(variances.clip(1e-9))
        return chosen, covariances / spreads[chosen, None] / spreads

    @functools.cached_property
    def _covariances(self) -> tuple[Indices, Floats, Floats]:
        return some_covariances(self.source)

    @functools.cached_property
    def _few_clicks(self) -> FewClicks | None:
        """None where it would take long, and where rounding would swamp Q⁻¹."""
        if self.source.state.indistinguishability < 1:
            return None
        detectors, photons = self.source.detectors, self.source.state.mean_photons
        factored = isinstance(detectors, DetectorFactors)
        side = len(self.source.state.inputs) if factored else detectors.means.size
        if side > (_LARGEST_SIDE if photons < 50 else _QUICK_SIDE) or photons > 1e5:
            return None
        with using_threads():
            return FewClicks(detectors)


def _has_quick_spectrum(state: GaussianState) -> bool:
    modes = state.n_inputs if state.indistinguishability < 1 else min(state.n_inputs, state.n_modes)
    return modes <= _MOST_SPECTRUM_MODES


def _probability(name: str, happened: Array, probability: float) -> Figure:
    found = happened.mean()
    variance = max(probability * (1 - probability), found * (1 - found))
    return Figure(name, found, probability, np.sqrt(variance / len(happened)), tolerances.RATE)
