"""What programs written for earlier releases rely on, and nothing else does.

This module alone stands outside the layers, so it imports the rest only inside functions.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import attrs

if TYPE_CHECKING:
    from .model import Model
    from .source import CumulantSource, Mixture
    from .validation._suite import Suite


@attrs.frozen
class Choice:
    """What a source's `recommend` returns.

    Parameters
    ----------
    method : str
        A method's name.
    order : int or None
        Its setting, or None for its default.
    reason : str
        Why it suits the source, as the user will read it.

    Examples
    --------
    >>> from cumsample import Choice
    >>> Choice("window", 2, "the source is a Markov chain.").method
    'window'
    """

    method: str
    order: int | None
    reason: str


class ReleasedHooks:
    """A source that overrides one of these is obeyed. New code writes a `Method` or a `Domain`."""

    def mixture(self, order: int) -> "Mixture | None":
        """The source as a mixture over a hidden variable, for the `mixture` method.

        Parameters
        ----------
        order : int
            The highest order of the cumulants that each component must give.
        """
        from .domain import domain_of

        return domain_of(cast("CumulantSource", self)).mixture(order)

    def field(self) -> Any:
        """The source as the read-out of a `GaussianField`, for the `field-mixture` method."""
        from .method import method_named

        method, source = method_named("field-mixture"), cast("CumulantSource", self)
        state = getattr(source, "state", None)
        if state is None or method.unsuited(source):
            return None
        return _moved("adapters.gbs.field").gaussian_field(state).expanded()

    def recommend(self, order: int | None) -> Choice | None:
        """What `auto` should pick, or None to leave the choice to it.

        Parameters
        ----------
        order : int or None
            The order that the user asked for, if any.
        """
        from ._sampling.auto import choose
        from ._sampling.true_values import TrueValues
        from .backend import candidate_backends
        from .domain import Domain, domain_of
        from .method import METHODS

        domain = domain_of(cast("CumulantSource", self))
        if type(domain) is Domain:
            return None
        model = choose(TrueValues(domain), order, list(METHODS), candidate_backends("auto")).model
        return Choice(model.method, model.order, model.reason)

    def model(self, method: str = "auto", order: int | None = None) -> "Model":
        """Prepare and check a model of this source.

        Parameters
        ----------
        method : str
            A method's name, or "auto".
        order : int, optional
            The method's setting.
        """
        from ._sampling.request import Request
        from .backend import candidate_backends

        request = Request(cast("CumulantSource", self), method, order)
        return request.planned(candidate_backends("auto")).model

    def earlier_fingerprints(self) -> tuple[str, ...]:
        """What earlier releases called this source, so that their unfinished runs still resume."""
        return ()

    def validation_suite(self) -> "Suite | None":
        """The tests that this kind of source adds to a validation report."""
        from ._utils import plugins

        suite = plugins.serving("suites", self)
        return None if suite is None else suite(self)


#: The flags that each release added, oldest first. An abbreviation keeps its oldest meaning.
FLAGS = (
    """
    --backend --batch-size --bins --bits --cov --depolarising --depolarizing --draws --dtype
    --efficiency --engine --flip-bits --force --groups --hbar --help --index --inputs
    --instance-seed --json --labels --means --member --method --order --ordering --output
    --overwrite --paired --parameters --photons --published --quiet --random --readout-error
    --resume --reverse-bits --rival-shots --rivals --samples --save-model --scheduler --seed
    --shot-format --slope-shots --squeezing --subsets --threads --transmission --version
    --weights --workers --xeb --xeb-clicks --xeb-seconds --xeb-shots
    """,
    """
    --bound --columns --convention --count-column --dark-counts --displacements --given --graph
    --mean-photons --noise --observables --ones --packed --phases --registers --resolving --rows
    --save-dem --thermal --total-shots
    """,
)

#: The present home of each module that a release named.
_MOVED = {
    **{name: f"_utils.{name}" for name in ("arrays", "files", "limits", "moments", "parallel")},
    **{name: f"_utils.{name}" for name in ("plugins", "store", "subsets", "uniforms")},
    **{name: f"_compiling.{name}" for name in ("jit", "simd", "simd_math")},
    "adapters.gbs.field": "adapters.gbs._methods.field_mixture.from_state",
    "base": "_utils",
    "base.progress": "progress",
    "base.store": "_utils.store",
    "checks": "_utils.arguments",
    "hashing": "_utils.arrays",
    "kernel": "method",
    "methods": "_methods",
    "methods.field": "adapters.gbs._methods.field_mixture.field",
    "mixture": "source",
    "version": "_version",
}


def _moved(name: str) -> ModuleType:
    return importlib.import_module(f"cumsample.{_MOVED[name]}")


class _OldPaths:
    """Makes the old path of a module import the module itself."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("cumsample.") and name.removeprefix("cumsample.") in _MOVED
        return ModuleSpec(name, cast(Any, self)) if is_old else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = _moved(module.__name__.removeprefix("cumsample."))


# It goes first, or a module within a moved package would be loaded a second time.
sys.meta_path.insert(0, _OldPaths())
