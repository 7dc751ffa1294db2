"""A method together with the data that it draws from."""

import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._selection import Selection
from ._utils import plugins, store
from ._utils.arguments import number_array, sentences, whole_number
from ._utils.arrays import Array, Indices
from ._utils.files import PathLike
from .check import Check
from .errors import AccuracyWarning, InputError

DEFAULT_FLOOR = 0.02

Payload = TypeVar("Payload", bound=store.Storable)


def _checked_order(order: int) -> int:
    return whole_number(order, "The order")


def _checked_floor(floor: float) -> float:
    if not isinstance(floor, numbers.Real) or not 0 < floor <= 1:
        raise InputError(f"The floor must be a number above 0 and at most 1, not {floor!r}.")
    return float(floor)


def _columns(draw_order: ArrayLike | None) -> Indices | None:
    if draw_order is None:
        return None
    columns = number_array(draw_order, "draw_order")
    if columns.ndim != 1 or not np.array_equal(np.sort(columns), np.arange(len(columns))):
        raise InputError("draw_order must list each bit once.")
    return columns.astype(np.int64)


@attrs.frozen(eq=False)
class Model:
    """All that a backend needs in order to draw. It holds no reference to its source.

    Get one from `Sampler.model`, save it, and later give it to `Sampler` in place of the source.

    Parameters
    ----------
    method : str
        The name of the method that draws from it.
    order : int
        The method's setting.
    payload : Storable
        What the method prepared, such as a table of cumulants or a Bayesian network.
    source_hash : str
        The fingerprint of the source.
    floor : float
        The least fraction of its own probability that the cavity filter leaves to an outcome.
    draw_order : array_like of int, optional
        The payload's bit p is column ``draw_order[p]`` of a shot.
    reason : str
        Why `auto` chose this method.
    caveats : sequence of str
        Every reason to doubt the shots. Any one fails the check, and raises a warning.
    details : dict
        JSON values, such as the statistics of the check.
    selection : optional
        The rule by which shots are kept or drawn again, if there is one.

    Examples
    --------
    >>> from cumsample import Model, Sampler
    >>> from cumsample.testing import TabulatedSource
    >>> Sampler(TabulatedSource.ising(6, 0.3), backend="numpy").model.save("ising.model")
    >>> Sampler(Model.load("ising.model"), backend="numpy").sample(100, seed=1).bits.shape
    (100, 6)
    """

    method: str
    order: int = attrs.field(converter=_checked_order)
    payload: store.Storable = attrs.field(repr=False)
    source_hash: str
    floor: float = attrs.field(default=DEFAULT_FLOOR, converter=_checked_floor)
    draw_order: Indices | None = attrs.field(default=None, converter=_columns, repr=False)
    reason: str = ""
    caveats: tuple[str, ...] = attrs.field(default=(), converter=sentences)
    details: dict[str, Any] = attrs.field(factory=dict, repr=False)
    selection: Selection | None = attrs.field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.payload, store.Storable):
            raise InputError(f"A {type(self.payload).__name__} cannot be a model's payload.")
        if self.order not in plugins.load("methods", self.method).orders:
            raise InputError(f"{self.method} has no order {self.order}.")
        if getattr(self.payload, "order", self.order) != self.order:
            raise InputError(f"A model of order {self.order} needs a payload of that order.")
        if self.draw_order is not None and len(self.draw_order) != self.n_bits:
            raise InputError(f"draw_order must list all {self.n_bits} bits.")

    @property
    def n_bits(self) -> int:
        """The width of a shot."""
        return self.payload.n_bits

    @property
    def has_counts(self) -> bool:
        """Whether an outcome may be above 1."""
        return bool(getattr(self.payload, "has_counts", False))

    @property
    def n_uniforms(self) -> int:
        """The uniforms that a shot takes: one for each bit, then one for each hidden variable."""
        usual = self.n_bits + getattr(self.payload, "n_hidden", 0)
        return int(getattr(self.payload, "n_uniforms", usual))

    @property
    def can_be_saved(self) -> bool:
        """Whether `load` would find the payload's class again."""
        own = plugins.load("methods", self.method).payloads
        return self.payload.kind in [*(cls.kind for cls in own), *plugins.names("payloads")]

    def payload_as(self, expected: type[Payload]) -> Payload:
        """The payload, or an `InputError` if it is of another class.

        Parameters
        ----------
        expected : type
            The class that a kernel needs.
        """
        if not isinstance(self.payload, expected):
            found = type(self.payload).__name__
            raise InputError(f"{self.method} draws from a {expected.__name__}, not a {found}.")
        return self.payload

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model to one file, with an `AccuracyWarning` if it is in doubt.

        Parameters
        ----------
        path : path-like
            The file to write.
        overwrite : bool
            Whether to replace a file that exists.
        """
        store.write(path, "model", *self.to_store(), overwrite=overwrite)
        warn_of_doubts(self)

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        """Open a saved model, memory-mapped, after checking that it is whole.

        Parameters
        ----------
        path : path-like
            A file that `save` wrote, in this release or an earlier one.
        """
        return cls.from_store(*store.read(path, "model"))

    def to_store(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The JSON values and the arrays that `from_store` needs."""
        if not self.can_be_saved:
            raise InputError(
                f"A {type(self.payload).__name__} cannot be saved: give the class a `kind`, and "
                "list it in its method's `payloads` or the entry-point group cumsample.payloads."
            )
        payload, arrays = self.payload.to_store()
        settings = attrs.asdict(self, recurse=False)
        settings["payload"] = {"kind": self.payload.kind, "settings": payload}
        settings["draw_order"] = None if self.draw_order is None else self.draw_order.tolist()
        if selection := settings.pop("selection"):
            settings["selection"] = selection.to_json()
        return settings, arrays

    @classmethod
    def from_store(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Model":
        """Rebuild a model.

        Parameters
        ----------
        settings, arrays : mapping
            What `to_store` returned.
        """
        fields, kind = dict(settings), settings["payload"]["kind"]
        own = {cls.kind: cls for cls in plugins.load("methods", fields["method"]).payloads}
        payload_class = own.get(kind) or plugins.load("payloads", kind)
        fields["payload"] = payload_class.from_store(fields["payload"]["settings"], arrays)
        if "selection" in fields:
            fields["selection"] = Selection(**fields["selection"])
        return cls(**fields)


def own_caveats(model: Model) -> list[str]:
    """The model's caveats, without the one that reports its check."""
    reported = model.details.get("check", {}).get("warnings", ())
    return [caveat for caveat in model.caveats if caveat not in reported]


def with_caveats(check: Check, caveats: Iterable[str]) -> Check:
    """The check, with further reasons for doubt."""
    return attrs.evolve(check, caveats=list(dict.fromkeys([*check.caveats, *caveats])))


def stored_check(model: Model) -> Check | None:
    """The whole verdict on a model, with the doubts that arose after its pilot."""
    stored = model.details.get("check")
    return with_caveats(Check.from_json(stored), own_caveats(model)) if stored else None


def warn_of_doubts(model: Model, stacklevel: int = 2) -> None:
    """Raise one `AccuracyWarning` with every reason to doubt a model, if there is any.

    Parameters
    ----------
    model : Model
        The model whose shots, file or export the user is about to get.
    stacklevel : int
        As for `warnings.warn`, counted from the caller.
    """
    if model.caveats:
        warnings.warn(" ".join(model.caveats), AccuracyWarning, stacklevel=stacklevel + 1)
