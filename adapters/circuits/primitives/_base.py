"""`options` as Qiskit Runtime's primitives have them, so that programs for those run unchanged."""

import warnings
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from cumsample import AccuracyWarning, InputError, Record
from cumsample.toolkit import checked_seed

from .._source import CircuitSource
from ..noise import Noise, read_noise
from ._method_cache import Choices

_VALUES = (
    "default_shots",
    "default_precision",
    "seed_estimator",
    "resilience_level",
    "max_execution_time",
)
_GROUPS = (
    "dynamical_decoupling",
    "environment",
    "execution",
    "experimental",
    "resilience",
    "simulator",
    "twirling",
)
# These settings are data of their own, though they may be dicts.
_MODELS = ("noise_model", "layer_noise_model")
# What Runtime does against noise. Without noise it changes no result.
_MITIGATIONS = (
    "resilience_level",
    "resilience.measure_mitigation",
    "resilience.zne_mitigation",
    "resilience.pec_mitigation",
    "twirling.enable_gates",
    "twirling.enable_measure",
    "dynamical_decoupling.enable",
)


class Group(SimpleNamespace):
    """Settings of the hardware. It takes any, at any depth."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        setattr(self, name, Group())
        return getattr(self, name)

    def update(self, **settings: Any) -> None:
        """Set several, with a dict for each group."""
        for name, value in settings.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(value)
        if _is_from_runtime(value) and kind.__name__.endswith("Options"):
            value = vars(value)
        is_group = isinstance(value, Mapping) and name not in _MODELS
        if is_group and isinstance(group := getattr(self, name), Group):
            group.update(**{str(key): inner for key, inner in value.items()})
        elif kind.__name__ != "UnsetType":
            super().__setattr__(name, value)

    def get(self, path: str) -> Any:
        """A setting such as "twirling.enable_gates", or None if it was never made."""
        value: Any = self
        for name in path.split("."):
            value = vars(value).get(name) if isinstance(value, Group) else None
        return None if isinstance(value, Group) else value


class Simulator(Group):
    """The settings of a simulator."""

    def set_backend(self, backend: Any) -> None:
        """Take a backend's noise."""
        self.noise_model = backend


class Options(Group):
    """Only the defaults, the seeds and `simulator.noise_model` have an effect."""

    def __init__(self) -> None:
        groups = {name: Group() for name in _GROUPS} | {"simulator": Simulator()}
        super().__init__(**dict.fromkeys(_VALUES), **groups)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"There is no option {name!r}.")

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _VALUES + _GROUPS:
            known = ", ".join(_VALUES + _GROUPS)
            raise InputError(f"There is no option {name!r}. These exist: {known}.")
        super().__setattr__(name, value)

    @classmethod
    def of(cls, given: Any) -> Self:
        """From None, a dict, or one of Runtime's classes of options."""
        if isinstance(given, Group) or _is_from_runtime(given):
            given = {name: v for name, v in vars(given).items() if name in _VALUES + _GROUPS}
        if not isinstance(given, Mapping | None):
            raise InputError(f"options must be a dict or Runtime's options, not {given!r:.40}.")
        options = cls()
        options.update(**(given or {}))
        return options

    def ignored(self, is_noisy: bool) -> Iterator[str]:
        """A sentence for each kind of setting that would change Runtime's result, and not ours."""
        for path in ("simulator.layer_noise_model", "resilience.layer_noise_model"):
            if self.get(path) is not None:
                yield (
                    f"options.{path} is ignored. To emulate noise, pass a backend or an Aer "
                    "NoiseModel as `noise`."
                )
        if (kind := self.get("execution.meas_type")) not in (None, "classified"):
            yield f"options.execution.meas_type = {kind!r} is ignored: the results are bits."
        if self.get("execution.init_qubits") is False:
            yield "options.execution.init_qubits = False is ignored: each shot starts from |0…0⟩."
        if is_noisy and (paths := [path for path in _MITIGATIONS if self.get(path)]):
            yield (
                f"The noise is not mitigated or suppressed: ignored are options.{', '.join(paths)}"
                ". For twirled gate noise pass twirl=True, and for ideal results pass no noise."
            )


def _is_from_runtime(value: Any) -> bool:
    return str(type(value).__module__).startswith("qiskit_ibm_runtime")


class RecordDict(dict[str, Any]):
    """To `json.dumps` it is a dict. Its fields also read as attributes, as a `Record`'s do."""

    def __init__(self, record: Record) -> None:
        super().__init__(attrs.asdict(record), caveats=list(record.caveats))
        self.record = record

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "record":
            raise AttributeError(name)
        return getattr(self.record, name)


@attrs.frozen(eq=False)
class Job:
    """The settings as they were when `run` was called. Later changes do not reach it."""

    seed: int
    noise: Noise | None
    twirl: bool
    readout_error: ArrayLike
    depolarizing: ArrayLike

    def source(self, circuit: Any) -> CircuitSource:
        """A bound circuit under the job's noise."""
        return CircuitSource(
            circuit,
            readout_error=self.readout_error,
            depolarizing=self.depolarizing,
            noise=self.noise,
            twirl=self.twirl,
        )


class Emulating:
    """What the two primitives share: Runtime's `mode` and `options`, the seed and the noise."""

    def __init__(
        self,
        mode: Any,
        options: Any,
        seed: int | None,
        choices: Choices,
        readout_error: ArrayLike,
        depolarizing: ArrayLike,
        noise: Any,
        twirl: bool,
    ) -> None:
        self.mode, self.options = mode, Options.of(options)
        self.seed = None if seed is None else checked_seed(seed)
        self._choices, self._twirl = choices, twirl
        self._readout_error, self._depolarizing = readout_error, depolarizing
        self._noise = None if noise is None else read_noise(noise)

    def _job(self) -> Job:
        # A Session or a Batch keeps its backend.
        backend = getattr(self.mode, "_backend", self.mode)
        of_backend = getattr(backend, "options", None)
        seeds = (
            self.seed,
            self.options.seed_estimator,
            self.options.get("simulator.seed_simulator"),
            getattr(of_backend, "seed_simulator", None),
        )
        seed = checked_seed(next((seed for seed in seeds if seed is not None), None))
        noise, model = self._noise, self.options.get("simulator.noise_model")
        notes = []
        if noise is not None and model is not None:
            notes.append("options.simulator.noise_model is ignored, since `noise` is given too.")
        elif model is not None:
            noise = read_noise(model)
        elif noise is None and getattr(of_backend, "noise_model", None) is not None:
            noise = read_noise(backend)
        has_readout_noise = any(np.any(one) for one in (self._readout_error, self._depolarizing))
        if noise is None and not has_readout_noise and _reports_errors(backend):
            notes.append(
                f"The errors of {backend.name} are ignored, so these results are ideal. Pass "
                "noise=backend to emulate them, or leave out `mode` to say that none are meant."
            )
        notes += self.options.ignored(noise is not None or has_readout_noise)
        if notes:
            warnings.warn(" ".join(notes), AccuracyWarning, stacklevel=3)
        return Job(seed, noise, self._twirl, self._readout_error, self._depolarizing)


def _reports_errors(backend: Any) -> bool:
    """Whether a backend is a noisy device, or imitates one. Aer runs only its own noise model."""
    if any(kind.__name__ == "AerBackend" for kind in type(backend).__mro__):
        return False
    by_gate: Any = getattr(getattr(backend, "target", None), "values", tuple)()
    return any(getattr(one, "error", None) for places in by_gate for one in (places or {}).values())
