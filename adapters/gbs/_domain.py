"""What is known about sampling Gaussian states."""

import functools
from math import comb

import attrs
import numpy as np

from cumsample import Domain, Method, Mixture, Model
from cumsample.toolkit import (
    METHODS,
    Array,
    Bits,
    Conserved,
    Figure,
    Floats,
    Indices,
    Offer,
    Part,
    using_threads,
)

from ._cumulants.detectors import DetectorFactors
from ._cumulants.few_clicks import FewClicks
from ._cumulants.pairs import click_correlations, pairs_to_check
from ._source import GaussianSource
from ._state.structure import has_even_total, independent_parts

_PROBABILITY_TOLERANCE, _IMPOSSIBLE_TOLERANCE = 0.01, 0.001
# Each part that cannot be listed costs a trial, so past this many they share one.
_MOST_TRIED_PARTS = 8
# The side of the matrix that `FewClicks` inverts: always, and where shots of no click are likely.
_QUICK_SIDE, _LARGEST_SIDE = 600, 2400
_MOST_SHOTS_SCANNED = 1 << 15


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

    def conserved(self) -> list[Conserved]:
        state = self.source.state
        if not state.resolving:
            return []
        with using_threads():
            even = [part for part in self._parts if has_even_total(state.of_detectors(part))]
        return [Conserved("an even total count", part, 0, 2) for part in even]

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
            if max(probability, np.mean(clicks == count)) > _PROBABILITY_TOLERANCE / 10
        ]
        if few.forbids:
            shots = outcomes[:_MOST_SHOTS_SCANNED]
            fraction = few.impossible(shots, has_counts=self.source.has_counts).mean()
            name = "fraction of impossible shots, with an unpaired photon,"
            figures.append(
                Figure(name, fraction, 0, np.sqrt(fraction / len(shots)), _IMPOSSIBLE_TOLERANCE, 1)
            )
        return figures

    @functools.cached_property
    def _parts(self) -> list[Indices]:
        with using_threads():
            return independent_parts(self.source.state)

    @functools.cached_property
    def _correlations(self) -> tuple[Indices, Floats]:
        return click_correlations(self.source, self.source.detectors)

    @functools.cached_property
    def _few_clicks(self) -> FewClicks | None:
        """None where it would take long, and where rounding would swamp Q⁻¹."""
        detectors, photons = self.source.detectors, self.source.state.mean_photons
        factored = isinstance(detectors, DetectorFactors)
        side = len(self.source.state.inputs) if factored else detectors.means.size
        if side > (_LARGEST_SIDE if photons < 50 else _QUICK_SIDE) or photons > 1e5:
            return None
        with using_threads():
            return FewClicks(detectors)


def _probability(name: str, happened: Array, probability: float) -> Figure:
    found = happened.mean()
    variance = max(probability * (1 - probability), found * (1 - found))
    return Figure(
        name, found, probability, np.sqrt(variance / len(happened)), _PROBABILITY_TOLERANCE
    )
