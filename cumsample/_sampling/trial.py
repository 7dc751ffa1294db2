"""Trying one model: keeping what is conserved, measuring its shots, and wording any miss."""

import attrs

from .._utils import parallel
from .._utils.arrays import Bits
from ..backend import Backend, backend_for, candidate_backends
from ..check import Check
from ..domain import Domain
from ..method import Method, method_named
from ..model import Model
from . import pilot
from .engine import Engine
from .expected import Reference
from .feasibility import prepared
from .post_selection import conserving

NAMED_NEXT_STEP = "Leave out the method and the order, so that `auto` tries others."


@attrs.frozen(eq=False)
class Trial:
    """A model on the backend that pilots use, and what its pilot showed."""

    engine: Engine
    check: Check

    @property
    def model(self) -> Model:
        """The model that was tried."""
        return self.engine.model

    def concluded(self, next_step: str = NAMED_NEXT_STEP, reason: str | None = None) -> Engine:
        """The engine, whose model now holds the check and a caveat for each miss."""
        model, check = self.model, self.check
        misses = [
            f"The {miss.name} is {miss.found:.4g} ± {miss.error:.1g} in the shots of "
            f"{model.method} at order {model.order}, and should be {miss.expected:.4g} within "
            f"{miss.tolerance:.2g}. {next_step}"
            for miss in check.misses
        ]
        earlier = model.details.get("check", {}).get("warnings", ())
        kept = {"warnings": misses, "judges_clipping": self._judges_clipping()}
        return self.engine.with_model(
            attrs.evolve(
                model,
                reason=model.reason if reason is None else reason,
                caveats=[*(caveat for caveat in model.caveats if caveat not in earlier), *misses],
                details=model.details | {"check": check.to_json() | kept},
            )
        )

    def _judges_clipping(self) -> bool:
        """Whether clipped shots need no warning of their own: the pilot saw what they do."""
        explained = type(method_named(self.model.method)).clipping is not Method.clipping
        slopes = [one for one in self.check.figures if one.name == "pair slope"]
        return (
            explained or bool(self.check.misses) or any(one.error < one.tolerance for one in slopes)
        )


def pilot_engine(model: Model, allowed: list[Backend]) -> Engine:
    """On the CPU where it can be, so that a choice is the same whichever backend draws."""
    on_cpu = [*candidate_backends("numba"), *candidate_backends("numpy")]
    return Engine(model, backend_for(model.method, on_cpu + allowed), parallel.thread_count())


def tried(model: Model, reference: Reference, allowed: list[Backend]) -> Trial:
    """Make the model keep what its source conserves, and then check it."""
    engine = conserving(pilot_engine(model, allowed), reference.conserved)
    return Trial(engine, pilot.check(engine, reference))


def check_model(model: Model, domain: Domain) -> Check:
    """Compare a pilot of the model's shots with the domain's source."""
    return pilot.check(pilot_engine(model, []), Reference(domain))


def pilot_shots(model: Model, n_shots: int) -> Bits:
    """The first shots of the model's pilot. Unlike a `Sampler`, this never warns."""
    return pilot_engine(model, []).draw(pilot.SEED, 0, n_shots).bits


def unchecked_model(
    domain: Domain, method: str | Method, order: int | None, *, conserve: bool = False
) -> Model:
    """A method's model without a check. With `conserve`, it keeps what the source conserves."""
    if isinstance(method, Method):
        model = domain.model(method, order)
    else:
        model = prepared(domain, method, order)
    if conserve and (rules := domain.conserved()):
        return conserving(pilot_engine(model, []), rules).model
    return model
