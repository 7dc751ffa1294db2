"""Fitting a prior's mechanisms, and episodes such as leakage, to a device's shots."""

import functools
from typing import Any

import attrs
import numpy as np
from scipy.sparse import csc_array, csr_array, hstack, identity

from cumsample import InputError
from cumsample.toolkit import Flags, Floats, Indices, shot_uniforms

from ..._data.shots import Shots
from ..decoders import Decoder
from ..model import NONE
from ..scale import Scale, best_scale
from . import crosstalk, episodes, layout
from .kernels import CompiledKernel, event_counts
from .model import Episodes, Mechanisms, Rates, RoundsModel
from .prior import Prior
from .regression import Regression, Solution
from .sums import EDGE_ROUNDS, Parities, Pooled, stretches

# Rounds between the cells of the pairs that are compared: for all sites, and for neighbours.
_FAR_LAGS, _NEAR_LAGS = (0, 1, 2, 3, 4, 5), (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16)
_MOST_PROBES, _MOST_PROBE_INSTANCES = 400_000, 4e7
_SIGMAS = 5.0
# Rounds get their own rates if a detector's is off by this fraction, and they are few enough.
_UNLIKE_ROUNDS, _MOST_UNSHARED = 0.15, 200_000
# Bursts, and leakage that spreads, are kept if they leave under this fraction of the misfit.
_CLEARLY_BETTER = 0.93
# Episodes spare an end of the run if its pairs have under this fraction of the next round's sums.
_SPARED = 0.2
# The prior's pairs must show this fraction of the strength that its single detectors do.
_LEAST_AGREEMENT = 0.6
# A larger change of an observable's rate would hide a wrong prior.
_MOST_FLIP_CHANGE = 0.25
_VOTING_BYTES = 1 << 27
# A decoder is not told that a mechanism is rarer than this fraction of the prior's rate.
_LEAST_FOR_DECODER = 0.1


def _probes(own: Mechanisms, qubits: episodes.Qubits) -> Indices:
    """Shapes that show what the prior lacks: pairs near and far, and the signatures of leakage."""
    (n_rounds, n_sites), sites = own.grid.shape, episodes.sites_of(own.flipped, own.n_sites)
    near = csr_array(sites.T @ sites + identity(n_sites)) > 0
    most = min(_MOST_PROBES, _MOST_PROBE_INSTANCES / n_rounds)
    far = csr_array(np.ones((n_sites, n_sites))) if n_sites**2 * min(n_rounds, 2) <= most else near
    while far.nnz < (wider := far @ near).nnz <= most / 2:
        far = wider
    far_lags = _FAR_LAGS if n_sites <= episodes.MOST_SITES_ALL_PAIRS else _FAR_LAGS[:2]
    blocks = [qubits.signatures()]
    for lag in (lag for lag in _NEAR_LAGS if lag < n_rounds):
        late, early = (far if lag in far_lags else near).nonzero()
        pairs = np.column_stack([late.astype(np.int64) + lag * n_sites, early])
        blocks.append(pairs[pairs[:, 0] > pairs[:, 1]])
    return layout.stacked(blocks)


@attrs.frozen(eq=False, slots=False)
class _Fit:
    """The best rates of some mechanisms and kinds of episode, under one hidden scale."""

    parities: Parities
    regression: Regression
    scale: Scale
    #: Kinds of episode, each with the survivals that are mixed for it.
    kinds: tuple[tuple[Episodes, Floats], ...]
    effects: csc_array
    solution: Solution

    @classmethod
    def of(
        cls,
        parities: Parities,
        regression: Regression,
        scale: Scale,
        kinds: tuple[tuple[Episodes, Floats], ...] = (),
    ) -> "_Fit":
        effects = _effects(kinds, regression, regression.rows)
        solution = regression.solved(regression.measured(parities, scale), effects)
        return cls(parities, regression, scale, kinds, effects, solution)

    @property
    def episodes(self) -> Episodes:
        every = sum((episodes.with_lifetimes(*pair) for pair in self.kinds), Episodes())
        return attrs.evolve(every, starts=self.solution.rates[len(self.regression.usual) :])

    @functools.cached_property
    def model(self) -> RoundsModel:
        """Without standard errors or a decoder's rates, which only the last fit needs."""
        table, found = self.regression.table(self.solution.rates), self.episodes
        rates = Rates.by_round(table, table, self.regression.weights, table)
        return RoundsModel(self.regression.mechanisms, rates, found[found.starts > 0], self.scale)

    @property
    def misfit(self) -> float:
        return float((self.solution.scores**2).sum())

    def rescaled(self, rates: Floats, histogram: Floats, turns: int) -> "_Fit":
        """Fit in turn the scale to the `histogram` of the number of events, and the rates."""
        fit = self
        for _ in range(turns):
            simulate = functools.partial(event_counts, fit.model)
            scale = best_scale(simulate, rates, fit.model.total_rate, histogram)[0]
            if len(scale.levels) == len(fit.scale.levels) == 1:
                break
            measured = fit.regression.measured(fit.parities, scale)
            solution = fit.regression.solved(measured, fit.effects, fit.solution.rates)
            fit = attrs.evolve(fit, scale=scale, solution=solution)
        return fit

    def shows_leakage(self) -> bool:
        """Whether a site, or all together, fires again rounds later more than the fit explains."""
        regression, n_sites = self.regression, self.regression.mechanisms.n_sites
        sites = regression.rows.shapes[regression.rows.owners, 0] % n_sites
        rows = regression.is_probe & regression.is_same_site
        rows &= (regression.row_lags >= 2) & (regression.row_lags <= 5)
        sums = np.bincount(sites[rows], self.solution.scores[rows], n_sites)
        counts = np.bincount(sites[rows], minlength=n_sites).clip(1)
        return bool(
            (sums > _SIGMAS * counts**0.5).any()
            or sums.sum() > (_SIGMAS - 1.5) * counts.sum() ** 0.5
        )

    def has_unlike_rounds(self) -> bool:
        """Whether some detector's rate is far from what its stretch of rounds shares."""
        own, table = self.regression.mechanisms, self.regression.table(self.solution.rates)
        sites = np.arange(own.n_sites)[:, None]
        pooled = Pooled.of(sites, own.grid.T != NONE, np.arange(len(own.grid)))
        values, variances = self.parities.sums(pooled, self.scale)
        expected = np.zeros(2 * own.grid.size)
        for cells in own.flipped.T:
            places = cells[cells != NONE, None] + np.arange(0, own.grid.size, own.n_sites)
            expected += np.bincount(places.ravel(), table[cells != NONE].ravel(), len(expected))
        expected = pooled.means(expected[: own.grid.size].reshape(own.grid.shape).T)
        expected += _effects(self.kinds, self.regression, pooled) @ self.episodes.starts
        larger = np.maximum(values, expected)
        noise = np.sqrt(variances + larger / self.parities.n_shots)
        return bool(
            (abs(values - expected) > np.maximum(_SIGMAS * noise, _UNLIKE_ROUNDS * larger)).any()
        )


def _effects(
    kinds: tuple[tuple[Episodes, Floats], ...], regression: Regression, pooled: Pooled
) -> csc_array:
    own, exists = regression.mechanisms, regression.weights > 0
    blocks = [episodes.effects(*pair, own, exists, pooled) for pair in kinds]
    return csc_array(hstack([csc_array((len(pooled), 0)), *blocks]))


def _levelled(prior: Prior) -> Prior:
    """The prior, with one rate for each stretch if its rounds differ with no pattern."""
    own, inner = prior.mechanisms, prior.rates[:, EDGE_ROUNDS : -EDGE_ROUNDS - 1]
    if len({column.astype(np.float32).tobytes() for column in inner.T}) <= inner.shape[1] / 2:
        return prior
    pooled = Pooled.of(own.flipped, prior.rates > 0, stretches(own.flipped, own.grid))
    return attrs.evolve(prior, rates=np.append(pooled.means(prior.rates), 0)[pooled.groups])


class RoundsFit:
    """The steps of a fit. Each adds to the prior only what the shots demand."""

    def __init__(self, shots: Shots, prior: Prior, decoder: Decoder | None) -> None:
        prior = _levelled(prior)
        self._shots, self._prior, self._decoder = shots, prior, decoder
        own = prior.mechanisms
        self._qubits = episodes.Qubits(own, prior.rates)
        self._probes = _probes(own, self._qubits)
        self._parities = Parities(shots, own.grid)
        self._histogram = shots.weight_histogram(own.n_detectors)
        self._own_rates = -np.log1p(-2 * shots.rates[: own.n_detectors].clip(0, 0.49)) / 2
        self._fit = self._fitted(own, prior.rates, Scale())

    def require_agreement(self) -> None:
        """Refuse a prior whose pairs of detectors do not fire together in the shots."""
        regression, measured = self._fit.regression, self._fit.solution.measured
        expected = regression.design @ self._fit.solution.centres
        labels = regression.rows.means(
            stretches(regression.rows.shapes, regression.mechanisms.grid)
        ).round()
        is_pair = (regression.row_sizes == 2) & ~regression.is_probe
        places = {
            "": is_pair,
            " in the first round": is_pair & (labels <= EDGE_ROUNDS),
            " in the last round": is_pair & (labels % (EDGE_ROUNDS + 1) == 0),
        }
        for where, rows in places.items():
            wanted = expected[rows] * regression.rows.sizes[rows]
            # A pair that is weaker than the prior says is still there. One that is absent is not.
            noise = np.sqrt(measured.variances[rows] + expected[rows] / measured.trials[rows])
            absent = measured.values[rows] < np.minimum(
                0.1 * expected[rows], expected[rows] - 3 * noise
            )
            if wanted @ absent > (1 - _LEAST_AGREEMENT) * wanted.sum() and absent.sum() > 1:
                raise InputError(
                    f"{self._shots.stream.name}: the prior does not fit these shots. Of the pairs "
                    f"of detectors that it says fire together{where}, "
                    f"{wanted @ absent / wanted.sum():.0%} by weight do not. Give the prior of "
                    "this very experiment, with the same basis and the same order of detectors, "
                    "and check the shots' bit order."
                )

    def run(self) -> tuple[RoundsModel, dict[str, Any]]:
        """The model, and what its `details` should say."""
        plain = self._fit
        fit = self._rescaled(plain, 1)
        if fit.shows_leakage():
            fit = self._with_leakage(fit)
        fit = self._with_bursts(fit)
        fit = self._with_crosstalk(fit)
        if (fit.regression.rows.groups != NONE).sum() < _MOST_UNSHARED and fit.has_unlike_rounds():
            fit = self._fitted(
                fit.regression.mechanisms,
                fit.regression.weights,
                fit.scale,
                fit.kinds,
                shared=False,
            )
        fit = fit if fit is plain else self._rescaled(fit, 2)
        return self._finished(self._with_flip_rates(fit) if fit.kinds else fit)

    def _with_flip_rates(self, fit: _Fit) -> _Fit:
        """Move each observable's own rate towards that of the shots, unless it is a fair coin."""
        own, noise = fit.regression.mechanisms, self._parities.n_shots**-0.5
        wanted = 1 - 2 * self._shots.rates[own.n_detectors :]
        if not (measurable := np.flatnonzero(wanted > 20 * noise)).size:
            return fit
        kernel, solution = CompiledKernel(fit.model), fit.solution
        size = kernel.shots_per_call
        firsts = range(0, min(200_000, 4 * self._shots.n_shots), size)
        flips = [
            kernel.draw(shot_uniforms(1, at, size, 3))[0][:, own.n_detectors :].mean(axis=0)
            for at in firsts
        ]
        found = 1 - 2 * np.mean(flips, axis=0)
        for k in measurable[(abs(found - wanted) > 3 * noise)[measurable]].tolist():
            gap = np.diff(fit.scale.odd_rate(np.array([found[k], wanted[k]]).clip(noise)))[0]
            weights = np.pad(
                fit.regression.totals(own.observables >> k & 1 == 1), (0, len(fit.episodes))
            )
            if weights.any() and abs(gap) < _MOST_FLIP_CHANGE * (weights @ solution.rates):
                # Silent faults, which come later, close the rest.
                solution = solution.shifted(weights, 0.6 * gap)
        return attrs.evolve(fit, solution=solution)

    def _rescaled(self, fit: _Fit, turns: int) -> _Fit:
        return fit.rescaled(self._own_rates, self._histogram, turns)

    def _fitted(
        self,
        own: Mechanisms,
        weights: Floats,
        scale: Scale,
        kinds: tuple[tuple[Episodes, Floats], ...] = (),
        shared: bool = True,
    ) -> _Fit:
        regression = Regression(own, weights, len(self._prior.mechanisms), self._probes, shared)
        return _Fit.of(self._parities, regression, scale, kinds)

    def _spared(self, lags: tuple[int, ...], is_same_site: bool) -> tuple[int, int]:
        """Whether the first round, and the last, lacks the correlations of its neighbour."""
        own, regression, spared = self._prior.mechanisms, self._fit.regression, []
        rows = (
            regression.is_probe & (regression.row_sizes == 2) & np.isin(regression.row_lags, lags)
        )
        shapes = regression.rows.shapes[
            regression.rows.owners[rows & (regression.is_same_site == is_same_site)], :2
        ]
        exists, rounds = layout.instances(own.grid, shapes), np.arange(len(own.grid))
        for depths in (
            np.tile(rounds, (len(shapes), 1)),
            len(rounds) - 1 - shapes[:, :1] // own.n_sites - rounds,
        ):
            both = (exists & (depths == 0)).any(axis=1) & (exists & (depths == 1)).any(axis=1)
            if not both.any():
                return 0, 0
            pooled = Pooled.of(
                shapes[both], (exists & (depths <= 1))[both], depths[both].clip(0, 1)
            )
            outer, inner = self._parities.sums(pooled, Scale())[0].reshape(-1, 2).sum(axis=0)
            spared.append(int(outer < _SPARED * inner))
        return spared[0], spared[1]

    def _with_leakage(self, fit: _Fit) -> _Fit:
        """The simplest leakage, unless that which spreads fits clearly better."""
        spared = self._spared((2, 3), is_same_site=True)
        kinds = ((self._qubits.leakage(spared), episodes.SURVIVALS),)
        simple = self._rescaled(_Fit.of(self._parities, fit.regression, Scale(), kinds), 1)
        more = (*kinds, (self._qubits.spreading_leakage(spared), episodes.SURVIVALS))
        other = _Fit.of(self._parities, fit.regression, simple.scale, more)
        return (
            self._rescaled(other, 1) if other.misfit < _CLEARLY_BETTER * simple.misfit else simple
        )

    def _with_bursts(self, fit: _Fit) -> _Fit:
        """Where rare shots have many times the usual errors, try bursts on patches of the chip."""
        if fit.scale.levels.max() < 4:
            return fit
        if not len(bursts := self._qubits.bursts(self._spared((0,), is_same_site=False))):
            return fit
        kinds = (*fit.kinds, (bursts, episodes.BURST_SURVIVALS))
        other = self._rescaled(_Fit.of(self._parities, fit.regression, Scale(), kinds), 1)
        return other if other.misfit < _CLEARLY_BETTER * fit.misfit else fit

    def _with_crosstalk(self, fit: _Fit) -> _Fit:
        prior, decoder = self._prior, self._decoder
        shapes = crosstalk.candidates(fit.regression, fit.solution, self._parities, fit.scale)
        shapes = shapes[layout.places_in(prior.mechanisms.flipped, shapes) == NONE]
        if not len(shapes):
            return fit
        components, flags = crosstalk.explained(shapes, prior.mechanisms, prior.rates, decoder)
        kept, first = np.arange(len(shapes)), len(prior.mechanisms)
        # A false mechanism is a short cut to a logical error, so the bar rises in steps.
        for bar in (0.5, 1.0, None):
            own = prior.mechanisms.joined(shapes[kept], components[kept], flags[kept])
            weights = np.vstack([prior.rates, layout.instances(own.grid, shapes[kept])])
            other = self._fitted(own, weights, fit.scale, fit.kinds)
            if bar is None or (strong := self._strong(other, bar * crosstalk.SIGMAS)).all():
                break
            if not len(kept := kept[strong]):
                return fit
        if decoder is None or not decoder.is_matching:
            return other
        bits = self._shots.subsample(_VOTING_BYTES // self._shots.n_bits).bits
        table = other.regression.table(other.solution.rates)
        other.regression.mechanisms = attrs.evolve(
            own, flags=crosstalk.voted_flags(own, first, table, bits, decoder)
        )
        return other

    def _strong(self, fit: _Fit, sigmas: float) -> Flags:
        """Which added mechanisms stand that many deviations above 0, and are most of their row."""
        regression, measured = fit.regression, fit.solution.measured
        added = np.flatnonzero(regression.is_added)
        shapes = regression.unknowns.shapes[regression.unknowns.owners[added]]
        owners = layout.places_in(regression.rows.shapes, shapes)
        trials = self._parities.n_shots * regression.unknowns.sizes[added]
        precision = np.bincount(regression.rows.owners, 1 / measured.variances)[owners]
        rates = fit.solution.rates[added]
        strong: Flags = rates > sigmas * np.sqrt(1 / precision + rates / trials / 4)
        return strong

    def _finished(self, fit: _Fit) -> tuple[RoundsModel, dict[str, Any]]:
        regression, solution, found = fit.regression, fit.solution, fit.episodes
        rounds = np.append(
            regression.unknowns.sizes, np.full(len(found), len(regression.mechanisms.grid))
        )
        replicas = solution.replicas(self._parities.n_shots * rounds)
        # A decoder knows nothing of episodes, so its mechanisms must make up for them.
        mean = regression.solved(solution.measured) if len(found) else solution
        prior = regression.weights.copy()
        prior[regression.n_known :] = 0
        for_decoder = regression.table(
            np.maximum(
                mean.rates[: len(regression.usual)],
                _LEAST_FOR_DECODER * solution.centres[: len(regression.usual)],
            )
        )
        rates = Rates.by_round(
            regression.table(solution.rates),
            regression.table(replicas.std(axis=0)),
            prior,
            for_decoder,
        )
        model = RoundsModel(regression.mechanisms, rates, found[found.starts > 0], fit.scale)
        details = {
            "n_shots": self._shots.n_shots,
            "n_faults": int(np.count_nonzero(regression.weights)),
            "n_added_faults": int(np.count_nonzero(regression.weights[regression.n_known :])),
            "n_parameters": len(solution.rates),
            "scale_variance": fit.scale.variance,
            "leakage": _leakage(
                found, replicas[:, len(regression.usual) :], regression.mechanisms, self._qubits
            ),
        }
        return model, details


def _leakage(
    found: Episodes, replicas: Floats, own: Mechanisms, qubits: episodes.Qubits
) -> dict[str, list[float]]:
    """For each site, how often its measure qubit or a data qubit of it leaks, and for how long.

    An episode that ends within its round cannot be told from an ordinary error, and is left out.
    """
    if not len(found):
        return {}
    touched = episodes.touched_sites(found, own).toarray()
    is_measure = found.types == episodes.MEASURE_QUBIT
    site_of = {m: site for site, m in qubits.measurements.items()}
    for kind in np.flatnonzero(is_measure):
        touched[kind] = np.arange(own.n_sites) == site_of[found.members[kind, 0]]
    touched *= ((found.types != episodes.BURST) & (found.survivals > 0))[:, None]
    starts = np.vstack([found.starts, replicas])
    rates = starts @ touched
    lifetimes = (starts / (1 - found.survivals)) @ touched / rates.clip(1e-300)
    columns = {
        "rate": rates[0],
        "rate_error": rates[1:].std(axis=0),
        "lifetime": lifetimes[0],
        "lifetime_error": lifetimes[1:].std(axis=0),
        "measure_qubit_rate": (found.starts * is_measure) @ touched,
    }
    return {name: [float(f"{x:.4g}") for x in values] for name, values in columns.items()}
