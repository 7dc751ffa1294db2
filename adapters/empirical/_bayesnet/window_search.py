"""Choosing the settings of a window model."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from cumsample import Model
from cumsample.toolkit import MAX_WINDOW, Floats, exact_network, ordered_map, progress_bar

from .._data.shots import Shots
from .._walsh import linear_images
from .layout import Layout, parity_layout
from .network import Conditional, FittedNetwork, fit_conditional
from .shrinkage import rare_rates
from .trials import Study, Trial, likeliest, near_best

Result = TypeVar("Result")

# The other settings are compared at this width, where a fit is quick.
_PROBE_WIDTH = 8
_WIDTHS = (1, 2, 4, 6, 8, 12, MAX_WINDOW)
# Unless the user names a width, a network has at most this many probabilities.
_MAX_ENTRIES = 1 << 23
# Narrower windows take so little arithmetic that threads only wait for one another.
_THREADED_WIDTH = 11


@attrs.frozen(eq=False)
class _Recipe:
    layout: Layout
    width: int
    with_mechanisms: bool = True
    strictness: float = 1.0

    def fit(
        self, window: list[int], counts: Floats, start: Conditional | None, rare: dict[int, float]
    ) -> Conditional:
        parities = self.layout.parities_within(window) if self.with_mechanisms else []
        return fit_conditional(
            window, counts, parities, self.strictness, start, rare.get(window[-1])
        )

    def each_step(self, work: Callable[[int], Result]) -> Iterator[Result]:
        n_bits = len(self.layout.sequence)
        threads = None if self.width >= _THREADED_WIDTH else 1
        with progress_bar(n_bits, f"windows of {self.width} bits") as advance:
            for result in ordered_map(work, range(n_bits), threads):
                yield result
                advance(1)


@attrs.frozen(eq=False)
class WindowTrial(Trial):
    """A network, as each step's candidate parents and the conditional that was fitted on them."""

    recipe: _Recipe
    windows: list[list[int]]
    conditionals: list[Conditional]
    _refitted: dict[Shots, FittedNetwork] = attrs.field(factory=dict, init=False)

    def settings(self) -> dict[str, Any]:
        return {
            "bit_order": self.recipe.layout.bit_order,
            "parities": sum(parity.bit_count() > 1 for parity in self.recipe.layout.parities),
            "faults": any(len(step.syndromes) for step in self.conditionals),
            "strictness": self.recipe.strictness,
        }

    def refit(self, shots: Shots) -> Model:
        return Model("window", self.order, self.network(shots), shots.hash)

    def network(self, shots: Shots) -> FittedNetwork:
        """The payload of `refit`."""
        if shots not in self._refitted:
            self._refitted[shots] = self._network(shots)
        return self._refitted[shots]

    def _network(self, shots: Shots) -> FittedNetwork:
        counts, rare = shots.counts_of(self.windows), rare_rates(shots.rates, shots.n_effective)

        def fit(step: int) -> Conditional:
            start = self.conditionals[step] if len(self.conditionals[step].syndromes) else None
            return self.recipe.fit(self.windows[step], counts[step], start, rare)

        return FittedNetwork.of(list(self.recipe.each_step(fit)))


def _try(study: Study, recipe: _Recipe) -> WindowTrial:
    windows = recipe.layout.windows(recipe.width)

    def fit(step: int) -> tuple[Conditional, Floats]:
        fitted = recipe.fit(windows[step], study.fitted.counts_of(windows[step]), None, study.rare)
        return fitted, np.log(fitted.probabilities()[study.held_out.patterns(fitted.window)])

    conditionals, total = [], np.zeros(len(study.held_out.bits))
    for conditional, log_probs in recipe.each_step(fit):
        conditionals.append(conditional)
        total += log_probs
    return WindowTrial("window", recipe.width, total, recipe, windows, conditionals)


def _layouts(study: Study) -> list[Layout]:
    bases: list[Sequence[int]] = [[1 << bit for bit in range(study.n_bits)]]
    if any(parity.bit_count() > 1 for parity in study.strong_parities):
        bases.append(study.strong_parities)
    return [
        parity_layout(name, sequence, basis, study.fitted)
        for basis in bases
        for name, sequence in study.bit_orders.items()
    ]


def window_trials(study: Study, order: int | None) -> list[WindowTrial]:
    """The best network found of that order, or else of each width that is worth trying."""
    affordable = max(2, (_MAX_ENTRIES // study.n_bits).bit_length())
    widest = order or min(study.n_bits, MAX_WINDOW, affordable)
    largest_parity = max(parity.bit_count() for parity in study.strong_parities)
    probe = min(widest, max(_PROBE_WIDTH, largest_parity))
    layouts = _layouts(study)
    contenders = near_best(study, [_try(study, _Recipe(layout, probe)) for layout in layouts])
    best = likeliest(study, contenders)
    changes: list[dict[str, Any]] = [
        {"with_mechanisms": False},
        {"strictness": 2},
        {"strictness": 0.5},
    ]
    for change in changes:
        best = likeliest(study, [best, _try(study, attrs.evolve(best.recipe, **change))])

    def at_width(width: int, offered: Sequence[Layout]) -> WindowTrial:
        recipes = [attrs.evolve(best.recipe, width=width, layout=layout) for layout in offered]
        return likeliest(study, [_try(study, recipe) for recipe in recipes])

    # The best layout depends on the width. The wider the window, the fewer can be afforded.
    narrower = [] if order else [width for width in _WIDTHS if width < probe]
    trials = [*(at_width(width, layouts) for width in narrower), best]
    layouts = [trial.recipe.layout for trial in contenders]
    for width in sorted({min(width, widest) for width in _WIDTHS} - {*range(probe + 1)}):
        trials.append(at_width(width, layouts))
        layouts = [trials[-1].recipe.layout]
        if not order and likeliest(study, trials[-2:]) is not trials[-1]:
            break
    return trials[-1:] if order else trials


# The window model's weight, as a multiple of the fitted shots.
_PRIOR_WEIGHTS = (100, 10, 3, 1, 0.3, 0.1, 0.01, 0.001)
_LEAST_PROBABILITY = 1e-13


@attrs.frozen(eq=False)
class ExactTrial(Trial):
    """The counts, plus `prior_shots` spread over the patterns as the `prior` model would."""

    prior: WindowTrial
    prior_shots: float

    def settings(self) -> dict[str, Any]:
        return {"prior_order": self.prior.order, "prior_shots": round(self.prior_shots, 3)}

    def refit(self, shots: Shots) -> Model:
        counts = shots.counts_of([range(shots.n_bits)])[0]
        prior = _distribution(self.prior.network(shots).conditionals)
        network = exact_network(counts + self.prior_shots * prior)
        p_one = network.p_one.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return Model("exact", shots.n_bits, attrs.evolve(network, p_one=p_one), shots.hash)


def _distribution(conditionals: Sequence[Conditional]) -> Floats:
    """A network's probability of every pattern."""
    distribution = np.ones(1 << len(conditionals))
    for step in conditionals:
        digits = {bit: 1 << digit for digit, bit in enumerate(step.window)}
        patterns = linear_images([digits.get(bit, 0) for bit in range(len(conditionals))])
        distribution *= step.probabilities()[patterns]
    return distribution


def exact_trial(study: Study, prior: WindowTrial) -> ExactTrial:
    """The best blend of the counts with `prior`."""
    bits = range(study.n_bits)
    counts = study.fitted.counts_of(bits)
    seen = counts[study.held_out.patterns(bits)] / counts.sum()
    trials = []
    for weight in _PRIOR_WEIGHTS:
        log_probs = np.log((seen + weight * np.exp(prior.log_probs)) / (1 + weight))
        trials.append(
            ExactTrial("exact", study.n_bits, log_probs, prior, weight * float(counts.sum()))
        )
    return likeliest(study, trials)
