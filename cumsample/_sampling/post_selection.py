"""Making a model keep only some shots: what the source conserves, and what the user asked for."""

import attrs
import numpy as np

from .. import progress
from .._methods.network import Network, exact_network
from .._selection import Conserved, Selection, condition_text
from .._utils.arrays import Array, Floats
from ..check import Check, Figure
from ..errors import InputError, LimitError
from ..method import method_named, seconds_per_shot
from ..model import Model, own_caveats, stored_check
from ..source import CumulantSource
from ..statistics.tolerances import RATE
from .engine import Engine
from .pilot import PILOT_SECONDS, SEED

# A method that keeps the conserved quantities more seldom than this is no use for them.
_LEAST_ACCEPTANCE = 0.002
# The estimated core time of the search for shots that meet a condition, and its most shots.
_SECONDS, _MOST_SHOTS = 2.0, 1 << 22
_ENOUGH_KEPT, _FEWEST_KEPT = 4000, 3
_MAX_COUNT = 254


def conserving(engine: Engine, rules: list[Conserved]) -> Engine:
    """The engine, drawing again any shot that breaks a rule, unless nearly all do."""
    if not rules or method_named(engine.model.method).enumerates or engine.model.selection:
        return engine
    selection = Selection(conserved=rules)
    n_kept, n_drawn, _ = _search(engine, selection, _SECONDS / 4)
    if n_kept < max(_FEWEST_KEPT, _LEAST_ACCEPTANCE * n_drawn):
        return engine
    return _selecting(engine, selection, n_kept / n_drawn)


def post_selected(engine: Engine, asked: Selection) -> Engine:
    """The engine of the conditional distribution. Too rare a condition is refused."""
    model, before = engine.model, engine.model.selection or Selection()
    if not asked.is_asked or (asked.ones, asked.given) == (before.ones, before.given):
        return engine
    if before.is_asked:
        made = condition_text(before.ones, before.given)
        raise InputError(f"This model was made with {made}. Make another from the source.")
    if (probabilities := _enumerated_distribution(model)) is not None:
        return Engine(_conditioned(model, probabilities, asked), engine.backend, engine.threads)
    selection = attrs.evolve(asked, conserved=before.conserved)
    plain = engine.with_model(attrs.evolve(model, selection=None))
    n_kept, n_drawn, totals = _search(plain, selection, _SECONDS)
    if n_kept < _FEWEST_KEPT:
        raise LimitError(
            f"Only {n_kept} of {n_drawn:,} trial shots met "
            f"{condition_text(asked.ones, asked.given)}, too few to go on. {_cure(totals, asked)}"
        )
    share = min(1.0, n_kept / n_drawn / before.acceptance)
    return _selecting(engine, attrs.evolve(selection, share=share), n_kept / n_drawn)


def check_condition(asked: Selection, n_bits: int, has_counts: bool) -> None:
    """Refuse a condition that no shot of this width can meet."""
    for bit, value in asked.given:
        if bit >= n_bits:
            raise InputError(f"given names bit {bit}, but the bits run from 0 to {n_bits - 1}.")
        if value > (_MAX_COUNT if has_counts else 1):
            raise InputError(f"given asks for {value} at bit {bit}, which no outcome can be.")
    least = sum(value for _, value in asked.given)
    most = least + (n_bits - len(asked.given)) * (_MAX_COUNT if has_counts else 1)
    if asked.ones and (asked.ones[0] > most or asked.ones[1] < least):
        raise InputError(
            f"No shot can meet {condition_text(asked.ones, asked.given)}: it has from {least} to "
            f"{most:,} ones."
        )


def _search(engine: Engine, selection: Selection, seconds: float) -> tuple[int, int, Array]:
    """How many shots are kept, of how many, and how often each Hamming weight occurred."""
    model = engine.model
    each = method_named(model.method).model_seconds(model) + 2e-9 * model.n_bits
    most = int(np.clip(seconds / each, 256, _MOST_SHOTS))
    n_kept, n_drawn, totals = 0, 0, np.zeros(1, np.int64)
    while n_drawn < most and n_kept < _ENOUGH_KEPT:
        stop = min(most, n_drawn + min(max(n_drawn, 8192), (1 << 25) // model.n_bits))
        with progress.shown(False):
            outcomes = engine.draw(SEED + 1, n_drawn, stop).bits
        possible = outcomes[Selection(conserved=selection.conserved).keeps(outcomes)]
        seen = np.bincount(possible.sum(axis=1, dtype=np.int32), minlength=len(totals))
        totals = np.pad(totals, (0, len(seen) - len(totals)))
        totals += seen
        n_kept, n_drawn = n_kept + int(selection.keeps(possible).sum()), stop
    return n_kept, n_drawn, totals


def _selecting(engine: Engine, selection: Selection, acceptance: float) -> Engine:
    """A block is long enough to waste few spare shots, and short enough for a small job."""
    model = engine.model
    drawn = np.clip(0.05 / method_named(model.method).model_seconds(model), 64, 4096)
    block = 1 << max(0, int(np.log2(acceptance * drawn)))
    selection = attrs.evolve(selection, acceptance=acceptance, block=block)
    return engine.with_model(attrs.evolve(model, selection=selection))


def _cure(totals: Array, asked: Selection) -> str:
    common = np.flatnonzero(totals >= 1e-3 * totals.sum())
    even = ", always an even number" if len(common) > 1 and not (common % 2).any() else ""
    fewer = " Give fewer bits, or likelier outcomes." if asked.given else ""
    return f"Nearly all shots have from {common[0]} to {common[-1]} ones{even}.{fewer}"


def _enumerated_distribution(model: Model) -> Floats | None:
    """The probability of every pattern, where the model is the plain chain rule of them."""
    network = model.payload
    is_plain = method_named(model.method).enumerates and model.draw_order is None
    if not is_plain or type(network) is not Network:
        return None
    probabilities = np.ones(1)
    for step in range(network.n_bits):
        parents = network.parents[step, : network.n_parents[step]]
        if network.sequence[step] != step or not np.array_equal(parents, np.arange(step)):
            return None
        p_one = network.p_one[network.offsets[step] : network.offsets[step + 1]]
        probabilities = np.concatenate([probabilities * (1 - p_one), probabilities * p_one])
    return probabilities


def _conditioned(model: Model, probabilities: Floats, asked: Selection) -> Model:
    patterns = np.arange(len(probabilities), dtype=np.uint32)
    ones, (least, most) = np.bitwise_count(patterns), asked.ones or (0, model.n_bits)
    kept = (ones >= least) & (ones <= min(most, model.n_bits))
    for bit, value in asked.given:
        kept &= (patterns >> bit & 1) == value
    # Below this, the source's own rounding decides the conditional distribution.
    if (share := float(probabilities[kept].sum())) < 1e-9:
        raise LimitError(
            f"Hardly any shot meets {condition_text(asked.ones, asked.given)}: the probability is "
            f"{share:.1g}. {_cure(np.bincount(ones, probabilities), asked)}"
        )
    selection = attrs.evolve(asked, share=min(share, 1.0))
    return attrs.evolve(
        model, payload=exact_network(probabilities * kept / share), selection=selection
    )


# The pilot says little about a part of the distribution that is rarer than this.
RARE = 0.002
_MOST_GIVEN, _MOST_RATES = 6, 300


def with_conditional_verdict(engine: Engine, source: CumulantSource | None) -> Engine:
    """The engine of a post-selected model, with the verdict as it applies to the shots it keeps."""
    model = engine.model
    method, check = method_named(model.method), stored_check(model)
    if method.enumerates or (check is not None and check.is_exact):
        return engine
    ones = model.selection.ones if model.selection else None
    enough = method.order_for_ones(ones[1]) if ones else None
    if enough is None or enough > model.order or getattr(model.payload, "hides_ones", False):
        caveats = [*model.caveats, *_conditional_caveats(engine, source)]
        return engine.with_model(attrs.evolve(model, caveats=caveats))
    if check is None or not check.misses:
        return engine
    # The errors that the pilot found all lie in shots of more ones than are kept.
    details = model.details | {"check": Check(is_exact=True).to_json() | {"judges_clipping": True}}
    return engine.with_model(attrs.evolve(model, caveats=own_caveats(model), details=details))


def _conditional_caveats(engine: Engine, source: CumulantSource | None) -> list[str]:
    model = engine.model
    selection = model.selection or Selection()
    condition = condition_text(selection.ones, selection.given)
    rate = None if source is None else _worst_rate(engine, source, selection)
    if rate is not None and rate.missed:
        return [
            f"With {condition}, the {rate.name} is {rate.found:.3g} in the shots, and should be "
            f"{rate.expected:.3g}. Name a method that keeps more orders."
        ]
    if selection.share >= RARE or (rate is not None and rate.error < RATE):
        return []
    return [
        f"Only {selection.share:.2g} of the shots meet {condition}. {model.method} is approximate, "
        "and its check cannot see so rare an event. Compare with another method or order."
    ]


def _worst_rate(engine: Engine, source: CumulantSource, selection: Selection) -> Figure | None:
    """Given a few bits, the source knows the rate of each of the others."""
    given = dict(selection.given)
    most = min(_MOST_GIVEN, source.max_marginal_bits - 1)
    others = [bit for bit in range(source.n_bits) if bit not in given]
    if selection.ones or source.has_counts or len(given) > most or not others:
        return None
    others = others[:: -(-len(others) // _MOST_RATES)]
    pattern = sum(value << digit for digit, value in enumerate(given.values()))
    try:
        joint = np.array(
            [source.marginal([*given, bit])[pattern :: 1 << len(given)] for bit in others]
        )
    except InputError:
        return None
    expected = (joint[:, 1] / np.maximum(joint.sum(axis=1), 1e-300)).clip(0, 1)
    n_shots = int(np.clip(PILOT_SECONDS / seconds_per_shot(engine.model), 16, 1 << 15))
    with progress.shown(False):
        found = engine.draw(SEED, 0, n_shots).bits[:, others].mean(axis=0)
    variances = np.maximum(expected * (1 - expected), found * (1 - found))
    errors = np.sqrt((variances + 1 / n_shots) / n_shots)
    at = int(np.argmax(abs(found - expected) - 5 * errors))
    return Figure(f"rate of bit {others[at]}", found[at], expected[at], errors[at], RATE, 5)
