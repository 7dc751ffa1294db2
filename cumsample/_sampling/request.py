"""What the user asked for, and how it becomes an engine."""

import logging
import numbers
import warnings
from collections.abc import Collection, Mapping

import attrs

from .._selection import Selection
from .._utils import parallel, plugins
from .._utils.arguments import one_of, whole_number
from ..backend import Backend, backend_for, candidate_backends
from ..domain import MAX_ENUMERATED_BITS, domain_of
from ..errors import InputError
from ..method import METHODS, method_named
from ..model import Model
from ..quantity import Quantity
from ..source import CumulantSource
from ..table import checked_source
from .auto import MAX_SECONDS_PER_SHOT, candidates, choose
from .engine import Engine
from .feasibility import fits, obstacle, prepared
from .post_selection import check_condition, post_selected, with_conditional_verdict
from .trial import pilot_engine, tried
from .true_values import TrueValues

logger = logging.getLogger("cumsample")


def _checked_order(order: int | None) -> int | None:
    return None if order is None else whole_number(order, "The order")


def _checked_bound(bound: float | None) -> float | None:
    if bound is not None and not (isinstance(bound, numbers.Real) and 0 < bound < 1):
        raise InputError(
            f"The bound is a distance above 0 and below 1, such as 0.03, not {bound!r}."
        )
    return bound


def method_and_order(
    source: CumulantSource | Model,
    method: str,
    order: int | None,
    settings: Mapping[str, int | None],
) -> tuple[str, int | None]:
    """The method and the order that a method's own keyword, such as ``radius=2``, stands for."""
    if not settings:
        return method, order
    known = {name: one.setting for name, one in METHODS.items() if one.setting}
    keywords = sorted({setting.keyword for setting in known.values()})
    if unknown := sorted(settings.keys() - keywords):
        raise InputError(
            f"No method has a setting {unknown[0]!r}. The settings are {', '.join(keywords)}."
        )
    given = {keyword: value for keyword, value in settings.items() if value is not None}
    if not given:
        return method, order
    if len(given) + (order is not None) > 1:
        named = [*given, *["order"] * (order is not None)]
        raise InputError(f"A method has one setting, so give only one of {' and '.join(named)}.")
    ((keyword, value),) = given.items()
    owners = [name for name, setting in known.items() if setting.keyword == keyword]
    if method == "auto" and isinstance(source, Model):
        method = source.method
    elif method == "auto" and not isinstance(source, Model):
        suited = [name for name in owners if not obstacle(checked_source(source), METHODS[name])]
        offers = candidates(domain_of(source), None, suited) if len(suited) > 1 else []
        # A method whose own candidate needs a higher setting might refuse the one that was given.
        setting_fits = [
            offer.method
            for offer in offers
            if known[offer.method].value(offer.order) <= whole_number(value, keyword)
        ]
        method = setting_fits[0] if setting_fits else (suited or owners)[-1]
    if method not in owners:
        own = known[method].keyword if method in known else "order"
        raise InputError(
            f"{keyword} is the setting of {' and '.join(owners)}. {method} takes {own}."
        )
    setting, orders = known[method], METHODS[method].orders
    if (order := setting.order(whole_number(value, keyword))) not in orders:
        least, most = setting.value(orders[0]), setting.value(orders[-1])
        raise InputError(f"{method} takes a {keyword} from {least} to {most}, not {value}.")
    return method, order


@attrs.frozen(eq=False)
class Request:
    """What the user asked for, before `auto` and the defaults are resolved."""

    source: CumulantSource | Model
    method: str = "auto"
    order: int | None = attrs.field(default=None, converter=_checked_order)
    backend: str | Backend = "auto"
    threads: int | None = None
    condition: Selection = attrs.field(factory=Selection)
    bound: float | None = attrs.field(default=None, converter=_checked_bound)
    preserve: tuple[Quantity, ...] = ()
    #: The source that `source` was prepared from, if that is a model.
    origin: CumulantSource | Model | None = None
    #: False where `source` is a model only because the request was resolved once already.
    model_given: bool = attrs.field()

    @model_given.default
    def _is_model(self) -> bool:
        return isinstance(self.source, Model)

    def __attrs_post_init__(self) -> None:
        one_of(self.method, "method", [*plugins.names("methods"), "auto"])
        if not isinstance(self.source, Model):
            checked_source(self.source)
        check_condition(self.condition, self.source.n_bits, self.source.has_counts)
        if self.bound is not None and (self.order is not None or self.model_given):
            raise InputError("A bound chooses the order. Give it a source, and no order.")
        if self.preserve and isinstance(self.source, Model):
            raise InputError("preserve needs the true values. Give it a source, and not a model.")

    def source_hash(self) -> str:
        """The hash that a model of this source carries."""
        if isinstance(self.source, Model):
            return self.source.source_hash
        with parallel.using_threads(self.threads):
            return self.source.fingerprint()

    def has_source(self, source_hash: str) -> bool:
        """Whether a record's hash is of this source, as this release or an earlier one read it."""
        if source_hash == self.source_hash():
            return True
        source = self.origin or self.source
        return not isinstance(source, Model) and source_hash in source.earlier_fingerprints()

    def model(self) -> Model:
        """The model, built unless the source is one."""
        return self._resolved(candidate_backends(self.backend))[0]

    def engine(self, among: Collection[str] | None = None) -> Engine:
        """Resolve everything, `auto` among some methods. An absent backend is refused first."""
        threads = parallel.thread_count(self.threads)
        backends = candidate_backends(self.backend)
        model, piloted = self._resolved(backends, among)
        if model.reason:
            logger.info("Chose %s: %s", METHODS[model.method].describe(model.order), model.reason)
        backend_for(model.method, backends)
        *firsts, last = [one for one in backends if model.method in one.methods]
        for backend in firsts:
            try:
                return _engine_on(backend, model, threads, piloted)
            except Exception as error:
                if backend.name == "numba":
                    raise
                message = f"The {backend.name} backend failed, so the CPU draws instead. {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        return _engine_on(last, model, threads, piloted)

    def true_values(self) -> TrueValues:
        """What the check compares the shots with."""
        return TrueValues(domain_of(checked_source(self.source)), self.preserve)

    def conditional(self) -> tuple["Request", float]:
        """The request for the distribution under `given`, and the probability of `given`.

        Where the domain knows no such source, that is this request, which rejects shots.
        """
        source, given = self.source, dict(self.condition.given)
        if isinstance(source, Model) or not given:
            return self, 1.0
        may_change = self.method == "auto" or obstacle(source, METHODS[self.method])
        if not may_change or (known := domain_of(source).conditioned(given)) is None:
            return self, 1.0
        rest = Selection(self.condition.ones, known.rest)
        return attrs.evolve(self, source=known.source, condition=rest), known.probability

    def planned(self, backends: list[Backend], among: Collection[str] | None = None) -> Engine:
        """The source's checked model, with no regard to a released `model` hook or a condition."""
        truth = self.true_values()
        runnable = {name for backend in backends for name in backend.methods}
        allowed = [name for name in among or METHODS if name in runnable]
        method, order, reason = self._settled(truth, allowed)
        if method == "auto":
            return choose(truth, order, allowed, backends)
        trial = tried(prepared(truth.domain, method, order), truth, backends)
        if not reason:
            return trial.concluded()
        return trial.concluded("Name another method, or a higher order.", reason)

    def _resolved(
        self, backends: list[Backend], among: Collection[str] | None = None
    ) -> tuple[Model, Engine | None]:
        source = self.source
        with parallel.using_threads(self.threads):
            conditional, probability = self.conditional()
            if conditional is not self:
                model, piloted = conditional._resolved(backends, among)
                before = model.selection or Selection()
                share = before.share * probability
                selection = attrs.evolve(before, given=self.condition.given, share=share)
                model = attrs.evolve(model, source_hash=self.source_hash(), selection=selection)
                return model, piloted and piloted.with_model(model)
            if isinstance(source, Model):
                self._check_model(source)
                if not self.condition.is_asked:
                    return source, None
                engine = pilot_engine(source, backends)
            elif source.overrides("model") and among is None and self.bound is None:
                own = source.model(self.method, self.order)
                engine = tried(own, self.true_values(), backends).concluded()
            else:
                engine = self.planned(backends, among)
            if (selected := post_selected(engine, self.condition)) is not engine:
                known = None if isinstance(source, Model) else source
                engine = with_conditional_verdict(selected, known)
        return engine.model, engine

    def _check_model(self, model: Model) -> None:
        if self.method not in ("auto", model.method) or self.order not in (None, model.order):
            raise InputError(
                f"This model was made for {METHODS[model.method].describe(model.order)}. Leave out "
                "the method and the order, or make another model from the source."
            )

    def _settled(self, truth: TrueValues, allowed: list[str]) -> tuple[str, int | None, str]:
        """The method, the order and the reason, as far as they follow without a trial."""
        source, method, order = truth.source, self.method, self.order
        few = source.n_bits <= min(MAX_ENUMERATED_BITS, source.max_marginal_bits)
        advised = source.overrides("recommend") and not (few and order in (None, source.n_bits))
        choice = source.recommend(order) if method == "auto" and advised else None
        if choice and choice.method in allowed:
            return choice.method, choice.order, choice.reason
        ones = self.condition.ones
        is_settled = order is not None or (method != "auto" and METHODS[method].enumerates)
        if is_settled or (self.bound is None and ones is None):
            return method, order, ""
        offers = candidates(truth.domain, None, allowed) if method == "auto" else []
        for offer in offers:
            if METHODS[offer.method].is_exact and not truth.is_estimated:
                return offer.method, offer.order, "it is exact for this source."
        for entry in [method_named(name) for name in (allowed if method == "auto" else [method])]:
            if obstacle(source, entry):
                continue
            if self.bound is not None:
                if (found := entry.order_for_bound(source, self.bound)) is not None:
                    return (
                        entry.name,
                        found,
                        f"its distance from the source is within {self.bound:g}.",
                    )
            elif ones and method == "auto" and (found := entry.order_for_ones(ones[1])) is not None:
                quick = entry.seconds(source.n_bits, found) <= MAX_SECONDS_PER_SHOT / 20
                if quick and fits(source, entry.name, found) and not entry.hides_ones(source):
                    return entry.name, found, f"its shots of up to {ones[1]} ones are exact."
        if self.bound is not None:
            which = (
                "No method that suits this source has a" if method == "auto" else f"{method} has no"
            )
            raise InputError(f"{which} bound on its distance. Leave it out, and read `check()`.")
        return method, order, ""


def _engine_on(backend: Backend, model: Model, threads: int, piloted: Engine | None) -> Engine:
    """The pilot's kernel serves again, since making one may take as long as the model did."""
    if piloted and type(piloted.backend) is type(backend):
        return piloted
    engine = Engine(model, backend, threads)
    backend.verify(model, engine.kernel)
    return engine
