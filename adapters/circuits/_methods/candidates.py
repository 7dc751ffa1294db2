"""The order in which `auto` tries methods on a circuit. The check decides; this only saves time."""

import numpy as np

from cumsample.toolkit import METHODS, Offer, Window

from .._source import FEW_SECONDS, CircuitSource
from .angle_mixture.method import AngleMixture, computed_figures
from .paths.method import Paths
from .peps.method import Peps, is_likeliest, is_sparse, trajectory_seconds
from .window import SPARE_CANDIDATES

# The methods that read a table of cumulants, in the order in which they are worth trying.
_CAVITY, _DOUBLE_ELISION, _SINGLE_ELISION = "cavity", "double-elision", "single-elision"
DEFAULT_WINDOW, _NARROW_WINDOW = 10, 7
_NOISY_WINDOWS, _PRICED_WINDOWS = (7, 5, 3), 8
# Parent sets hold all correlations up to the first degree, and most up to the second.
_SPARSE, _DENSE = 4.0, 8.0
# Up to this strength, a truncation at low order loses little at any degree.
_WEAK = 0.5
# What preparing a candidate may take, if it is not the likely winner, and if it is the only one.
_RUNNER_UP_SECONDS, _LONGEST_SECONDS = 10.0, 120.0
# Windows give the quicker shots, so they go before paths if they are ready as soon as this.
_QUICK_SECONDS = 1.5
# A slower trajectory of peps is taken only where nothing else runs.
_TRAJECTORY_SECONDS = 0.1


def likeliest_first(source: CircuitSource, offers: list[Offer]) -> list[Offer]:
    """The candidates that are worth a trial, in turn. The tensor network is first or last."""
    network = [offer for offer in offers if offer.method == Peps.name]
    others = [offer for offer in offers if offer not in network]
    exact = [METHODS[offer.method] for offer in others if METHODS[offer.method].is_exact]
    has_exact = any(source.is_listable or not method.enumerates for method in exact)
    if network and not has_exact and is_likeliest(source):
        return network
    chosen = _without_network(source, others)
    is_slow = source.noise is not None and trajectory_seconds(source) > _TRAJECTORY_SECONDS
    return chosen if chosen and (is_slow or not is_sparse(source)) else chosen + network


def _without_network(source: CircuitSource, offers: list[Offer]) -> list[Offer]:
    """The candidates that are quick enough to prepare, or else `paths`, however slow its shots."""
    mixture = [offer for offer in offers if offer.method == AngleMixture.name]
    if mixture and source.is_dense_iqp and not any(METHODS[one.method].is_exact for one in offers):
        return mixture
    others = _quick_to_prepare(source, offers) or Paths().offers(source)[:1]
    if not mixture or (others and METHODS[others[0].method].is_exact):
        return others
    if source.profile.degree > _DENSE:
        # A wider radius takes ten times as long on a dense graph, and leaves too short a pilot.
        others = [offer for offer in others if offer.method != Paths.name or offer.order == 1]
    if any(one.missed for one in computed_figures(AngleMixture().prepare(source, 1))):
        return others + mixture
    # On a sparse graph, windows are as quick, and keep higher orders too.
    has_few_neighbours = source.profile.degree <= _SPARSE
    first = [offer for offer in others[:1] if has_few_neighbours and offer.method == Window.name]
    return first + mixture + others[len(first) :]


def _quick_to_prepare(source: CircuitSource, offers: list[Offer]) -> list[Offer]:
    def of(name: str) -> list[Offer]:
        return [offer for offer in offers if offer.method == name]

    exact = [offer for offer in offers if METHODS[offer.method].is_exact]
    enumerated = [offer for offer in exact if METHODS[offer.method].enumerates]
    structured = [offer for offer in exact if offer not in enumerated]
    if enumerated and source.is_listable:
        return enumerated
    # Other methods draw twirled noise. Windows follow the channels as given, in small light cones.
    is_pauli = source.noise is None or source.noise.is_pauli
    if structured:
        return structured + ([] if is_pauli else _noisy_windows(source, of(Window.name)))
    paths = of(Paths.name)
    others = [offer for offer in offers if _is_third_party(offer)]
    if source.noise is not None:
        # A wider radius cannot mend what twirling changes.
        paths = paths[:1] if source.noise.twirling_caveats else paths
        if noisy := paths + _noisy_windows(source, of(Window.name)):
            return noisy + others
    profile = source.profile
    # If paths is no candidate, the user has named an order or wants a log_prob.
    patience = _RUNNER_UP_SECONDS if paths else _LONGEST_SECONDS
    local = profile.degree <= _SPARSE or (profile.strength > _WEAK and profile.degree <= _DENSE)
    windows = _windows(source, of(Window.name), patience) if local or not paths else []
    spread = profile.degree > _SPARSE and (profile.strength <= _WEAK or profile.depth == 1)
    tables = _tables(source, of(_CAVITY) or of(_DOUBLE_ELISION), patience) if spread else []
    if tables:
        # Strong couplings of one sign make the cavity method diverge. Elision then comes closer.
        others = _tables(source, of(_SINGLE_ELISION), patience) + others
    if profile.degree <= _SPARSE:
        quick = [one for one in windows if _window_seconds(source, one.order) <= _QUICK_SECONDS]
        first = [one for one in quick if one.order >= DEFAULT_WINDOW]
        return list(dict.fromkeys(first + paths + windows + others))
    if profile.strength <= _WEAK:
        return tables[:1] + paths + tables[1:] + windows + others
    return paths + (windows + tables if local else tables + windows) + others


def _is_third_party(offer: Offer) -> bool:
    return not type(METHODS[offer.method]).__module__.startswith("cumsample.")


def _tables(source: CircuitSource, offers: list[Offer], patience: float) -> list[Offer]:
    highest = max((offer.order for offer in offers), default=0)
    useful = [offer for offer in offers if offer.order >= min(3, highest)]
    return [one for one in useful if source.table_seconds_or_never(one.order) <= patience]


def _windows(source: CircuitSource, offers: list[Offer], patience: float) -> list[Offer]:
    """The widest of the usual windows that is quick, or the one that the user asked for."""
    if len(offers) < 2:
        return [offer for offer in offers if _window_seconds(source, offer.order) <= patience]
    for order in (DEFAULT_WINDOW, _NARROW_WINDOW):
        if _window_seconds(source, order) <= patience:
            seconds = Window().seconds(source.n_bits, order)
            return [Offer(Window.name, order, order, seconds)]
    return []


def _noisy_windows(source: CircuitSource, offers: list[Offer]) -> list[Offer]:
    if not offers or source.noise is None:
        return []
    nearest = np.argsort(-source.ties(), axis=1, kind="stable")
    examples = range(0, source.n_bits, source.n_bits // _PRICED_WINDOWS + 1)
    for order in _NOISY_WINDOWS:
        windows = ([bit, *nearest[bit, : order + SPARE_CANDIDATES - 1]] for bit in examples)
        prices = (source.noise._given.state_seconds(source.readout.qubits_of(w)) for w in windows)
        if all(source.n_bits * price <= _RUNNER_UP_SECONDS for price in prices):
            return [Offer(Window.name, order, order, Window().seconds(source.n_bits, order))]
    return []


def _window_seconds(source: CircuitSource, order: int) -> float:
    if source.noise is not None or source.correlators.widest_plan is None:
        return np.inf
    if source.correlators.whole_seconds <= FEW_SECONDS:
        return source.correlators.whole_seconds
    if source.n_bits * source.correlators.widest_plan.seconds > _LONGEST_SECONDS:
        return np.inf
    strengths = source.ties()
    bit = int(np.argsort(strengths.sum(axis=1), kind="stable")[source.n_bits // 2])
    bits = [bit, *np.argsort(-strengths[bit], kind="stable")[: order - 1].tolist()]
    return source.n_bits * source.correlators.marginal_seconds(source.readout.qubits_of(bits))
