"""What the user asked for, and how it becomes an engine."""

import logging
import math
import numbers
import warnings
from collections.abc import Collection

import attrs

from .._selection import Selection
from .._utils import parallel, plugins
from .._utils.arguments import one_of, whole_number
from ..backend import Backend, backend_for, candidate_backends
from ..domain import domain_of
from ..errors import InputError
from ..method import METHODS, method_named
from ..model import Model
from ..source import CumulantSource
from ..table import checked_source
from .auto import MAX_SECONDS_PER_SHOT, choose, ranked_offers
from .engine import Engine
from .expected import Reference
from .feasibility import fits, obstacle, prepared
from .post_selection import check_condition, conditional_caveats, post_selected
from .trial import pilot_engine, tried

logger = logging.getLogger("cumsample")

# A source's own `recommend` is asked only beyond this many bits.
_FEW_BITS = 16


def _checked_order(order: int | None) -> int | None:
    return None if order is None else whole_number(order, "The order")


def _checked_bound(bound: float | None) -> float | None:
    if bound is not None and not (isinstance(bound, numbers.Real) and 0 < bound < 1):
        raise InputError(
            f"The bound is a distance above 0 and below 1, such as 0.03, not {bound!r}."
        )
    return bound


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

    def source_hash(self) -> str:
        """The hash that a model of this source carries."""
        if isinstance(self.source, Model):
            return self.source.source_hash
        with parallel.using_threads(self.threads):
            return self.source.fingerprint()

    def model(self) -> Model:
        """The model, built unless the source is one."""
        return self._resolved(candidate_backends(self.backend))[0]

    def engine(self, among: Collection[str] | None = None) -> Engine:
        """Resolve everything, `auto` among some methods. An absent backend is refused first."""
        threads = parallel.thread_count(self.threads)
        backends = candidate_backends(self.backend)
        model, piloted = self._resolved(backends, among)
        if model.reason:
            logger.info("Chose %s at order %d: %s", model.method, model.order, model.reason)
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

    def planned(self, backends: list[Backend], among: Collection[str] | None = None) -> Engine:
        """The source's checked model, with no regard to a released `model` hook or a condition."""
        source = checked_source(self.source)
        reference = Reference(domain_of(source))
        runnable = {name for backend in backends for name in backend.methods}
        allowed = [name for name in among or METHODS if name in runnable]
        method, order, reason = self._settled(reference, allowed)
        if method == "auto":
            return choose(reference, order, allowed, backends)
        trial = tried(prepared(reference.domain, method, order), reference, backends)
        if not reason:
            return trial.concluded()
        return trial.concluded("Name another method, or a higher order.", reason)

    def _resolved(
        self, backends: list[Backend], among: Collection[str] | None = None
    ) -> tuple[Model, Engine | None]:
        source = self.source
        with parallel.using_threads(self.threads):
            if isinstance(source, Model):
                self._check_model(source)
                if not self.condition.is_asked:
                    return source, None
                engine = pilot_engine(source, backends)
            elif source.overrides("model") and among is None and self.bound is None:
                own = source.model(self.method, self.order)
                engine = tried(own, Reference(domain_of(source)), backends).concluded()
            else:
                engine = self.planned(backends, among)
            if (selected := post_selected(engine, self.condition)) is not engine:
                caveats = conditional_caveats(
                    selected, None if isinstance(source, Model) else source
                )
                engine = selected.with_model(attrs.evolve(selected.model, caveats=caveats))
        return engine.model, engine

    def _check_model(self, model: Model) -> None:
        if self.method not in ("auto", model.method) or self.order not in (None, model.order):
            raise InputError(
                f"This model was made for {model.method} at order {model.order}. Leave out the "
                "method and the order, or make another model from the source."
            )

    def _settled(self, reference: Reference, allowed: list[str]) -> tuple[str, int | None, str]:
        """The method, the order and the reason, as far as they follow without a trial."""
        source, method, order = reference.source, self.method, self.order
        few = source.n_bits <= min(_FEW_BITS, source.max_marginal_bits)
        advised = source.overrides("recommend") and not (few and order in (None, source.n_bits))
        choice = source.recommend(order) if method == "auto" and advised else None
        if choice and choice.method in allowed:
            return choice.method, choice.order, choice.reason
        ones = self.condition.ones
        if order is not None or method == "exact" or (self.bound is None and ones is None):
            return method, order, ""
        offers = ranked_offers(reference.domain, None, allowed) if method == "auto" else []
        if reference.domain.n_shots == math.inf and any(one.method == "exact" for one in offers):
            return "exact", None, f"{source.n_bits} bits are few enough to list every pattern."
        for entry in [method_named(name) for name in (allowed if method == "auto" else [method])]:
            if obstacle(source, entry):
                continue
            if self.bound is not None:
                if (found := entry.order_for_bound(source, self.bound)) is not None:
                    return entry.name, found, f"it keeps within {self.bound:g} of the true law."
            elif ones and method == "auto" and (found := entry.order_for_ones(ones[1])) is not None:
                quick = entry.seconds(source.n_bits, found) <= MAX_SECONDS_PER_SHOT / 20
                if quick and fits(source, entry.name, found):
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
