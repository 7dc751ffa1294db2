"""Tables of a fit: the rate of each mechanism, and leakage by stabiliser."""

from typing import Any

import numpy as np

from cumsample import Model
from cumsample.toolkit import Array, Floats, members, warn_of_doubts

from .export import Fitted, by_rounds, faults_model
from .model import NONE
from .rounds import layout
from .rounds.model import Mechanisms
from .scale import Scale


def fault_rates(fitted: Fitted) -> Array:
    """Tabulate each error mechanism's fitted probability beside the prior's.

    Mechanisms that flip the same detectors and observables are one row, and so are successive
    rounds that share a rate. Errors during leakage are not included: see `leakage_rates`.

    Parameters
    ----------
    fitted : Model, Sampler or EmpiricalSource
        A fit with a prior.

    Returns
    -------
    structured ndarray
        Its fields are ``targets`` (as ``"D0 D4 L0"``, in the first of its rounds), ``first_round``,
        ``last_round``, ``probability``, its standard ``error``, the ``prior`` probability (0 for
        a mechanism that was added), and ``x`` and ``y``, the mean position of its detectors.
        ``pandas.DataFrame`` accepts it.

    Raises
    ------
    InputError
        If the fit had no prior.

    Examples
    --------
    >>> import stim
    >>> from cumsample.adapters.empirical import EmpiricalSource, fault_rates
    >>> device = stim.DetectorErrorModel("error(0.1) D0 D1")
    >>> shots = device.compile_sampler(seed=1).sample(50_000)[0]
    >>> prior = stim.DetectorErrorModel("error(0.05) D0 D1")
    >>> table = fault_rates(EmpiricalSource(shots, prior=prior))
    >>> print(table["targets"], table["probability"].round(2), table["prior"].round(2))
    ['D0 D1'] [0.1] [0.05]
    """
    warn_of_doubts(model := faults_model(fitted))
    return fault_table(model)


def fault_table(model: Model) -> Array:
    """`fault_rates`, without the warning."""
    payload = by_rounds(faults_model(model))
    own, rates = payload.mechanisms, payload.rates
    _, first, same = np.unique(
        layout.hashes(own.flipped) ^ own.observables, return_index=True, return_inverse=True
    )
    sums = np.zeros((3, len(first), len(rates.lengths)))
    for total, each in zip(sums, (rates.fitted, rates.errors, rates.prior), strict=True):
        np.add.at(total, same, each)
    sums = np.array(
        [
            payload.scale.probabilities(sums[0]),
            sums[1] * np.exp(-2 * sums[0]),
            Scale().probabilities(sums[2]),
        ]
    )
    table = sums.astype(np.float32)[:, :, rates.periods]
    changes = np.asarray(np.diff(table, prepend=-1, append=-1).any(axis=0))
    (rows, starts), ends = np.nonzero(changes[:, :-1]), np.nonzero(changes[:, 1:])[1]
    used = np.flatnonzero(table[:, rows, starts].any(axis=0))
    rows, starts, ends = rows[used], starts[used], ends[used]
    cells = own.flipped[first[rows]]
    detectors = own.detectors(cells, starts)
    targets = [
        " ".join([f"D{k}" for k in sorted(row) if k != NONE] + [f"L{k}" for k in members(flags)])
        for row, flags in zip(
            detectors.tolist(), own.observables[first[rows]].tolist(), strict=True
        )
    ]
    places = np.ma.array(_positions(own)[cells % own.n_sites], mask=np.dstack([cells == NONE] * 2))
    columns = [
        targets,
        starts,
        ends,
        *sums[:, rows, rates.periods[starts]],
        *places.mean(axis=1).filled(np.nan).T,
    ]
    names = ["targets", "first_round", "last_round", "probability", "error", "prior", "x", "y"]
    result = _structured(names, columns)
    return result[np.lexsort((detectors[:, 0], starts))]


def _structured(names: list[str], columns: list[Any]) -> Array:
    arrays = dict(zip(names, map(np.asarray, columns), strict=True))
    table = np.zeros(len(columns[0]), [(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        table[name] = array
    return table


def _positions(own: Mechanisms) -> Floats:
    return layout.padded(own.positions, 2, 0)[:, :2]


def leakage_rates(fitted: Fitted) -> Array:
    """Tabulate how often leakage starts at each stabiliser, and how long it lasts.

    An episode counts at a stabiliser if its measure qubit or one of its data qubits leaks, so the
    leakage of a data qubit shows at each of its stabilisers.

    Parameters
    ----------
    fitted : Model, Sampler or EmpiricalSource
        A fit with a prior.

    Returns
    -------
    structured ndarray
        A row for each stabiliser. Its fields are the position ``x`` and ``y``; the ``rate`` of
        episodes a round, with its ``rate_error``; their mean ``lifetime`` in rounds, with its
        ``lifetime_error``; and ``measure_qubit_rate``, the part of the rate that is not the data
        qubits'. All but the position are 0 where the shots show no leakage.

    Raises
    ------
    InputError
        If the fit had no prior.

    Examples
    --------
    >>> import stim
    >>> from cumsample.adapters.empirical import EmpiricalSource, leakage_rates
    >>> circuit = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=6,
    ...                                  after_clifford_depolarization=0.02)
    >>> shots = circuit.compile_detector_sampler(seed=1).sample(20_000)
    >>> leakage_rates(EmpiricalSource(shots, prior=circuit))["rate"].tolist()
    [0.0, 0.0]
    """
    warn_of_doubts(model := faults_model(fitted))
    return leakage_table(model)


def leakage_table(model: Model) -> Array:
    """`leakage_rates`, without the warning."""
    own = by_rounds(faults_model(model)).mechanisms
    names = ["rate", "rate_error", "lifetime", "lifetime_error", "measure_qubit_rate"]
    columns = [model.details.get("leakage", {}).get(name, np.zeros(own.n_sites)) for name in names]
    return _structured(["x", "y", *names], [*_positions(own).T, *columns])


def csv_text(table: Array) -> str:
    """One of those tables, as a CSV file holds it."""
    rows = [[f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in table.tolist()]
    return "".join(",".join(row) + "\n" for row in [table.dtype.names or (), *rows])
