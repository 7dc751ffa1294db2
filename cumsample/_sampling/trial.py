"""Trying one model: enforcing what is conserved, checking its shots, and wording the verdict."""

import attrs

from .._utils import parallel
from .._utils.arrays import Bits
from ..backend import Backend, backend_for, candidate_backends
from ..check import Check, describe_misses
from ..domain import Domain
from ..method import Method, method_named
from ..model import Model, own_caveats
from . import pilot
from .engine import Engine
from .feasibility import prepared
from .post_selection import conserving
from .true_values import TrueValues

TRY_AUTO = "Leave out the method and its setting, so that `auto` tries others."


@attrs.frozen(eq=False)
class Trial:
    """A model on the backend that pilots use, and what its pilot showed."""

    engine: Engine
    check: Check

    @property
    def model(self) -> Model:
        """The model that was tried."""
        return self.engine.model

    @property
    def name(self) -> str:
        """The method and its setting, in words."""
        return method_named(self.model.method).describe(self.model.order)

    def concluded(self, next_step: str = TRY_AUTO, reason: str | None = None) -> Engine:
        """The engine, whose model now holds the check, and a caveat if that failed."""
        model, check = self.model, self.check
        warnings = list(check.caveats)
        if check.misses:
            found = f"The shots of {self.name} differ from the source: {describe_misses(check)}."
            warnings.insert(0, f"{found} {next_step}")
        stored = check.to_json() | {"warnings": warnings, "judges_clipping": bool(check.n_shots)}
        return self.engine.with_model(
            attrs.evolve(
                model,
                reason=model.reason if reason is None else reason,
                caveats=[*own_caveats(model), *warnings],
                details=model.details | {"check": stored},
            )
        )


def pilot_engine(model: Model, allowed: list[Backend]) -> Engine:
    """On the CPU where it can be, so that a choice is the same whichever backend draws."""
    on_cpu = [*candidate_backends("numba"), *candidate_backends("numpy")]
    return Engine(model, backend_for(model.method, on_cpu + allowed), parallel.thread_count())


def tried(model: Model, truth: TrueValues, allowed: list[Backend]) -> Trial:
    """Make the model keep what its source conserves, and then check it."""
    engine = conserving(pilot_engine(model, allowed), truth.conserved)
    return Trial(engine, pilot.check(engine, truth))


def check_model(model: Model, domain: Domain) -> Check:
    """Compare a pilot of a model's shots with a source. The model's own caveats are left out.

    Parameters
    ----------
    model : Model
        The model that draws the pilot.
    domain : Domain
        The domain of the source.
    """
    return pilot.check(pilot_engine(model, []), TrueValues(domain))


def pilot_shots(model: Model, n_shots: int) -> Bits:
    """The first shots of a model's pilot. Unlike a `Sampler`, this never warns.

    Parameters
    ----------
    model : Model
        The model that draws them.
    n_shots : int
        How many to draw.
    """
    return pilot_engine(model, []).draw(pilot.SEED, 0, n_shots).bits


def unchecked_model(
    domain: Domain, method: str | Method, order: int | None, *, conserve: bool = False
) -> Model:
    """Prepare a method's model without checking it.

    Parameters
    ----------
    domain : Domain
        The domain of the source.
    method : str or Method
        The method. One that is given by name is first tested for whether it can run.
    order : int or None
        The method's setting, or None for its default.
    conserve : bool
        Whether the model should draw again any shot that breaks what the source conserves.
    """
    if isinstance(method, Method):
        model = domain.model(method, order)
    else:
        model = prepared(domain, method, order)
    if conserve and (rules := domain.conserved()):
        return conserving(pilot_engine(model, []), rules).model
    return model
