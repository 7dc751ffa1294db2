"""The order in which `auto` tries methods on a Gaussian state. The pilots decide."""

import numpy as np

from cumsample.toolkit import EVERY_ORDER, METHODS, Floats, Offer, Window

from .._source import GaussianSource
from .field_mixture.method import MODEST_FRACTION, FieldMixture
from .photon_chain.method import PhotonChain, counted
from .photon_chain.orders import NEARLY_EXACT, truncated_fraction

# Windows that hold this fraction of the squared correlations leave little out.
_LOCAL_FRACTION = 0.995


def ranked(source: GaussianSource, offers: list[Offer], correlations: Floats) -> list[Offer]:
    """`offers` come with the most orders first, and among those the cheapest."""

    def of(kind: type, among: list[Offer]) -> list[Offer]:
        return [offer for offer in among if isinstance(METHODS[offer.method], kind)]

    if own := of(FieldMixture, offers):
        # Other mixtures hold the same hidden variable, and are slower and less accurate.
        own += of(PhotonChain, offers)
        offers = [one for one in offers if one in own or METHODS[one.method].has_log_prob]
    whole = [offer for offer in offers if offer.carried == EVERY_ORDER]
    chains = of(PhotonChain, whole)
    exact = [
        offer
        for offer in chains[:1]
        if truncated_fraction(counted(source), offer.order) < NEARLY_EXACT
    ]
    # Where nearly all the photons are classical, the field's order 2 is as close and far quicker.
    classical = [offer for offer in of(FieldMixture, whole) if offer.order == 2]
    # With somewhat fewer it is still worth a trial, whose triples then decide.
    plausible = [
        offer
        for offer in of(FieldMixture, offers)
        if offer.order == 2 and FieldMixture().field_of(source).quantum_fraction <= MODEST_FRACTION
    ]
    strengths = np.cumsum(np.sort(correlations**2)[:, ::-1].sum(axis=0))
    local = [
        offer
        for offer in of(Window, offers)
        if 1 < offer.order < source.n_bits / 2
        and strengths[offer.order - 2] >= _LOCAL_FRACTION * strengths[-1]
    ]
    return list(dict.fromkeys([*classical, *exact, *plausible, *local[:1], *offers]))
