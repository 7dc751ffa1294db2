"""`auto`: trying candidates until one passes the check."""

import functools
import math
from collections.abc import Collection
from typing import NoReturn

import attrs
import numpy as np

from .._methods.network import Network, checked_marginal, exact_network
from .._methods.window import MAX_WINDOW, Window
from ..backend import Backend, candidate_backends
from ..domain import Domain, Part, domain_of
from ..errors import InputError
from ..method import METHODS, Method, Offer, is_cheap_raise, seconds_per_shot
from ..model import Model, own_caveats
from ..source import CumulantSource
from ..table import CumulantTable
from .comparison import PAIR_SLOPE, TRIPLE_SLOPE
from .engine import Engine
from .feasibility import checked_order, fits, obstacle, prepared
from .parts import Parts, PartsKernel
from .trial import Trial, tried
from .true_values import TrueValues

#: A slower candidate is tried only where there is no other.
MAX_SECONDS_PER_SHOT = 0.02
# Each trial delays the first shot by about a second.
_MAX_TRIALS = 8


def choose(
    truth: TrueValues, order: int | None, allowed: Collection[str], backends: list[Backend]
) -> Engine:
    """The fastest of the `allowed` methods that passes the check, or else the closest.

    Speeds are estimated and never timed, so the choice is repeatable.
    """
    offers: list[Offer] = []
    failed: list[Trial] = []
    refusals: list[InputError] = []
    model = truth.domain.chosen(order)
    if model is None or model.method not in allowed:
        offers = candidates(truth.domain, order, allowed) or _refuse(truth.source, order, allowed)
        is_open = order is None and not METHODS[offers[0].method].enumerates
        parts = truth.domain.parts() if is_open else []
        model = _of_parts(truth.source, parts, allowed, backends) if len(parts) > 1 else None
    # The domain's own choice, or the parts', stands unless it loses what the user asked to keep.
    if model is not None and model.method in allowed:
        trial = tried(model, truth, backends)
        if not _loses_preserved(trial, truth):
            return trial.concluded(_next_step(trial, truth))
        failed.append(trial)

    best: tuple[Trial, Offer] | None = None
    offers = offers or candidates(truth.domain, order, allowed)
    for offer in offers:
        if len(failed) >= _MAX_TRIALS or (best and not _may_improve(*best, offer, offers)):
            continue
        try:
            trial = tried(prepared(truth.domain, offer.method, offer.order), truth, backends)
        except InputError as error:
            refusals.append(error)
            continue
        if METHODS[offer.method].enumerates:
            reason = f"{offer.order} bits are few enough to enumerate every pattern."
            return trial.concluded("Check that the source is a distribution.", reason)
        if _passes(trial, truth):
            best = trial, offer
        else:
            failed.append(trial)

    names = ", ".join(trial.name for trial in failed)
    if best:
        return best[0].concluded(reason=_reason(best[0], names))
    if not failed:
        raise refusals[0]
    closest = min(failed, key=lambda one: one.check.distance if one.check.figures else math.inf)
    reason = f"it came closest of those tried: {names}."
    return closest.concluded(_next_step(closest, truth), reason)


def candidates(domain: Domain, order: int | None, allowed: Collection[str]) -> list[Offer]:
    """The settings of the `allowed` methods that can run, in the order in which to try them."""
    source = domain.source
    suited = [METHODS[name] for name in allowed if not obstacle(source, METHODS[name])]
    offers = [offer for method in suited for offer in _offers(method, source, order)]
    offers = [offer for offer in offers if fits(source, offer.method, offer.order)]
    quick = [offer for offer in offers if offer.seconds <= MAX_SECONDS_PER_SHOT]
    offers = quick or sorted(offers, key=lambda offer: offer.seconds)[:1]
    offers.sort(
        key=lambda one: (not METHODS[one.method].enumerates, -one.carried, one.seconds, one.method)
    )
    # Whoever names an order, computes a table or writes a mixture wants more than the check sees.
    wants_orders = (
        order is not None or isinstance(source, CumulantTable) or source.overrides("mixture")
    )
    if wants_orders and type(domain) is Domain:
        return offers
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
    if method.enumerates or order not in method.orders:
        return []
    carried = order if method.reads_table else max((offer.carried for offer in own), default=1)
    return [Offer(method.name, order, carried, method.seconds(source.n_bits, order))]


def _passes(trial: Trial, truth: TrueValues) -> bool:
    """Doubts about the source itself do not count, since no other candidate would remove them."""
    has_own_doubts = set(own_caveats(trial.model)) - set(truth.source.caveats)
    return trial.check.passed and not has_own_doubts


def _loses_preserved(trial: Trial, truth: TrueValues) -> bool:
    names = [f"the {one.quantity.name}" for one in truth.preserved]
    return any(name in miss.name for miss in trial.check.misses for name in names)


def _may_improve(passed: Trial, its: Offer, other: Offer, offers: list[Offer]) -> bool:
    """Whether to try another candidate although one has passed.

    A higher setting is worth a little time if the pass was narrow. And where the pilot is too
    noisy to measure an order that the method drops, the method that keeps most orders is safer.
    """
    if passed.check.is_exact:
        return False
    figures = passed.check.figures
    if is_cheap_raise(its, other) and any(f.gap - 2 * f.error > f.tolerance / 2 for f in figures):
        return True
    dropped = [name for k, name in ((2, PAIR_SLOPE), (3, TRIPLE_SLOPE)) if k > its.carried]
    is_unsure = any(one.name in dropped and not one.decided for one in figures)
    safest = min(offers, key=lambda one: (-one.carried, one.seconds))
    return is_unsure and other == safest and other.carried > its.carried


def _reason(trial: Trial, failed: str) -> str:
    if trial.check.is_exact:
        return "it is exact for this source."
    after = f", after {failed} failed it" if failed else ""
    return f"it is the fastest candidate that passed the check{after}."


def _next_step(trial: Trial, truth: TrueValues) -> str:
    """What a user can do when `auto` has nothing better."""
    steps = ["`auto` found nothing closer."]
    method, higher = METHODS[trial.model.method], trial.model.order + 1
    if method.reads_table and higher in method.orders and fits(truth.source, method.name, higher):
        steps.append(f'If you can wait, try method="{method.name}", order={higher}.')
    if truth.preserved:
        steps.append("`check()` shows which of your quantities can be trusted.")
    else:
        steps.append(
            "To see whether the quantity that you measure is affected, name it in `preserve`."
        )
    return " ".join(steps)


def _refuse(source: CumulantSource, order: int | None, allowed: Collection[str]) -> NoReturn:
    """Raise the error of the method that came nearest to running."""
    able = [name for name in allowed if METHODS[name].draws_counts >= source.has_counts]
    able = [name for name in able if not METHODS[name].unsuited(source)]
    for name in sorted(able, key=lambda name: name != Window.name)[:1]:
        checked_order(source, name, order)
    raise InputError("No method on this backend suits this source. Use backend='numba'.")


def _of_parts(
    source: CumulantSource, parts: list[Part], allowed: Collection[str], backends: list[Backend]
) -> Model:
    """Small parts are enumerated, in one network. Each of the others gets its own trial."""

    def is_small(part: Part) -> bool:
        return len(part.bits) <= min(MAX_WINDOW, part.source.max_marginal_bits)

    can_enumerate = not source.has_counts and Window.name in allowed
    small = [part for part in parts if can_enumerate and is_small(part)]
    large = [part for part in parts if not (can_enumerate and is_small(part))]
    models = [_enumerated(small)] if small else []
    for part in large:
        model = choose(TrueValues(domain_of(part.source)), None, allowed, backends).model
        # The whole is checked again, and keeps what is conserved.
        models.append(attrs.evolve(model, selection=None, caveats=own_caveats(model), details={}))
    uses = [METHODS[model.method].describe(model.order) for model in models[bool(small) :]]
    uses = ["enumeration"] * bool(small) + list(dict.fromkeys(uses))
    return Model(
        PartsMethod.name if large else Window.name,
        1 if large else models[0].order,
        Parts(tuple(models)) if large else models[0].payload,
        source.fingerprint(),
        draw_order=np.concatenate([part.bits for part in small + large]),
        reason=f"the source has {len(parts):,} independent parts, drawn by {' and '.join(uses)}.",
        caveats=list(dict.fromkeys(sum((model.caveats for model in models), source.caveats))),
    )


def _enumerated(parts: list[Part]) -> Model:
    steps, first = [], 0
    for part in parts:
        own = exact_network(checked_marginal(part.source, range(len(part.bits))))
        for bit, p_one in enumerate(np.split(own.p_one, own.offsets[1:-1])):
            steps.append((first + bit, range(first, first + bit), p_one))
        first += len(part.bits)
    widest = max(len(part.bits) for part in parts)
    return Model(Window.name, widest, Network.from_steps(steps), "")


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
