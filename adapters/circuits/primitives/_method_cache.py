"""Choosing a method once for an ansatz, so that an optimiser's loop pays for no trials."""

import attrs
import numpy as np

from cumsample import InputError, Model, Sampler
from cumsample.toolkit import (
    METHODS,
    Floats,
    Parts,
    domain_of,
    one_of,
    unchecked_model,
    using_threads,
    whole_number,
)

from .._methods.paths.method import Paths
from .._source import CircuitSource

# A check stands for the circuits whose angles and mixers all lie this close to its own.
_NEARBY = 0.15
_MOST_ANSATZES = 64


@attrs.frozen(eq=False)
class _Checked:
    """The angles of a check, its warnings, and the sharpening that `paths` fitted there."""

    point: Floats
    misses: list[str]
    sharpening: float | None

    @classmethod
    def of(cls, point: Floats, model: Model) -> "_Checked":
        misses = list(model.details.get("check", {}).get("warnings", ()))
        return cls(point, misses, model.details.get("sharpening"))


@attrs.define
class _Choice:
    method: str
    order: int | None
    checks: list[_Checked]


class Choices:
    """Makes samplers. It remembers what `auto` took for each pattern of terms."""

    def __init__(self, method: str, order: int | None, backend: str, threads: int | None) -> None:
        method = one_of(method, "method", [*METHODS, "auto"])
        order = None if order is None else whole_number(order, "The order", least=1)
        self._asked, self._drawing = (method, order), (backend, threads)
        self.threads = threads
        self._known: dict[tuple[object, ...], _Choice] = {}

    def sampler(self, source: CircuitSource) -> Sampler:
        """A sampler whose warnings are those of a check at these angles, or close to them."""
        if self._asked in (("auto", None), ("exact", None)) and source.is_listable:
            return self._unchecked(source, "exact", None, "every pattern can be listed.")
        key, point = (tuple(source.form.terms), source.readout.qubits.tobytes()), _point(source)
        choice = self._known.get(key)
        try:
            if choice is not None and (sampler := self._again(source, choice, point)):
                return sampler
        except InputError:
            pass  # At these angles it is too entangled, or no longer Clifford.
        sampler = Sampler(source, *self._asked, *self._drawing)
        model = sampler.model
        if isinstance(model.payload, Parts):
            model = max(model.payload.models, key=lambda part: part.n_bits)
        if len(self._known) == _MOST_ANSATZES:
            del self._known[next(iter(self._known))]
        order = self._asked[1] if METHODS[model.method].is_exact else model.order
        self._known[key] = _Choice(model.method, order, [_Checked.of(point, sampler.model)])
        return sampler

    def _again(self, source: CircuitSource, choice: _Choice, point: Floats) -> Sampler | None:
        """The earlier choice; None where it has always passed, and now misses."""
        reason = "it was chosen for this ansatz before." * (self._asked[0] == "auto")
        gaps = [np.abs(point - other.point).max(initial=0) for other in choice.checks]
        if min(gaps) <= _NEARBY or METHODS[choice.method].is_exact:
            near = choice.checks[int(np.argmin(gaps))]
            return self._unchecked(source, choice.method, choice.order, reason, near)
        sampler = Sampler(source, choice.method, choice.order, *self._drawing)
        checked = _Checked.of(point, sampler.model)
        if checked.misses and reason and not any(earlier.misses for earlier in choice.checks):
            return None
        choice.checks.append(checked)
        return sampler

    def _unchecked(
        self,
        source: CircuitSource,
        method: str,
        order: int | None,
        reason: str,
        near: _Checked | None = None,
    ) -> Sampler:
        backend, threads = self._drawing
        domain = domain_of(source)
        fitted = Paths(near.sharpening) if near and near.sharpening is not None else method
        with using_threads(threads):
            conserve = not METHODS[method].is_exact
            model = unchecked_model(domain, fitted, order, conserve=conserve)
        reason = reason if self._asked[0] == "auto" else ""
        misses = [f"At angles close to these: {miss}" for miss in (near.misses if near else ())]
        model = attrs.evolve(model, reason=reason, caveats=(*model.caveats, *misses))
        return Sampler(model, backend=backend, threads=threads)


def _point(source: CircuitSource) -> Floats:
    """The angles of the terms, scaled as their joint effect is, and of the one-qubit gates."""
    form = source.form
    angles = np.array(list(form.terms.values())) * np.sqrt(max(source.profile.degree, 1))
    places = {spin for term in form.terms for spin in term}
    stays = [
        abs(form.chains[q][p + 1][0, 0]) if p + 1 < len(form.chains[q]) else 1.0
        for q, p in sorted(places)
    ]
    return np.concatenate([angles, np.arccos(np.minimum(stays, 1))])
