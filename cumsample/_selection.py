"""Which shots are kept: those that the user asked for, and that break nothing conserved."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._utils.arguments import whole_number
from ._utils.arrays import Bits, Flags, Indices
from .errors import InputError

Ones = tuple[int, int] | None
Given = tuple[tuple[int, int], ...]


def _indices(bits: ArrayLike) -> Indices:
    return np.asarray(bits, np.int64)


@attrs.frozen(eq=False)
class Conserved:
    """A sum of outcomes that has the same value in every true shot.

    Parameters
    ----------
    name : str
        What to call it.
    bits : array_like of int
        The bits whose outcomes are summed.
    value : int
        Their sum.
    modulus : int
        The sum is taken modulo this, unless it is 0. A parity has 2.
    """

    name: str
    bits: Indices = attrs.field(converter=_indices)
    value: int = attrs.field(converter=int)
    modulus: int = attrs.field(default=0, converter=int)

    def holds(self, outcomes: Bits) -> Flags:
        """Whether each shot keeps it.

        Parameters
        ----------
        outcomes : ndarray of uint8, shape (n_shots, n_bits)
            The shots.
        """
        whole = len(self.bits) == outcomes.shape[1]
        gap = (outcomes if whole else outcomes[:, self.bits]).sum(axis=1, dtype=np.int32)
        gap -= self.value
        return np.asarray((gap % self.modulus if self.modulus else gap) == 0)


def checked_ones(ones: Any) -> Ones:
    """A number of ones, or a range with both ends, as (least, most)."""
    if ones is None:
        return None
    if isinstance(ones, range) and ones.step == 1:
        ones = ones.start, ones.stop - 1
    ends = list(ones) if isinstance(ones, list | tuple | np.ndarray) else [ones, ones]
    if len(ends) != 2:
        raise InputError(
            f"ones is a number, or a range with both ends such as (8, 12), not {ones}."
        )
    least, most = (whole_number(end, "ones") for end in ends)
    if least > most:
        raise InputError(f"ones runs from {least} down to {most}. Give the lower end first.")
    return least, most


def checked_given(given: Any) -> Given:
    """A mapping from bits to their outcomes, as sorted pairs."""
    try:
        pairs = dict(() if given is None else given).items()
    except (TypeError, ValueError):
        raise InputError(f"given maps bits to outcomes, such as {{0: 1}}, not {given!r}.") from None
    return tuple(
        sorted(
            (
                whole_number(bit, "A bit in given"),
                whole_number(_plain(value), "An outcome in given"),
            )
            for bit, value in pairs
        )
    )


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, bool | np.bool_) else value


def _rules(rules: Iterable[Conserved | Mapping[str, Any]]) -> tuple[Conserved, ...]:
    return tuple(rule if isinstance(rule, Conserved) else Conserved(**rule) for rule in rules)


@attrs.frozen(eq=False)
class Selection:
    """A shot that is not kept is drawn again, from a stream that belongs to its `block` of shots.

    `acceptance` is the fraction of the kernel's shots that are kept, and `share` that of the
    source's that meet `ones` and `given`. A `block` of 0 means that no shot needs rejecting.
    """

    ones: Ones = attrs.field(default=None, converter=checked_ones)
    given: Given = attrs.field(default=(), converter=checked_given)
    conserved: tuple[Conserved, ...] = attrs.field(default=(), converter=_rules)
    acceptance: float = 1.0
    share: float = 1.0
    block: int = 0

    @property
    def is_asked(self) -> bool:
        """Whether the user set a condition."""
        return self.ones is not None or bool(self.given)

    def keeps(self, outcomes: Bits) -> Flags:
        """Whether each shot is kept."""
        kept = np.ones(len(outcomes), np.bool_)
        if self.ones is not None:
            totals = outcomes.sum(axis=1, dtype=np.int32)
            kept &= (totals >= self.ones[0]) & (totals <= self.ones[1])
        for bit, value in self.given:
            kept &= outcomes[:, bit] == value
        for rule in self.conserved:
            kept &= rule.holds(outcomes)
        return kept

    def to_json(self) -> dict[str, Any]:
        """The keywords that make it again."""
        rules = [attrs.asdict(rule) | {"bits": rule.bits.tolist()} for rule in self.conserved]
        return attrs.asdict(self, recurse=False) | {"conserved": rules}


def condition_text(ones: Ones, given: Given) -> str:
    """A condition as the user would write it."""
    words = [] if ones is None else [f"ones={ones[0] if ones[0] == ones[1] else ones}"]
    return ", ".join(words + [f"given={dict(given)}"] * bool(given)) or "no condition"
