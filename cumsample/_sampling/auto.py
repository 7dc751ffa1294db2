"""The candidates of `auto`, in the order in which it tries them."""

import functools
from collections.abc import Collection

import attrs
import numpy as np

from .._methods.network import Network, checked_marginal, exact_network
from .._methods.window import MAX_WINDOW, captured_dependence, dependence_matrix
from ..backend import Backend, candidate_backends
from ..domain import Domain, Part, domain_of
from ..errors import InputError
from ..method import EVERY_ORDER, METHODS, Method, Offer, seconds_per_shot
from ..model import Model
from ..source import CumulantSource
from .engine import Engine
from .expected import Reference
from .feasibility import checked_order, fits, obstacle, prepared
from .parts import Parts, PartsKernel
from .trial import Trial, tried

# Windows that hold this share of the ties leave little out.
LOCAL_SHARE = 0.9
# A slower candidate is tried only where there is no other.
MAX_SECONDS_PER_SHOT = 0.02


def ranked_offers(domain: Domain, order: int | None, allowed: Collection[str]) -> list[Offer]:
    """The most orders first, and among those the cheapest; then as the domain sees fit."""
    source = domain.source
    suited = [METHODS[name] for name in allowed if not obstacle(source, METHODS[name])]
    offers = [offer for method in suited for offer in _offers(method, source, order)]
    offers = [offer for offer in offers if fits(source, offer.method, offer.order)]
    quick = [offer for offer in offers if offer.seconds <= MAX_SECONDS_PER_SHOT]
    offers = quick or sorted(offers, key=lambda offer: offer.seconds)[:1]
    offers.sort(
        key=lambda offer: (offer.method != "exact", -offer.carried, offer.seconds, offer.method)
    )
    if type(domain).offers is Domain.offers:
        return _local_windows_first(source, offers)
    chosen = [offer for offer in domain.offers(list(offers)) if offer.method in allowed]
    # A domain may drop what it thinks poor, but what the user asked for must still run.
    return [offer for offer in chosen if order in (None, offer.order)] or offers


def _offers(method: Method, source: CumulantSource, order: int | None) -> list[Offer]:
    if order is None:
        return method.offers(source)
    if not method.order_is_of_cumulants:
        return []
    own = method.offers(source)
    if same := [offer for offer in own if offer.order == order]:
        return same
    if method.name == "exact" or order not in method.orders:
        return []
    carried = order if method.reads_table else max((offer.carried for offer in own), default=1)
    return [Offer(method.name, order, carried, method.seconds(source.n_bits, order))]


def _local_windows_first(source: CumulantSource, offers: list[Offer]) -> list[Offer]:
    """Where windows hold nearly all the ties they carry every order, and cost least."""
    windows = [offer for offer in offers if offer.method == "window"]
    if not windows or offers[0].method == "exact" or len(windows) == len(offers):
        return offers
    ties = dependence_matrix(source)
    local = [one for one in windows if captured_dependence(ties, one.order - 1) >= LOCAL_SHARE]
    local = [one for one in local if one.order > 1 and source.n_bits > 2 * one.order - 1][:1]
    whole = [offer for offer in offers if offer.carried == EVERY_ORDER]
    return list(dict.fromkeys([*local, *whole, *offers]))


MAX_TRIALS = 8


def choose(
    reference: Reference, order: int | None, allowed: Collection[str], backends: list[Backend]
) -> Engine:
    """The best of the `allowed` methods. Its model says why, and holds its check."""
    domain = reference.domain
    if (own := domain.chosen(order)) and own.method in allowed:
        step = "`auto` has no better model. See what this one misses with `cumsample validate`."
        return tried(own, reference, backends).concluded(step)
    offers = ranked_offers(domain, order, allowed)
    if not offers:
        _refuse(domain.source, order, allowed)
    if order is None and offers[0].method != "exact" and len(parts := domain.parts()) > 1:
        model = _of_parts(domain.source, parts, allowed, backends)
        if model.method in allowed:
            step = "No method that `auto` tried came closer. Name one, at a higher order."
            return tried(model, reference, backends).concluded(step)
    return _by_trial(reference, offers, backends)


def _by_trial(reference: Reference, offers: list[Offer], backends: list[Backend]) -> Engine:
    closest: Trial | None = None
    failed: list[str] = []
    refusals: list[InputError] = []
    for offer in offers:
        try:
            trial = tried(
                prepared(reference.domain, offer.method, offer.order), reference, backends
            )
        except InputError as error:
            refusals.append(error)
            continue
        if offer.method == "exact":
            reason = f"{offer.order} bits are few enough to list every pattern."
            return trial.concluded("Check that the source is a distribution.", reason)
        if not trial.check.misses:
            return trial.concluded(reason=_reason(trial, failed))
        failed.append(f"{offer.method} {trial.model.order}")
        if closest is None or trial.check.distance < closest.check.distance:
            closest = trial
        if len(failed) == MAX_TRIALS:
            break
    if closest is None:
        raise refusals[0]
    step = (
        "`auto` found nothing closer. Name a method at a higher order if you can wait, and see "
        "whether the miss matters to you with `cumsample validate`."
    )
    return closest.concluded(step, f"it came closest of those tried: {', '.join(failed)}.")


def _reason(trial: Trial, failed: list[str]) -> str:
    if not trial.check.figures:
        return "it is the first candidate, and could not be checked."
    after = f", after {', '.join(failed)} missed" if failed else ""
    return f"it is the first candidate whose pilot agreed with the source{after}."


def _refuse(source: CumulantSource, order: int | None, allowed: Collection[str]) -> None:
    """Raise the error of the method that came nearest to running."""
    able = [name for name in allowed if METHODS[name].draws_counts >= source.has_counts]
    able = [name for name in able if not METHODS[name].unsuited(source)]
    for name in sorted(able, key=lambda name: name != "window")[:1]:
        checked_order(source, name, order)
    raise InputError("No method on this backend suits this source. Use backend='numba'.")


def _of_parts(
    source: CumulantSource, parts: list[Part], allowed: Collection[str], backends: list[Backend]
) -> Model:
    """Small parts are listed whole, in one network. Each of the others gets its own trial."""

    def is_small(part: Part) -> bool:
        return len(part.bits) <= min(MAX_WINDOW, part.source.max_marginal_bits)

    listable = not source.has_counts and "window" in allowed
    small = [part for part in parts if listable and is_small(part)]
    large = [part for part in parts if not (listable and is_small(part))]
    models = [_listed(small)] if small else []
    for part in large:
        model = choose(Reference(domain_of(part.source)), None, allowed, backends).model
        # The whole is checked again, and keeps what is conserved.
        earlier = model.details["check"]["warnings"]
        caveats = [caveat for caveat in model.caveats if caveat not in earlier]
        models.append(attrs.evolve(model, selection=None, caveats=caveats, details={}))
    uses = [f"{model.method} {model.order}" for model in models[bool(small) :]]
    uses = ["listing every pattern"] * bool(small) + list(dict.fromkeys(uses))
    return Model(
        "parts" if large else "window",
        1 if large else models[0].order,
        Parts(tuple(models)) if large else models[0].payload,
        source.fingerprint(),
        draw_order=np.concatenate([part.bits for part in small + large]),
        reason=f"the source has {len(parts):,} independent parts, drawn by {' and '.join(uses)}.",
        caveats=list(dict.fromkeys(sum((model.caveats for model in models), source.caveats))),
    )


def _listed(parts: list[Part]) -> Model:
    steps, first = [], 0
    for part in parts:
        own = exact_network(checked_marginal(part.source, range(len(part.bits))))
        for bit, p_one in enumerate(np.split(own.p_one, own.offsets[1:-1])):
            steps.append((first + bit, range(first, first + bit), p_one))
        first += len(part.bits)
    return Model("window", max(len(part.bits) for part in parts), Network.from_steps(steps), "")


class PartsMethod(Method):
    """`auto` on each independent part of a source."""

    name, orders, default_order = "parts", range(1, 2), 1
    draws_counts = True
    payloads = (Parts,)
    kernels = {name: functools.partial(PartsKernel, name) for name in ("numpy", "numba")}  # noqa: RUF012

    def unsuited(self, source: CumulantSource) -> str | None:
        known = type(domain_of(source)).parts is not Domain.parts
        return None if known else "No independent parts of this source are known. Use auto."

    def model_seconds(self, model: Model) -> float:
        return sum(map(seconds_per_shot, model.payload_as(Parts).models))

    def scores(self, model: Model) -> bool:
        return all(METHODS[one.method].scores(one) for one in model.payload_as(Parts).models)

    def prepare(self, source: CumulantSource, order: int) -> Model:
        parts = domain_of(source).parts() or [Part(np.arange(source.n_bits), source)]
        return _of_parts(source, parts, list(METHODS), candidate_backends("auto"))
