"""Choosing a method once for an ansatz, so that an optimiser's loop pays for few full checks."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cumsample import InputError, Model, Quantity, Record, Sampler
from cumsample.toolkit import (
    METHODS,
    Bits,
    Floats,
    Indices,
    Parts,
    digest,
    domain_of,
    one_of,
    seconds_per_shot,
    unchecked_model,
    using_threads,
    warn_of_doubts,
    whole_number,
)

from .._methods.paths.method import Paths
from .._source import CircuitSource
from . import _spot_check as spot_check

# A check can stand only for the circuits whose angles and mixers all lie this close to its own.
_NEARBY = 0.15
_MOST_ANSATZES = 64
# A test of fewer shots would see little, so more are drawn where that takes this long at most.
_TESTED_SHOTS, _TESTED_SECONDS = 1024, 0.1


@attrs.frozen(eq=False)
class _Checked:
    """A full check: its angles and warnings, the sharpening of `paths`, and the shots' summary."""

    point: Floats
    misses: list[str]
    sharpening: float | None
    summary: Floats


@attrs.define
class _Choice:
    """`pairs` are those whose exact correlations are quick enough to test every call's shots."""

    method: str
    order: int | None
    pairs: Indices
    checks: list[_Checked]


class _Drawn(NamedTuple):
    model: Model
    bits: Bits
    record: Record


class Choices:
    """Draws shots. It remembers what `auto` took for each pattern of terms."""

    def __init__(self, method: str, order: int | None, backend: str, threads: int | None) -> None:
        method = one_of(method, "method", [*METHODS, "auto"])
        order = None if order is None else whole_number(order, "The order", least=1)
        self._asked, self._drawing = (method, order), (backend, threads)
        self.method, self.threads = method, threads
        self._known: dict[tuple[object, ...], _Choice] = {}

    def draw(
        self,
        source: CircuitSource,
        n_shots: int,
        seed: int,
        first_shot: int,
        preserve: Sequence[Quantity] = (),
    ) -> tuple[Bits, Record]:
        """Shots that pass a test and lie close to some that were checked, or are checked anew."""
        draw = functools.partial(self._drawn, n_shots=n_shots, seed=seed, first_shot=first_shot)
        if source.is_listable and self._wants_enumeration:
            name = next(name for name, method in METHODS.items() if method.enumerates)
            drawn = draw(self._unchecked(source, name, None, "every pattern can be enumerated."))
        else:
            drawn = self._approximate(source, draw, list(preserve))
        warn_of_doubts(drawn.model)
        return drawn.bits[:n_shots], drawn.record

    @property
    def _wants_enumeration(self) -> bool:
        method, order = self._asked
        return order is None and (method not in METHODS or METHODS[method].enumerates)

    def _approximate(
        self, source: CircuitSource, draw: Callable[[Model], _Drawn], preserve: list[Quantity]
    ) -> _Drawn:
        kept = digest(*(array for one in preserve for both in one.products for array in both))
        key = tuple(source.form.terms), source.readout.qubits.tobytes(), kept
        point, choice, is_auto = _point(source), self._known.get(key), self._asked[0] not in METHODS
        try:
            if choice is not None:
                if drawn := self._nearby(source, choice, point, draw):
                    return drawn
                model = self._checked(source, choice.method, choice.order, preserve)
                # A method that has always passed, and now fails, may no longer be the best.
                if not (is_auto and _misses(model)) or any(one.misses for one in choice.checks):
                    return _remembered(choice, source, point, draw(model))
        except InputError:
            pass  # At these angles it is too entangled, or no longer Clifford.
        whole = model = self._checked(source, *self._asked, preserve)
        if isinstance(model.payload, Parts):
            model = max(model.payload.models, key=lambda part: part.n_bits)
        if len(self._known) == _MOST_ANSATZES:
            del self._known[next(iter(self._known))]
        order = self._asked[1] if METHODS[model.method].is_exact else model.order
        choice = self._known[key] = _Choice(model.method, order, spot_check.quick_pairs(source), [])
        return _remembered(choice, source, point, draw(whole))

    def _nearby(
        self, source: CircuitSource, choice: _Choice, point: Floats, draw: Callable[[Model], _Drawn]
    ) -> _Drawn | None:
        """Shots by the earlier choice, unless they need a full check of their own."""
        reason = "it was chosen for this ansatz before."
        gaps = [np.abs(point - other.point).max(initial=0) for other in choice.checks]
        near, is_exact = choice.checks[int(np.argmin(gaps))], METHODS[choice.method].is_exact
        if min(gaps) > _NEARBY and not is_exact:
            return None
        drawn = draw(self._unchecked(source, choice.method, choice.order, reason, near))
        if drawn.model.details.get("exact"):
            return drawn
        with using_threads(self.threads):
            if len(choice.pairs) and not near.misses:
                return drawn if spot_check.agrees(source, choice.pairs, drawn.bits) else None
        is_alike = spot_check.is_alike(spot_check.summary(source, drawn.bits), near.summary)
        return drawn if is_alike else None

    def _checked(
        self, source: CircuitSource, method: str, order: int | None, preserve: list[Quantity]
    ) -> Model:
        return Sampler(source, method, order, *self._drawing, preserve=preserve or None).model

    def _unchecked(
        self,
        source: CircuitSource,
        method: str,
        order: int | None,
        reason: str,
        near: _Checked | None = None,
    ) -> Model:
        fitted = Paths(near.sharpening) if near and near.sharpening is not None else method
        with using_threads(self.threads):
            conserve = not METHODS[method].is_exact
            model = unchecked_model(domain_of(source), fitted, order, conserve=conserve)
        reason = "" if self._asked[0] in METHODS else reason
        misses = [f"At angles close to these: {miss}" for miss in (near.misses if near else ())]
        return attrs.evolve(model, reason=reason, caveats=(*model.caveats, *misses))

    def _drawn(self, model: Model, n_shots: int, seed: int, first_shot: int) -> _Drawn:
        """The shots, and perhaps some more to test. They may yet be dropped, so nothing warns."""
        backend, threads = self._drawing
        quick = math.floor(min(_TESTED_SHOTS, _TESTED_SECONDS / seconds_per_shot(model)))
        count = n_shots if model.details.get("exact") else max(n_shots, quick)
        sampler = Sampler(attrs.evolve(model, caveats=()), backend=backend, threads=threads)
        samples = sampler.sample(count, seed, first_shot=first_shot)
        if model.caveats:
            sampler = Sampler(model, backend=backend, threads=threads)
        n_clipped = samples.record.n_clipped * n_shots // count
        record = sampler.record(seed, first_shot, n_shots, n_clipped)
        return _Drawn(model, samples.bits, record)


def _misses(model: Model) -> list[str]:
    return list(model.details.get("check", {}).get("warnings", ()))


def _remembered(choice: _Choice, source: CircuitSource, point: Floats, drawn: _Drawn) -> _Drawn:
    sharpening, summary = (
        drawn.model.details.get("sharpening"),
        spot_check.summary(source, drawn.bits),
    )
    choice.checks.append(_Checked(point, _misses(drawn.model), sharpening, summary))
    return drawn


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
