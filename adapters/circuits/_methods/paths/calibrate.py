"""Correcting for loops with the exact low orders.

On short loops, nearly all that belief propagation gets wrong is the strength of the correlations,
by a few per cent. So where the terms' exact means are cheap, one number is fitted to their
weighted sum: how much sharper each outcome's probability should be.
"""

from collections.abc import Callable

import attrs
import numpy as np

from cumsample import InputError, Model
from cumsample.toolkit import Floats

from ..._analysis.energy import by_size, energies, exact_mean, hamiltonian
from ..._builders import Ising
from ..._parsing.pathsum import family
from ..._readout import Readout
from ..._source import FEW_SECONDS, CircuitSource
from .cpu import make_kernel
from .model import PathsModel
from .schedule import model_seconds

# Not the seed of the check's pilot, which must be fresh.
_SEED = 0x5A7B5
# What the exact means and a pilot may take, by a count of operations.
_EXACT_SECONDS, _PILOT_SECONDS = 1.0, 1.2
_FEWEST_SHOTS, _MOST_SHOTS = 1 << 10, 1 << 17
_SECONDS_PER_TERM = 2e-9
# A bias is left alone if it is this small a fraction, or within this many standard errors.
_CLOSE, _NOISE = 1e-3, 2.0
_PROBE = 0.3
# Beyond these, a probability would no longer rise with the squared amplitude.
_LEAST, _MOST = -1.0, 1.0


def sharpening(source: CircuitSource, model: PathsModel) -> float:
    """The value that gives the exact energy; 0 if that is unknown, or is met already."""
    n_shots = _PILOT_SECONDS / (model_seconds(model) + _SECONDS_PER_TERM * len(model.angles))
    if n_shots < _FEWEST_SHOTS or (known := _known_energy(source)) is None:
        return 0.0
    terms, exact = known
    draw, count = _pilot(model, terms, source.form.n_measured), int(min(n_shots, _MOST_SHOTS))
    plain = draw(0.0, count // 8)
    needed = (plain.std() / max(_CLOSE * abs(exact), 1e-12)) ** 2
    if needed > len(plain):
        plain = draw(0.0, int(min(count, needed)))
    miss = float(plain.mean() - exact)
    if abs(miss) <= max(_CLOSE * abs(exact), _NOISE * plain.std() / np.sqrt(len(plain))):
        return 0.0
    # The same uniforms on both sides leave little noise in the slope.
    probe = -_PROBE * np.sign(miss * exact)
    moved = draw(probe, max(len(plain) // 4, min(len(plain), _FEWEST_SHOTS)))
    change = moved - plain[: len(moved)]
    if abs(change.mean()) <= 2 * _NOISE * change.std() / np.sqrt(len(change)):
        return 0.0
    return round(float(np.clip(-miss * probe / change.mean(), _LEAST, _MOST)), 3)


def _known_energy(source: CircuitSource) -> tuple[Ising, float] | None:
    """A sum of terms on the measured qubits, and its mean: QAOA's own, or weighted by the means."""
    form, distribution = source.form, source.noise or source.correlators
    is_qaoa = family(form) == "QAOA"
    sets = {tuple(sorted(qubit for qubit, _ in term)) for term in form.terms}
    terms = hamiltonian(form) if is_qaoa else dict.fromkeys(sorted(sets), 1.0)
    terms = {qubits: weight for qubits, weight in terms.items() if qubits[-1] < form.n_measured}
    if not terms or not _is_cheap(source, terms):
        return None
    try:
        for rows, _ in () if is_qaoa else list(by_size(terms)):
            terms.update(
                zip(map(tuple, rows.tolist()), distribution.moments(rows).tolist(), strict=True)
            )
        return terms, exact_mean(terms, distribution.moments)
    except InputError:
        return None


def _is_cheap(source: CircuitSource, terms: Ising) -> bool:
    distribution = source.noise or source.correlators
    if source.noise is None:
        # The check computes the whole distribution in any case.
        if source.correlators.whole_seconds <= FEW_SECONDS:
            return True
        plan = source.correlators.widest_plan
        if plan is None or plan.seconds > _EXACT_SECONDS / 10:
            return False
    try:
        groups = [(rows[:: len(rows) // 2 + 1].tolist(), len(rows)) for rows, _ in by_size(terms)]
        seconds = sum(distribution.seconds(*group) for group in groups)
    except InputError:
        return False
    return bool(seconds <= _EXACT_SECONDS and not source.standard_error)


def _pilot(model: PathsModel, terms: Ising, n_measured: int) -> Callable[[float, int], Floats]:
    """Energies of the qubits themselves, before any error of reading."""
    perfect = Readout(np.arange(n_measured), np.zeros(n_measured), np.zeros((n_measured, 2)))

    def draw(value: float, count: int) -> Floats:
        bare = attrs.evolve(model, n_bits=n_measured, readout=perfect, sharpening=value)
        kernel = make_kernel(Model("paths", bare.order, bare, ""))
        count, step = count + -count % kernel.width, kernel.shots_per_call
        calls = ((first, min(step, count - first)) for first in range(0, count, step))
        shots = [kernel.shots(_SEED, *call, bare.n_uniforms)[0] for call in calls]
        return energies(terms, np.concatenate(shots))

    return draw
