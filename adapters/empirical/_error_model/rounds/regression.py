"""The rates of mechanisms and episodes, by least squares on the summed rates of shapes."""

import functools
import itertools
from math import comb

import attrs
import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, hstack

from cumsample.toolkit import Flags, Floats, Indices
from cumsample.toolkit.jit import compiled_bare

from ..model import NONE
from ..moments import TIGHT, odd_variances, significance
from ..scale import Scale
from . import layout
from .model import Mechanisms
from .sums import Parities, Pooled, stretches

# The parts of mechanisms go up to four cells, or fewer where that would give more than this.
_MOST_PARTS = 600_000
# How wrong a prior's rate is taken to be, as a fraction of it; and in standard deviations, the
# evidence at which it is given up.
_PRIOR_ERROR, _SURPRISE = 0.8, 4.0
# Of the sums' own Poisson variance. Without it, a row with no coincidences would outweigh all.
_OWN_VARIANCE = 0.05
# Pairs that are rounds apart show leakage alone, and must outweigh the many short rows.
_LONG_PAIR_WEIGHT, _SAME_SITE_WEIGHT = 6.0, 24.0
_TURNS, _MAX_SWEEPS, _SETTLED = 4, 200, 0.003
_REPLICAS = 30
_ENTRIES_PER_STEP = 1 << 22


def _parts(shapes: Indices, n_sites: int, n_known: int) -> tuple[Indices, Indices, Indices]:
    """The parts of the shapes, each with its owner and delay. Added shapes count whole too."""
    sizes = (shapes != NONE).sum(axis=1)
    counts = np.cumsum([sum(comb(int(size), k) for size in sizes) for k in range(1, 5)])
    largest = max(2, int((counts <= _MOST_PARTS).sum()))
    whole = np.flatnonzero((sizes > largest) & (np.arange(len(sizes)) >= n_known))
    blocks, owners = [shapes[whole, : sizes[whole].max(initial=1)]], [whole]
    for size in np.unique(sizes).tolist():
        own = np.flatnonzero(sizes == size)
        for count in range(1, min(size, largest) + 1):
            subsets = list(itertools.combinations(range(size), count))
            blocks.append(shapes[own][:, subsets].reshape(-1, count))
            owners.append(np.repeat(own, len(subsets)))
    parts, delays = layout.as_shapes(layout.stacked(blocks), n_sites)
    return parts, np.concatenate(owners), delays


class Regression:
    """One unknown for each shape that mechanisms flip, in each stretch of rounds.

    Mechanisms of the same shape, and the rounds of a stretch, keep the ratios of their `weights`.
    The first `n_known` are the prior's, and are pulled towards it. `probes` are further shapes to
    fit, which no mechanism flips.
    """

    def __init__(
        self,
        mechanisms: Mechanisms,
        weights: Floats,
        n_known: int,
        probes: Indices,
        shared: bool = True,
    ) -> None:
        grid, n_sites = mechanisms.grid, mechanisms.n_sites
        self.mechanisms, self.weights, self.n_known = mechanisms, weights, n_known
        known = layout.distinct(mechanisms.flipped[:n_known])[0]
        shapes = np.vstack([known, mechanisms.flipped[n_known:]])
        self._shape_of = layout.places_in(shapes, mechanisms.flipped)
        entries = np.ones(len(weights)), (self._shape_of, np.arange(len(weights)))
        table = csr_array(entries, (len(shapes), len(weights))) @ weights
        labels = (
            stretches(shapes, grid) if shared else np.tile(np.arange(len(grid)), (len(shapes), 1))
        )
        labels[len(known) :] *= not shared
        self.unknowns = Pooled.of(shapes, table > 0, labels)
        self.usual = self.unknowns.means(table)
        self.is_added: Flags = self.unknowns.owners >= len(known)

        parts, owners, delays = _parts(shapes, n_sites, len(known))
        own = layout.distinct(parts)[0]
        probes = layout.distinct(probes[layout.places_in(own, probes) == NONE])[0]
        every = layout.stacked([own, probes])
        labels = (
            stretches(every, grid) if shared else np.tile(np.arange(len(grid)), (len(every), 1))
        )
        labels[len(own) :] = 0
        self.rows = Pooled.of(every, layout.instances(grid, every), labels)
        self.is_probe: Flags = self.rows.owners >= len(own)

        places, size = layout.places_in(every, parts), (len(self.rows), len(self.unknowns))
        self.design, step = csc_array(size), max(1, _ENTRIES_PER_STEP // len(grid))
        for first in range(0, len(parts), step):
            some, rounds = np.nonzero(table[owners[first : first + step]])
            some += first
            rows = self.rows.groups[places[some], rounds + delays[some]]
            columns = self.unknowns.groups[owners[some], rounds]
            values = table[owners[some], rounds] / self.usual[columns] / self.rows.sizes[rows]
            self.design += csc_array((values, (rows, columns)), size)

    @functools.cached_property
    def row_sizes(self) -> Indices:
        """The number of cells in each row's shape."""
        sizes: Indices = (self.rows.shapes != NONE).sum(axis=1)[self.rows.owners]
        return sizes

    @functools.cached_property
    def row_lags(self) -> Indices:
        """The rounds from the first cell of each row's shape to its last."""
        lags: Indices = self.rows.shapes[self.rows.owners, 0] // self.mechanisms.n_sites
        return lags

    @functools.cached_property
    def is_same_site(self) -> Flags:
        """Whether each row is a pair of detectors of one stabiliser."""
        sites = self.rows.shapes[self.rows.owners, :2] % self.mechanisms.n_sites
        same: Flags = (self.row_sizes == 2) & (sites[:, 0] == sites[:, -1])
        return same

    def table(self, values: Floats) -> Floats:
        """A value for each unknown, shared out as a table of mechanisms × rounds."""
        factors = np.append(values[: len(self.usual)] / self.usual, 0)
        table: Floats = self.weights * factors[self.unknowns.groups[self._shape_of]]
        return table

    def totals(self, chosen: Flags) -> Floats:
        """What each unknown, at a unit rate, adds to the total rate of the chosen mechanisms."""
        groups = self.unknowns.groups[self._shape_of[chosen]].ravel()
        sums = np.bincount(groups + 1, self.weights[chosen].ravel(), len(self.usual) + 1)
        totals: Floats = sums[1:] / self.usual
        return totals

    def measured(self, parities: Parities, scale: Scale) -> "Measured":
        """The rows' sums in the shots."""
        values, accidents = parities.sums(self.rows, scale)
        trials = parities.n_shots * self.rows.sizes.astype(np.float64)
        variances = accidents + _OWN_VARIANCE * values.clip(0) / trials
        stress = np.where(self.is_same_site, _SAME_SITE_WEIGHT, _LONG_PAIR_WEIGHT)
        stress[(self.row_sizes != 2) | (self.row_lags < 2)] = 1
        return Measured(values, variances, stress / variances, trials)

    def _differences(self, values: Floats) -> csr_array:
        """For each tight pair in one round, the sum of rows that is its rate of differing."""
        rows = self.rows
        pairs = np.flatnonzero((self.row_sizes == 2) & (self.row_lags == 0) & ~self.is_probe)
        cells = layout.padded(rows.shapes[rows.owners[pairs]], 2)[:, :2]
        rounds = (rows.groups[rows.owners[pairs]] == pairs[:, None]).argmax(axis=1)
        owners = layout.places_in(rows.shapes, cells.reshape(-1, 1)).reshape(-1, 2)
        terms = np.column_stack([rows.groups[owners, rounds[:, None]], pairs])
        is_alike = np.ptp(rows.sizes[terms], axis=1) == 0
        terms = terms[is_alike & (values[terms] @ [1, 1, -2] < TIGHT * values[pairs])]
        entries = np.tile([1.0, 1, -2], len(terms)), terms.ravel(), 3 * np.arange(len(terms) + 1)
        return csr_array(entries, (len(terms), len(rows)))

    def solved(
        self, measured: "Measured", episodes: csc_array | None = None, start: Floats | None = None
    ) -> "Solution":
        """The best rates of at least 0: the unknowns', then those of the columns of `episodes`."""
        design = self.design if episodes is None else csc_array(hstack([self.design, episodes]))
        singles, centres = self.row_sizes == 1, np.zeros(design.shape[1])
        known = np.flatnonzero(~self.is_added)
        centres[known] = self.usual[known]
        # The prior may be too hopeful throughout. No events at all count as half of one.
        events = max(measured.values[singles] @ measured.trials[singles], 0.5)
        centres *= events / max((design @ centres)[singles] @ measured.trials[singles], 1e-300)
        spreads = np.where(centres > 0, _PRIOR_ERROR * centres, 1.0)
        differences = self._differences(measured.values)
        precisions = 1 / odd_variances(
            differences @ measured.values, -differences.minimum(0) @ measured.trials / 2
        )
        weighted = csr_array(
            design.T
            @ (
                diags_array(measured.weights)
                + differences.T @ diags_array(precisions) @ differences
            )
        )
        gram, targets = csr_array(weighted @ design), weighted @ measured.values
        rates = centres.copy() if start is None else start.copy()
        # On average over sites, pairs at each lag are matched exactly, by shifting their targets.
        lags = np.where(
            (self.row_sizes == 2) & (self.row_lags >= 2), 2 * self.row_lags + self.is_same_site, 0
        )
        sizes, has_episodes = self.rows.sizes * (lags > 0), design.shape[1] > len(self.usual)
        for _ in range(_TURNS):
            _minimise(gram, targets, centres, spreads, rates)
            if has_episodes:
                gaps = np.bincount(lags, sizes * (measured.values - design @ rates))
                targets += weighted @ (gaps / np.bincount(lags, sizes).clip(1))[lags]
            stiffness = gram.diagonal() + 1e-300
            steps = (targets - gram @ rates) / stiffness
            surprised = (steps * np.sqrt(stiffness) > _SURPRISE) | (
                rates > centres + _SURPRISE * spreads
            )
            if not surprised.any() and not has_episodes:
                break
            spreads[surprised] = np.maximum(spreads, rates + steps)[surprised]
        return Solution(rates, measured, design, weighted, gram, targets, centres, spreads)


@attrs.frozen(eq=False)
class Measured:
    """Summed rates, their variances from coincidences, their weights, and shots × rounds."""

    values: Floats
    variances: Floats
    weights: Floats
    trials: Floats


@attrs.frozen(eq=False)
class Solution:
    """Rates, with the least-squares problem that they solve."""

    rates: Floats
    measured: Measured
    design: csc_array
    weighted: csr_array
    gram: csr_array
    targets: Floats
    centres: Floats
    spreads: Floats

    @property
    def residuals(self) -> Floats:
        residuals: Floats = self.measured.values - self.design @ self.rates
        return residuals

    @property
    def scores(self) -> Floats:
        """The residuals in standard deviations, allowing for the long tail of a rare count."""
        return significance(self.residuals, self.measured.variances, self.measured.trials)

    def shifted(self, weights: Floats, change: float) -> "Solution":
        """The least worsening of the fit that changes a weighted sum of the rates by so much."""
        force = change / (weights**2 @ (1 / (self.gram.diagonal() + self.spreads**-2.0)))
        for _ in range(2):
            rates, targets = self.rates.copy(), self.targets + force * weights
            _minimise(self.gram, targets, self.centres, self.spreads, rates)
            force /= np.clip(weights @ (rates - self.rates) / change, 0.01, 1e4)
        return attrs.evolve(self, rates=rates, targets=targets)

    def replicas(self, trials: Floats) -> Floats:
        """Rates fitted to perturbed sums and a perturbed prior, whose spread is the standard error.

        Each rate is known from its `trials`, so its own count scatters too.
        """
        generator, found = np.random.default_rng(0), []
        for _ in range(_REPLICAS):
            counted = self.rates + np.sqrt(self.rates / trials) * generator.standard_normal(
                len(trials)
            )
            noise = generator.normal(0, np.sqrt(self.measured.variances))
            targets = self.targets + self.weighted @ noise + self.gram @ (counted - self.rates)
            centres = generator.normal(self.centres, self.spreads * (self.centres > 0))
            _minimise(
                self.gram,
                targets,
                centres,
                self.spreads,
                rates := self.rates.copy(),
                _MAX_SWEEPS // 4,
            )
            found.append(rates)
        return np.array(found)


def _minimise(
    gram: csr_array,
    targets: Floats,
    centres: Floats,
    spreads: Floats,
    rates: Floats,
    sweeps: int = _MAX_SWEEPS,
) -> None:
    pulls = spreads**-2.0
    slopes = targets - gram @ rates + pulls * (centres - rates)
    structure = gram.indptr.astype(np.uint32), gram.indices.astype(np.uint32)
    _descend(*structure, gram.data, gram.diagonal() + pulls, pulls, sweeps, rates, slopes)


@compiled_bare
def _descend(
    starts: Indices,
    columns: Indices,
    entries: Floats,
    stiffness: Floats,
    pulls: Floats,
    sweeps: int,
    rates: Floats,
    slopes: Floats,
) -> None:
    """Over-relaxed coordinate descent on the normal equations, keeping every rate at least 0."""
    for _ in range(sweeps):
        largest = 0.0
        for k in range(len(rates)):
            change = max(1.5 * slopes[k] / stiffness[k], -rates[k])
            if change == 0:
                continue
            rates[k] += change
            slopes[k] -= pulls[k] * change
            for place in range(starts[k], starts[k + 1]):
                slopes[columns[place]] -= entries[place] * change
            largest = max(largest, change * change * stiffness[k])
        if largest < _SETTLED**2:
            return
