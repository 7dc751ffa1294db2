"""The order in which `auto` tries methods on light. The pilots decide; this only saves trials."""

import numpy as np

from cumsample.toolkit import EVERY_ORDER, Floats, Offer

from .._source import GaussianSource
from .photon_chain.orders import NEARLY_EXACT, full_share

# Windows that hold this share of the squared correlations leave little out.
_LOCAL_SHARE = 0.995


def ranked(source: GaussianSource, offers: list[Offer], correlations: Floats) -> list[Offer]:
    """`offers` come with the most orders first, and among those the cheapest."""
    if any(offer.method == "field-mixture" for offer in offers):
        # It holds the same hidden variable, and is quicker and closer.
        offers = [offer for offer in offers if offer.method != "mixture"]
    whole = [offer for offer in offers if offer.carried == EVERY_ORDER]
    chains = [offer for offer in whole if offer.method == "photon-chain"]
    exact = [offer for offer in chains[:1] if full_share(source, offer.order) < NEARLY_EXACT]
    # Where nearly all the light is classical, the field's order 2 is as close and far quicker.
    classical = [offer for offer in whole if (offer.method, offer.order) == ("field-mixture", 2)]
    strengths = np.cumsum(np.sort(correlations**2)[:, ::-1].sum(axis=0))
    local = [
        offer
        for offer in offers
        if offer.method == "window"
        and 1 < offer.order < source.n_bits / 2
        and strengths[offer.order - 2] >= _LOCAL_SHARE * strengths[-1]
    ]
    return list(dict.fromkeys([*classical, *exact, *local[:1], *offers]))
