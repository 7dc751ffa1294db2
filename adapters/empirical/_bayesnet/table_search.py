"""Choosing the shrinkage, the floor and the bit order of a method that reads a cumulant table."""

from collections.abc import Iterable, Iterator
from math import comb
from typing import Any

import attrs

from cumsample import Model, Sampler
from cumsample.statistics import MAX_ORDER, Tally
from cumsample.toolkit import DEFAULT_FLOOR, METHODS, Indices, require_memory

from .._data.shots import Rows, Shots, tally_of
from .shrinkage import Estimates, noise_threshold
from .trials import Study, Trial, likeliest

# Fits always judge on this backend, so that the model does not depend on where it will be drawn.
JUDGING_BACKEND = "numba"

# The one method of tables that has a floor, and so a finite likelihood for every shot.
CAVITY = METHODS["cavity"]

_THRESHOLDS = (0.0, 1.0, 3.0, 9.0, 25.0)
_FLOORS = (DEFAULT_FLOOR, 0.07, 0.2, 0.4, 0.6)
# Each trial scores as many shots as this time allows, by estimate, but at least the minimum.
_SECONDS_PER_TRIAL = 0.25
_MIN_JUDGED_SHOTS = 200
_MAX_SECONDS_PER_SHOT = 0.005
_MAX_TRIED_ENTRIES = 1 << 22
# Orders above 3 are seldom worth their cost: by default they are tried only up to this size.
_MAX_UNASKED_ENTRIES = 1 << 17
# The sums, the estimates and the table, for each cumulant.
_BYTES_PER_ENTRY = 24


@attrs.frozen
class _Recipe:
    method: str
    order: int
    #: One for each order from 2 to 5.
    thresholds: tuple[float, ...]
    floor: float
    bit_order: str = "given"

    def with_threshold(self, order: int, value: float) -> "_Recipe":
        before, after = self.thresholds[: order - 2], self.thresholds[order - 1 :]
        return attrs.evolve(self, thresholds=(*before, value, *after))

    def model(self, estimates: Estimates, sequence: Indices, source_hash: str) -> Model:
        table = estimates.shrunk(self.thresholds[: self.order - 1])
        draw_order = None if self.bit_order == "given" else sequence
        return Model(self.method, self.order, table, source_hash, self.floor, draw_order)


@attrs.frozen(eq=False)
class TableTrial(Trial):
    """`recipe` is what was scored: a cheaper method or order, where this one is too slow to try."""

    recipe: _Recipe
    sequence: Indices

    def settings(self) -> dict[str, Any]:
        recipe = self.recipe
        thresholds = [round(value, 1) for value in recipe.thresholds[: self.order - 1]]
        settings: dict[str, Any] = {"bit_order": recipe.bit_order, "thresholds": thresholds}
        if self.method == CAVITY.name:
            settings["floor"] = recipe.floor
        if (recipe.method, recipe.order) != (self.method, self.order):
            settings["judged_by"] = f"{recipe.method} at order {recipe.order}"
        return settings

    def refit(self, shots: Shots) -> Model:
        recipe = attrs.evolve(self.recipe, method=self.method, order=self.order)
        estimates = Estimates(_tally(shots, self.sequence, self.order), recipe.thresholds)
        return recipe.model(estimates, self.sequence, shots.hash)


def _tally(chunks: Iterable[Rows], sequence: Indices, order: int) -> Tally:
    reordered = (attrs.evolve(rows, bits=rows.bits.take(sequence, axis=1)) for rows in chunks)
    return tally_of(reordered, Tally(len(sequence), order))


def is_quick(method: str, order: int, n_bits: int) -> bool:
    """Whether a search can afford to try this method many times."""
    seconds = METHODS[method].seconds(n_bits, order)
    return seconds <= _MAX_SECONDS_PER_SHOT and comb(n_bits, order) <= _MAX_TRIED_ENTRIES


def require_table_memory(n_bits: int, order: int) -> None:
    """Refuse a fit whose table cannot be estimated in the free memory."""
    entries = sum(comb(n_bits, size) for size in range(1, order + 1))
    job = f"Estimating and shrinking the cumulants of {n_bits:,} bits to order {order}"
    require_memory(_BYTES_PER_ENTRY * entries, job, "Lower the order, or use window.")


def _to_try(method: str, order: int | None, n_bits: int) -> tuple[str, list[int]]:
    """The method and the orders to score: those asked for, or else proxies that are quick."""
    if order and is_quick(method, order, n_bits):
        return method, [order]
    judge = method if not order and is_quick(method, 2, n_bits) else CAVITY.name
    highest = min(order or n_bits, METHODS[judge].orders[-1])
    orders = [min(2, highest)]
    for size in range(3, highest + 1):
        few = not order and comb(n_bits, size) <= _MAX_UNASKED_ENTRIES
        if is_quick(judge, size, n_bits) and (size == 3 or few):
            orders.append(size)
    return judge, orders


class TableSearch:
    """A search that changes one setting at a time. Without `order`, it chooses that too."""

    def __init__(self, study: Study, method: str, order: int | None) -> None:
        self._study, self._method, self._order = study, method, order
        self._estimates: dict[tuple[str, int], Estimates] = {}
        self._tried: dict[_Recipe, TableTrial] = {}
        self._judge, self._orders = _to_try(method, order, study.n_bits)

    def first_guess(self) -> TableTrial:
        """The better of two first trials: for a few strong correlations, and for many weak ones."""
        noise = [noise_threshold(self._study.n_bits, size) for size in range(3, MAX_ORDER + 1)]
        order = min(self._orders, key=lambda size: abs(size - 3))
        starts = [
            _Recipe(self._judge, order, (9.0, 9.0, *noise[1:]), 0.2),
            _Recipe(self._judge, order, (1.0, *noise), DEFAULT_FLOOR),
        ]
        return likeliest(self._study, [self._try(recipe) for recipe in starts])

    def trials(self) -> list[TableTrial]:
        """The best settings found, at each candidate order."""
        best = self.first_guess()
        for setting in ("floor", *range(2, best.recipe.order + 1), "bit_order", "floor"):
            variants = map(self._try, self._variants(best.recipe, setting))
            best = likeliest(self._study, [best, *variants])
        if self._order:
            return [best]
        return [self._try(attrs.evolve(best.recipe, order=order)) for order in self._orders]

    def _variants(self, recipe: _Recipe, setting: str | int) -> Iterator[_Recipe]:
        """The recipe with other values of a setting; a number means that order's threshold."""
        if isinstance(setting, int):
            yield from (recipe.with_threshold(setting, value) for value in _THRESHOLDS)
        elif setting == "bit_order":
            yield from (attrs.evolve(recipe, bit_order=name) for name in self._study.bit_orders)
        elif recipe.method == CAVITY.name:
            yield from (attrs.evolve(recipe, floor=floor) for floor in _FLOORS)

    def _try(self, recipe: _Recipe) -> TableTrial:
        if recipe not in self._tried:
            study, key = self._study, (recipe.bit_order, recipe.order)
            sequence = study.bit_orders[recipe.bit_order]
            if key not in self._estimates:
                tally = _tally([study.fitted], sequence, recipe.order)
                self._estimates = {key: Estimates(tally, [0.0] * MAX_ORDER)}
            model = recipe.model(self._estimates[key], sequence, "")
            seconds = METHODS[recipe.method].seconds(study.n_bits, recipe.order)
            shots = study.held_out.bits[: max(_MIN_JUDGED_SHOTS, int(_SECONDS_PER_TRIAL / seconds))]
            log_probs = Sampler(model, backend=JUDGING_BACKEND).log_prob(shots)
            order = self._order or recipe.order
            self._tried[recipe] = TableTrial(self._method, order, log_probs, recipe, sequence)
        return self._tried[recipe]
