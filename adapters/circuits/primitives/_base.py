"""`options` as Qiskit Runtime's primitives have them, so that programs for those run unchanged."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Self

import attrs
from numpy.typing import ArrayLike

from cumsample import InputError, Record
from cumsample.toolkit import checked_seed

from .._source import CircuitSource
from ..noise import read_noise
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
        if kind.__module__.startswith("qiskit_ibm_runtime") and kind.__name__.endswith("Options"):
            value = vars(value)
        if isinstance(value, Mapping) and isinstance(group := getattr(self, name), Group):
            group.update(**{str(key): inner for key, inner in value.items()})
        elif kind.__name__ != "UnsetType":
            super().__setattr__(name, value)

    def get(self, name: str) -> Any:
        """A setting, or None if it was never made."""
        value = vars(self).get(name)
        return None if isinstance(value, Group) else value


class Options(Group):
    """Only the defaults, the seeds and `simulator.noise_model` have an effect."""

    def __init__(self) -> None:
        super().__init__(**dict.fromkeys(_VALUES), **{name: Group() for name in _GROUPS})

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
        if isinstance(given, Group) or type(given).__module__.startswith("qiskit_ibm_runtime"):
            given = {name: v for name, v in vars(given).items() if name in _VALUES + _GROUPS}
        if not isinstance(given, Mapping | None):
            raise InputError(f"options must be a dict or Runtime's options, not {given!r:.40}.")
        options = cls()
        options.update(**(given or {}))
        return options


class RecordDict(dict[str, Any]):
    """To `json.dumps` it is a dict. Its fields also read as attributes, as a `Record`'s do."""

    def __init__(self, record: Record) -> None:
        super().__init__(attrs.asdict(record), caveats=list(record.caveats))
        self.record = record

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "record":
            raise AttributeError(name)
        return getattr(self.record, name)


class Emulating:
    """`mode` is taken and not used, as are those `options` that only hardware has."""

    def __init__(
        self,
        mode: Any,
        options: Any,
        seed: int | None,
        choices: Choices,
        readout_error: ArrayLike,
        depolarizing: ArrayLike,
        noise: Any,
    ) -> None:
        self.mode, self.options = mode, Options.of(options)
        self.seed = None if seed is None else checked_seed(seed)
        self._choices = choices
        self._readout_error, self._depolarizing = readout_error, depolarizing
        self._noise = None if noise is None else read_noise(noise)

    def _run_seed(self) -> int:
        seeds = self.seed, self.options.seed_estimator, self.options.simulator.get("seed_simulator")
        return checked_seed(next((seed for seed in seeds if seed is not None), None))

    def _source(self, circuit: Any, readout_error: ArrayLike) -> CircuitSource:
        noise = self.options.simulator.get("noise_model") if self._noise is None else self._noise
        return CircuitSource(
            circuit, readout_error=readout_error, depolarizing=self._depolarizing, noise=noise
        )
