"""Reading a Stim error model or noisy circuit into mechanisms that repeat over rounds."""

import functools
import itertools
import os
import re
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy.sparse import csr_array

from cumsample import InputError, LimitError
from cumsample.toolkit import Array, Floats, Indices, digest, existing_file, require_extra

from ..._data.observables import MAX_OBSERVABLES
from ..decoders import EXTRA
from ..model import NONE
from ..reference import mixed
from . import layout
from .model import Mechanisms

MAX_DETECTORS = 1_000_000
_MAX_ERRORS, _MAX_TABLE, _ERRORS_PER_STEP = 50_000_000, 100_000_000, 1 << 18
_DEM_LINE = re.compile(
    r"^\s*(error\s*[(\[]|shift_detectors|logical_observable|detector\b.*\bD\d)", re.M | re.I
)
_MAX_PROBABILITY = 0.4999


@attrs.frozen(eq=False, slots=False)
class Prior:
    """A circuit's error model. `rates[m, t]` is the Poisson rate of mechanism m at round t."""

    #: As text, which any process can be sent.
    text: str
    mechanisms: Mechanisms
    rates: Floats

    def without_observables(self) -> "Prior":
        own = attrs.evolve(self.mechanisms, n_observables=0, flags=0 * self.mechanisms.flags)
        return attrs.evolve(self, mechanisms=own)

    @property
    def unmatchable_fraction(self) -> float:
        """The fraction of the rate in mechanisms that are not made of the edges of a graph."""
        own, totals = self.mechanisms, self.rates.sum(axis=1)
        sets = [frozenset(cells) - {NONE} for cells in own.flipped.tolist()]
        edges = {cells for cells in sets if len(cells) <= 2}

        @functools.cache
        def is_made_of_edges(cells: frozenset[int]) -> bool:
            first = min(cells, default=0)
            shift = first // own.n_sites * own.n_sites
            return not cells or any(
                frozenset((first - shift, other - shift)) in edges
                and is_made_of_edges(cells - {first, other})
                for other in cells
            )

        widths = np.max(
            [(own.components == c).sum(axis=1) for c in range(own.flags.shape[1])], axis=0
        )
        wide = [
            m
            for m in np.flatnonzero(widths > 2)
            if len(sets[m]) > 16 or not is_made_of_edges(sets[m])
        ]
        return float(totals[wide].sum() / totals.sum())

    @functools.cached_property
    def hash(self) -> str:
        own = self.mechanisms
        # Rounded, so that a model and its text, which has fewer digits, are the same prior.
        return digest(own.grid, own.cells, own.flags, self.rates.astype(np.float32))


def stim_model(prior: Any) -> Any:
    """The `stim.DetectorErrorModel` of an error model, a noisy circuit or the file of either."""
    stim, name = require_extra("stim", EXTRA), "The prior"
    if isinstance(prior, str | os.PathLike):
        if "\n" in str(prior):
            raise InputError(
                "The prior is text, not a file's name. Pass `stim.Circuit(text)` or "
                "`stim.DetectorErrorModel(text)`."
            )
        name, prior = f"{prior}: the prior", _parsed(stim, prior)
    if not isinstance(prior, stim.Circuit | stim.DetectorErrorModel):
        raise InputError(
            "The prior must be a stim.DetectorErrorModel, a noisy stim.Circuit or the file of "
            f"either, not a {type(prior).__name__}."
        )
    if not prior.num_detectors:
        raise InputError(f"{name} has no detectors. Give the circuit with its DETECTOR lines.")
    if prior.num_detectors > MAX_DETECTORS or prior.num_observables > MAX_OBSERVABLES:
        raise LimitError(
            f"{name} has {prior.num_detectors:,} detectors and {prior.num_observables:,} "
            f"observables. At most {MAX_DETECTORS:,} and {MAX_OBSERVABLES} are supported."
        )
    dem = _analysed(prior, name) if isinstance(prior, stim.Circuit) else prior
    if dem.num_errors > _MAX_ERRORS:
        raise LimitError(f"{name} has over {_MAX_ERRORS:,} error mechanisms. Use fewer rounds.")
    if not dem.num_errors:
        raise InputError(
            f"{name} has no noise, and so no error mechanisms. Give the noisy circuit; its "
            "probabilities need only be rough."
        )
    return dem


def _parsed(stim: Any, path: str | os.PathLike[str]) -> Any:
    data = existing_file(path).read_bytes()
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = "\n".join(line.strip() for line in data.decode(encoding).splitlines())
        if "\0" in text:
            raise ValueError("It is not text.")
        return (stim.DetectorErrorModel if _DEM_LINE.search(text) else stim.Circuit)(text)
    except (ValueError, IndexError) as error:
        cause = "It is not text." if isinstance(error, UnicodeError) else str(error).split("\n")[0]
        raise InputError(
            f"{path}: Stim cannot read this prior. {cause[:200].rstrip('.')}. Give a .dem file, or "
            "the .stim file of a noisy circuit."
        ) from None


def _analysed(circuit: Any, name: str) -> Any:
    options = {"approximate_disjoint_errors": True}
    try:
        return circuit.detector_error_model(decompose_errors=True, **options)
    except ValueError:
        # Mechanisms of colour codes and LDPC codes do not split into edges.
        try:
            return circuit.detector_error_model(**options)
        except ValueError as error:
            raise InputError(
                f"{name} has no detector error model: {str(error).splitlines()[0]} Mend the "
                "circuit, or give its error model."
            ) from None


@attrs.define
class _Lines:
    """The `error` lines of a model. Those in a `repeat` block are parsed once."""

    probabilities: list[float] = attrs.field(factory=list)
    targets: list[list[int]] = attrs.field(factory=list)
    components: list[list[int]] = attrs.field(factory=list)
    flags: list[list[int]] = attrs.field(factory=list)

    def block(self, lines: Iterator[str]) -> tuple[Indices, int]:
        """Each error in a block, as its line and its shift of detectors; and the block's shift."""
        found, flat, shift = [], [], 0
        for line in lines:
            words = line.rpartition(")")[2].split()
            if line.startswith("error"):
                flat.append((len(self.targets), shift))
                self._add(float(line[line.rindex("(") + 1 : line.rindex(")")]), words)
            elif line.startswith("shift_detectors"):
                shift += int(words[-1])
            elif line.startswith("repeat"):
                (body, step), count = self.block(lines), int(words[-2])
                if len(body):
                    found.append(
                        (body + np.outer(shift + step * np.arange(count), [0, 1])[:, None]).reshape(
                            -1, 2
                        )
                    )
                shift += step * count
            elif line == "}":
                break
        return np.vstack([*found, np.array(flat, np.int64).reshape(-1, 2)]), shift

    def _add(self, probability: float, words: list[str]) -> None:
        targets, components, flags = [], [], [0]
        for word in words:
            if word[0] == "D":
                targets.append(int(word[1:]))
                components.append(len(flags) - 1)
            elif word[0] == "L":
                flags[-1] ^= 1 << int(word[1:])
            else:
                flags.append(0)
        self.probabilities.append(probability)
        self.targets.append(targets)
        self.components.append(components)
        self.flags.append(flags)


def _matrix(rows: list[list[Any]], fill: float, dtype: type) -> Array:
    lengths = np.array([len(row) for row in rows])
    matrix: Array = np.full((len(rows), max(1, lengths.max())), fill, dtype)
    matrix[np.arange(matrix.shape[1]) < lengths[:, None]] = np.fromiter(
        itertools.chain(*rows), dtype
    )
    return matrix


def read_prior(prior: Any, grid: Indices | None = None) -> Prior:
    """The mechanisms of anything that `stim_model` takes, on `grid` if that is given."""
    dem, lines = stim_model(prior), _Lines()
    text = str(dem)
    errors = lines.block(line.strip() for line in text.splitlines())[0]
    line_rates = -np.log1p(-2 * np.minimum(lines.probabilities, _MAX_PROBABILITY)) / 2
    errors = errors[line_rates[errors[:, 0]] > 0]
    if not len(errors):
        raise InputError("Every error of the prior has probability 0. Give rough probabilities.")
    targets, components = (
        _matrix(rows, NONE, np.int64) for rows in (lines.targets, lines.components)
    )
    flags = _matrix(lines.flags, 0, np.uint64)
    known = dem.get_detector_coordinates()
    coordinates = _matrix([known[k] for k in range(dem.num_detectors)], np.nan, np.float64)
    positions: Array | None = None
    if grid is None and (found := layout.grid_from_coordinates(coordinates)):
        grid, positions = found
    if grid is None:
        grid = layout.grid_from_pairs(_pair_rates(targets, errors, line_rates, len(coordinates)))

    for each in ([] if grid is None else [grid]) + [layout.one_round(len(coordinates))]:
        n_rounds, n_sites = each.shape
        cell_of = np.zeros(len(coordinates), np.int64)
        cell_of[each[each != NONE]] = np.flatnonzero(each != NONE)

        def cells_of(
            some: Indices, cell_of: Indices = cell_of, n_sites: int = n_sites
        ) -> tuple[Indices, Indices]:
            own = targets[some[:, 0]]
            cells = np.where(own == NONE, NONE, cell_of.take(own + some[:, 1:], mode="clip"))
            starts = layout.as_shapes(cells, n_sites)[1]
            return np.where(own == NONE, NONE, cells - starts[:, None] * n_sites), starts

        names, starts = np.empty(len(errors), np.uint64), np.empty(len(errors), np.int64)
        flag_names = (mixed(flags) * np.arange(1, 2 * flags.shape[1], 2, dtype=np.uint64)).sum(
            axis=1
        )
        for first in range(0, len(errors), _ERRORS_PER_STEP):
            part = slice(first, first + _ERRORS_PER_STEP)
            (cells, starts[part]), own = cells_of(errors[part]), errors[part, 0]
            marked = np.where(cells == NONE, NONE, cells * flags.shape[1] + components[own])
            names[part] = layout.hashes(marked) + flag_names[own]
        _, examples, which = np.unique(names, return_index=True, return_inverse=True)
        if len(examples) * n_rounds <= min(_MAX_TABLE, 100_000 + 20 * len(errors)):
            break
    rates = np.bincount(
        which * n_rounds + starts, line_rates[errors[:, 0]], len(examples) * n_rounds
    )
    if positions is None or each is not grid:
        positions = (
            coordinates
            if n_rounds == 1 and np.isfinite(coordinates).all()
            else np.arange(n_sites)[:, None]
        )
    own = errors[examples, 0]
    mechanisms = Mechanisms(
        dem.num_observables,
        each,
        np.asarray(positions, np.float64),
        coordinates,
        cells_of(errors[examples])[0],
        components[own],
        flags[own],
    )
    return Prior(text, mechanisms, rates.reshape(-1, n_rounds).astype(np.float64))


def _pair_rates(targets: Indices, errors: Indices, line_rates: Floats, count: int) -> csr_array:
    """For each pair of detectors, the rate of the mechanisms that flip both."""
    own = layout.without_repeats(targets)[errors[:, 0]]
    rows, places = np.nonzero(own != NONE)
    entries = np.sqrt(line_rates[errors[rows, 0]]), (rows, own[rows, places] + errors[rows, 1])
    flips = csr_array(entries, (len(errors), count))
    pairs = csr_array(flips.T @ flips)
    pairs.setdiag(0)
    return pairs
