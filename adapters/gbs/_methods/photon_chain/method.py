"""The photon chain as a method."""

from typing import cast

import numpy as np

from cumsample import CumulantSource, Method, Model
from cumsample.toolkit import EVERY_ORDER, Offer, Setting

from ..._source import GaussianSource
from ..counting import counting_before_loss
from ..scattered import Scattered
from . import orders
from .chain import PhotonChainModel
from .from_state import photon_chain

# Beyond this, float32 cannot hold a weak mode's field beside a strong one's.
_MOST_PHOTONS = 1e7
# Preparing more modes takes minutes, which `auto` does not spend unasked.
_MOST_OFFERED_MODES = 4096
# A cut that is this rare is as good as exact. Nearly exact is worth this factor in time.
_RARE, _WORTH = 1e-4, 3
# With fewer photons a detector, no pilot resolves the higher orders, which more retained photons
# mend.
_FEW_PHOTONS = 0.15
# Retaining more photons takes seconds to set up.
_MOST_UNASKED = 20
_CHEAP_SECONDS, _SLOW_SECONDS = 1e-5, 3e-3


def counted(source: CumulantSource) -> GaussianSource:
    """The source whose photons the chain finds, before any are scattered or lost."""
    source = cast(GaussianSource, source)
    return plan.source if (plan := counting_before_loss(source.state)) else source


class PhotonChain(Method):
    """Chain-rule sampling of a Gaussian state's modes, exact while it retains every photon.

    The chain rule is that of Bulmer et al., Science Advances 8, eabl9236 (2022). Past the
    retained photons, the oldest is replaced by a displacement.
    """

    name, orders, default_order = "photon-chain", range(orders.MAX_ORDER + 1), orders.USUAL_ORDER
    has_log_prob, draws_counts, order_is_of_cumulants = False, True, False
    setting = Setting("retained_photons", "{} retained photons")
    payloads = (PhotonChainModel, Scattered)
    kernels = {  # noqa: RUF012
        "numpy": f"{__package__}.reference",
        "numba": f"{__package__}.cpu.kernel",
    }

    def unsuited(self, source: CumulantSource) -> str | None:
        if not isinstance(source, GaussianSource):
            return f"{self.name} samples Gaussian states, not a {type(source).__name__}. Use auto."
        if (photons := source.state.photons.max()) > _MOST_PHOTONS:
            return (
                f"{self.name} takes modes of up to {_MOST_PHOTONS:.0e} photons, and this state has "
                f"one of {photons:.1e}. Check its units, or use field-mixture."
            )
        return None

    def seconds(self, n_bits: int, order: int) -> float:
        return orders.shot_seconds(n_bits, order, np.eye(1, order + 1, order)[0])

    def model_seconds(self, model: Model) -> float:
        own = model.payload.counted if isinstance(model.payload, Scattered) else model
        chain = own.payload_as(PhotonChainModel)
        return orders.shot_seconds(chain.n_modes, chain.order, orders.chain_loads(chain))

    def bytes_per_thread(self, n_bits: int, order: int) -> int:
        return 20_000 * n_bits + int(20 * orders.table_products(order))

    def memory(self, source: CumulantSource, order: int) -> int:
        modes = sum(map(len, counted(source).state.groups))
        programs = 100 * orders.table_products(order)
        return super().memory(source, order) + 400 * modes**2 + int(programs)

    def resolve_order(self, source: CumulantSource, order: int | None) -> int:
        return self._ladder(counted(source))[0].order if order is None else order

    def offers(self, source: CumulantSource) -> list[Offer]:
        if not isinstance(source, GaussianSource) or source.n_bits > _MOST_OFFERED_MODES:
            return []
        return self._ladder(counted(source))

    def _ladder(self, source: GaussianSource) -> list[Offer]:
        """Rising orders, from one that is nearly exact if that is cheap."""
        loads = orders.source_loads(source)

        def offer(order: int) -> Offer:
            seconds = orders.shot_seconds(source.n_bits, order, loads)
            return Offer(self.name, order, EVERY_ORDER, seconds)

        usual, tails = offer(orders.USUAL_ORDER), 1 - np.cumsum(loads)
        # Shots seldom reach the spare photons, so they cost little and cover a longer tail.
        highest = min(int(np.argmax(tails < _RARE)) + 4, _MOST_UNASKED, len(loads) - 1)
        budget = max(_CHEAP_SECONDS, _WORTH * usual.seconds)
        cheap = [k for k in range(highest + 1) if offer(k).seconds <= budget]
        first = cheap[-1] if tails[cheap[-1]] < orders.NEARLY_EXACT else usual.order
        has_few_photons = source.state.mean_photons < _FEW_PHOTONS * source.n_bits
        if first == usual.order and has_few_photons and first + 5 in cheap:
            first += 5
        higher = [offer(k) for k in (first + 5, first + 10) if k <= orders.MAX_ORDER]
        wanted = tails[min(first, len(tails) - 1)] >= _RARE
        return [offer(first), *(one for one in higher if wanted and one.seconds <= _SLOW_SECONDS)]

    def order_for_bound(self, source: CumulantSource, bound: float) -> int:
        return orders.order_for_bound(counted(source), bound)

    def order_for_ones(self, most: int) -> int | None:
        """A shot that never holds more photons than are retained has its exact probability."""
        return most if most in self.orders else None

    def hides_ones(self, source: CumulantSource) -> bool:
        return counted(source) is not source

    def clipping(self, share: float, order: int) -> str | None:
        if not share:
            return (
                f"No shot exceeded the {order} retained photons, and until one does they are exact."
            )
        if share > 0.99:
            return (
                f"Nearly every shot exceeded the {order} retained photons, so the shots have no "
                "bound on their total variation distance from the true distribution."
            )
        return (
            f"{100 * share:.2g}% of the shots exceeded the {order} retained photons. The rest are "
            "exact, so that fraction bounds the total variation distance from the source."
        )

    def prepare(self, source: CumulantSource, order: int) -> PhotonChainModel | Scattered:
        state = cast(GaussianSource, source).state
        if (plan := counting_before_loss(state)) is None:
            return photon_chain(state, order)
        chain = Model(self.name, order, photon_chain(plan.state, order), "")
        return Scattered.of(chain, plan.routes, state)

    def example(self) -> GaussianSource:
        return GaussianSource.random(7, 4, transmission=0.8)
