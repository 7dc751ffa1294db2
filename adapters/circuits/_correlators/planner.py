"""The ideal distribution of the measured qubits, by the cheapest engine for each light cone."""

import functools
import logging
from collections import Counter, deque
from collections.abc import Iterable, Sequence, Set

import numpy as np

from cumsample import InputError, LimitError
from cumsample.toolkit import Flags, Floats, Indices, format_seconds, require_memory, walsh_hadamard

from .._parsing.pathsum import MAX_LAYERS, PathSum, repeats_a_layer
from . import contraction, mps, one_layer, statevector
from .iqp import Iqp, SampledMoments
from .mps import MatrixProduct, evolved, is_promising
from .plan import MAX_SECONDS, MAX_WIDTH, Plan

ENGINES = (
    "auto",
    one_layer.NAME,
    one_layer.SAMPLED_NAME,
    statevector.NAME,
    contraction.NAME,
    mps.NAME,
)
# Monte Carlo stands in only where no exact engine is as quick as this.
_MAX_SECONDS_BEFORE_SAMPLING = 1.0
# A long job stays exact if its cones are each as quick as this.
_SMALL_CONE_SECONDS = 0.02
_LONG_SECONDS, _MAX_JOB_SECONDS = 20.0, 7200.0
# Beyond this size, one marginal is quicker than the sum over changes of spins.
_MAX_BATCHED_SIZE = 6
# Beyond this many pairs of an IQP circuit, it is quicker to compute all of them at once.
_MANY_PAIRS = 10_000
# Past this many terms, Monte Carlo keeps its draws of an IQP circuit, if they are few enough.
_MANY_TERMS, _MAX_KEPT_DRAWS = 1000, 1 << 26
# What it takes to cut out a cone, before any engine runs.
_SECONDS_PER_CONE = 3e-4
# An engine holds a few copies of its largest complex array.
_BYTES_PER_ENTRY = 64
_MAX_REMEMBERED, _MAX_PLANS = 1 << 21, 256


class Correlators:
    """Marginals and Z-string moments of a path sum. `used` counts the runs of each engine."""

    def __init__(self, form: PathSum, engine: str, draws: int) -> None:
        self.form, self.engine, self.draws = form, engine, draws
        self.used: Counter[str] = Counter()
        self._reach = form.reach[: form.n_measured]
        inside = (self._reach >= 0).astype(np.float32)
        self.widest = int((self._reach + 1).sum(axis=1).argmax())
        # Qubits whose cones do not meet are independent.
        self.overlap: Flags = inside @ inside.T > 0
        batched = one_layer.is_quadratic(form) and engine in ("auto", one_layer.NAME)
        self._batched = one_layer.QuadraticMoments(form) if batched else None
        one = form.depth <= 1 and engine in ("auto", one_layer.SAMPLED_NAME)
        self._sampled: one_layer.MonteCarloMoments | SampledMoments | None
        self._sampled = one_layer.MonteCarloMoments(form, draws) if one else None
        is_long = len(form.terms) > _MANY_TERMS and draws * form.n_qubits <= _MAX_KEPT_DRAWS
        if one and is_long and self.iqp:
            self._sampled = SampledMoments(self.iqp, draws)
        self._whole = statevector.plan(form) if engine in ("auto", statevector.NAME) else None
        self._plans: dict[tuple[int, ...], Plan | None] = {}
        self._moments: dict[int, float] = {}
        self._spectra: deque[tuple[list[int], Floats]] = deque(maxlen=4)

    @functools.cached_property
    def iqp(self) -> Iqp | None:
        """The fields and terms, if the circuit is IQP."""
        return Iqp.of(self.form)

    @functools.cached_property
    def chain(self) -> MatrixProduct | None:
        """The whole state as a matrix product, if it has little entanglement."""
        return evolved(self.form) if self.engine == mps.NAME or is_promising(self.form) else None

    @functools.cached_property
    def widest_plan(self) -> Plan | None:
        """The way to the one qubit whose light cone is widest, if there is one."""
        return self._chain_engine.plan([self.widest]) if self._chain_engine else self._widest_cone

    def plan(self, qubits: Sequence[int]) -> Plan | None:
        """The cheapest way to the marginal on some qubits, if there is one."""
        if not qubits:
            return Plan("", 0.0, 0, functools.partial(np.ones, 1))
        if self._chain_engine and (plan := self._chain_engine.plan(qubits)):
            return plan
        key = tuple(qubits)
        if key not in self._plans:
            if len(self._plans) >= _MAX_PLANS:
                self._plans.clear()
            plans = [self._cone_plan(qubits)]
            slow = plans[0] is None or plans[0].seconds > _MAX_SECONDS_BEFORE_SAMPLING
            if slow and self.engine == "auto" and self.chain:
                plans.append(self.chain.plan(qubits))
            self._plans[key] = min(filter(None, plans), key=lambda one: one.seconds, default=None)
        return self._plans[key]

    @functools.cached_property
    def _widest_cone(self) -> Plan | None:
        return self._cone_plan([self.widest])

    @functools.cached_property
    def _chain_engine(self) -> MatrixProduct | None:
        """The matrix product state, where light cones are slow and no state vector is quick."""
        if self.engine != "auto":
            return self.chain if self.engine == mps.NAME else None
        if self._batched or self.whole_seconds <= _MAX_SECONDS_BEFORE_SAMPLING:
            return None
        # Layers keep the cones of pairs close to those of single qubits. Other circuits may not.
        is_layered = repeats_a_layer(self.form)
        most = _MAX_SECONDS_BEFORE_SAMPLING if is_layered else 5 * _SMALL_CONE_SECONDS
        quick = self._widest_cone and self._widest_cone.seconds <= most
        return None if quick else self.chain

    def _cone_plan(self, qubits: Sequence[int]) -> Plan | None:
        cone = self.form.cone(qubits)
        plans = self._exact_plans(cone)
        if self._whole is not None:
            # The state of the whole circuit is computed once, and serves a marginal a qubit.
            seconds = self._whole.seconds / self.form.n_measured + 1e-8 * 2**self.form.n_measured
            run = functools.partial(self._from_whole, qubits)
            plans.append(Plan(statevector.NAME, seconds, self._whole.width, run))
        least = min((plan.seconds for plan in plans if plan), default=np.inf)
        overhead = 2 * contraction.SECONDS_PER_TENSOR * (len(cone.terms) + cone.n_qubits)
        if self.engine in ("auto", contraction.NAME) and least > overhead:
            plans.append(contraction.plan(cone, least))
        usable = [plan for plan in plans if plan and plan.seconds <= MAX_SECONDS]
        best = min(usable, key=lambda plan: plan.seconds, default=None)
        slow = best is None or best.seconds > _MAX_SECONDS_BEFORE_SAMPLING
        if slow and self.engine in ("auto", one_layer.SAMPLED_NAME):
            estimate = one_layer.plan(cone, self.draws)
            if estimate and (best is None or 4 * estimate.seconds < best.seconds):
                return estimate
        return best

    @property
    def whole_seconds(self) -> float:
        """The rough time of the whole circuit's state vector, or infinity."""
        return self._whole.seconds if self._whole else np.inf

    def marginal_seconds(self, qubits: Sequence[int]) -> float:
        """The rough time of one exact marginal, with nothing computed before; or infinity."""
        if self.whole_seconds <= _MAX_SECONDS_BEFORE_SAMPLING:
            return self.whole_seconds
        plan = self.plan(qubits)
        if plan is None or plan.engine == one_layer.SAMPLED_NAME:
            return np.inf
        if self._whole and (plan.engine, plan.width) == (statevector.NAME, self._whole.width):
            return self._whole.seconds
        return plan.seconds

    def required_plan(self, qubits: Sequence[int]) -> Plan:
        """As `plan`, but a cone past every engine is refused, with the reason."""
        if plan := self.plan(qubits):
            return plan
        cone = self.form.cone(qubits)
        found = (
            f"The light cone of {len(qubits)} measured qubit{'s' * (len(qubits) > 1)} has "
            f"{cone.n_qubits} qubits and {len(cone.terms):,} phase terms in {cone.depth} layers"
        )
        if self.engine != "auto":
            raise InputError(f"{found}, which the {self.engine} engine cannot do. Leave it out.")
        is_shallow = max(map(len, self.form.chains)) <= MAX_LAYERS
        paths = "Draw shots with the paths method, or use " if is_shallow else "Use "
        raise LimitError(
            f"{found}, which is past every engine. The closed forms and Monte Carlo take one "
            f"layer, a state vector takes {MAX_WIDTH} qubits, and a tensor contraction takes "
            f"arrays of 2^{MAX_WIDTH} entries. {paths}a shallower or sparser circuit"
            f"{', or a lower order' * (len(qubits) > 1)}."
        )

    def run(self, plan: Plan) -> Floats:
        """Carry out a plan."""
        if plan.width > 20:
            job, cure = f"The {plan.engine} engine", "Free some, or lower the order."
            require_memory(_BYTES_PER_ENTRY << plan.width, job, cure)
        if plan.engine:
            self.used[plan.engine] += 1
        return plan.run()

    def marginal(self, qubits: Sequence[int]) -> Floats:
        """The distribution of distinct qubits, with the first in the lowest digit."""
        return self.run(self.required_plan(qubits))

    def batches(self, size: int) -> bool:
        """Whether moments of this size come many at a time from the closed form."""
        return self._batched is not None and size <= _MAX_BATCHED_SIZE

    def moments(self, subsets: Indices) -> Floats:
        """⟨Z_S⟩ for each row of distinct qubits."""
        if self._batched and self.batches(subsets.shape[1]):
            self.used[one_layer.NAME] += 1
            is_bulk = subsets.shape[1] == 2 and len(subsets) > _MANY_PAIRS
            if is_bulk and self.iqp and (pairs := self.iqp.pair_moments) is not None:
                return pairs[subsets[:, 0], subsets[:, 1]]
            return self._batched(subsets)
        if self._chain_engine:
            self.used[mps.NAME] += 1
            return self._chain_engine.moments(subsets)
        rows = subsets.tolist()
        new = [row for row in rows if _key(row) not in self._moments]
        if "_whole_distribution" in vars(self):
            engine = statevector.NAME
        else:
            engine = self._route(new[:: len(new) // 2 + 1], len(new))[0]
        if engine == statevector.NAME:
            moments: Floats = self._whole_spectrum[(1 << subsets).sum(axis=1)]
            return moments
        if self._sampled and engine == one_layer.SAMPLED_NAME:
            self.used[engine] += 1
            self._moments.update(zip(map(_key, new), self._sampled(np.array(new)), strict=True))
        values = np.array([self._moment(set(row)) for row in rows])
        if len(self._moments) > _MAX_REMEMBERED:
            self._moments.clear()
        return values

    def goes_cone_by_cone(self, size: int) -> bool:
        """Whether each moment of this size has its own run, whose cost may be any."""
        return not (self.batches(size) or self._chain_engine or self.form.depth <= 1)

    def seconds(self, examples: Sequence[Sequence[int]], count: float) -> float:
        """The rough time of `count` moments like those of a few subsets."""
        size = max(map(len, examples), default=0)
        if self._batched and self.batches(size):
            return count * self._batched.seconds(size)
        if self._chain_engine and size:
            return count * max(self._chain_engine.seconds(qubits) for qubits in examples if qubits)
        return self._route(examples, count)[1]

    def _route(self, examples: Sequence[Sequence[int]], count: float) -> tuple[str, float]:
        """The engine that does such moments all at once, or "" for a cone each; and the time."""
        size = max(map(len, examples), default=0)
        if not size:
            return "", 0.0
        sampling = count * self._sampled.seconds(size) if self._sampled else np.inf
        if self._sampled and self.engine == one_layer.SAMPLED_NAME:
            return self.engine, sampling
        widest = self.widest_plan if isinstance(self._sampled, SampledMoments) else None
        if widest and widest.engine == one_layer.SAMPLED_NAME:
            return widest.engine, sampling
        if self._whole and self._whole.seconds <= count * _SECONDS_PER_CONE:
            return statevector.NAME, self._whole.seconds
        plans = [self.required_plan(qubits) for qubits in examples]
        each = _SECONDS_PER_CONE + float(np.mean([plan.seconds for plan in plans]))
        exact = "", count * each
        if self._whole and self._whole.seconds <= exact[1]:
            exact = statevector.NAME, self._whole.seconds
        slow = each > _SMALL_CONE_SECONDS and exact[1] > _LONG_SECONDS
        inexact = not exact[0] and any(plan.engine == one_layer.SAMPLED_NAME for plan in plans)
        if (slow or inexact) and sampling < exact[1]:
            return one_layer.SAMPLED_NAME, sampling
        return exact

    def _exact_plans(self, cone: PathSum) -> list[Plan | None]:
        plans = []
        if self.engine in ("auto", one_layer.NAME):
            plans.append(one_layer.quadratic_plan(cone) or one_layer.plan(cone))
        if self.engine in ("auto", statevector.NAME):
            plans.append(statevector.plan(cone))
        return plans

    @functools.cached_property
    def _whole_distribution(self) -> Floats:
        assert self._whole is not None
        return self.run(self._whole)

    @functools.cached_property
    def _whole_spectrum(self) -> Floats:
        return walsh_hadamard(self._whole_distribution)

    def _from_whole(self, qubits: Sequence[int]) -> Floats:
        return marginal_of(self._whole_distribution, qubits)

    def _moment(self, qubits: Set[int]) -> float:
        key = _key(qubits)
        if key in self._moments:
            return self._moments[key]
        part, frontier = set(), {min(qubits)}
        while frontier:
            part |= frontier
            frontier = {q for q in qubits - part if any(self.overlap[q, r] for r in frontier)}
        if part != qubits:
            return self._moment(part) * self._moment(qubits - part)
        served, spectrum = self._spectrum_with(qubits)
        # A cumulant will ask for every part of the subset next.
        places, keys = [0], [0]
        for qubit in qubits if len(qubits) <= _MAX_BATCHED_SIZE else ():
            places += [place | 1 << served.index(qubit) for place in places]
            keys += [other | 1 << qubit for other in keys]
        self._moments.update(zip(keys, spectrum[places].tolist(), strict=True))
        return float(spectrum[sum(1 << served.index(qubit) for qubit in qubits)])

    def _spectrum_with(self, qubits: Set[int]) -> tuple[list[int], Floats]:
        """Some qubits that include these, and all their moments by mask."""
        for served, spectrum in self._spectra:
            if qubits <= set(served):
                return served, spectrum
        served = sorted(qubits)
        plan = self.required_plan(served)
        if plan.engine == statevector.NAME:
            # A state of the same size also serves every qubit whose cone lies within it.
            outside = (self._reach[served] < 0).all(axis=0)
            served = np.flatnonzero((self._reach[:, outside] < 0).all(axis=1)).tolist()
            plan = statevector.plan(self.form.cone(served)) or self.required_plan(served)
        self._spectra.appendleft((served, walsh_hadamard(self.run(plan))))
        return self._spectra[0]


def _key(qubits: Iterable[int]) -> int:
    return sum(1 << qubit for qubit in qubits)


def check_duration(seconds: float, job: str, *, announce: bool = True) -> None:
    """Refuse a job that would take too long, and announce one that will take a while."""
    estimate = f"{job} from this circuit would take about {format_seconds(seconds)}"
    if seconds > _MAX_JOB_SECONDS:
        raise LimitError(
            f"{estimate}, and the limit is {format_seconds(_MAX_JOB_SECONDS)}. Lower the "
            "order, or leave the method to `auto`."
        )
    if announce and seconds > _LONG_SECONDS:
        logging.getLogger("cumsample").info("%s.", estimate)


def marginal_of(distribution: Floats, digits: Sequence[int]) -> Floats:
    """The marginal on some binary digits of a distribution's index, the first of them lowest."""
    count = len(distribution).bit_length() - 1
    if list(digits) == list(range(count)):
        return distribution
    for digit in sorted(set(range(count)) - set(digits), reverse=True):
        halves = distribution.reshape(-1, 2, 1 << digit)
        distribution = halves[:, 0] + halves[:, 1]
    stored = sorted(digits, reverse=True)
    axes = [stored.index(digit) for digit in reversed(digits)]
    return distribution.reshape((2,) * len(digits)).transpose(axes).flatten()
