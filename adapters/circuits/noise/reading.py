"""Every way to name a device's noise."""

import json
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cumsample import InputError
from cumsample.toolkit import PathLike, existing_file

from .aer_model import AerNoise, from_model
from .device import ErrorRates, Noise, TargetNoise

_FORMS = (
    "Give a Qiskit backend, a Target, an Aer NoiseModel, the JSON file of one, or two rates: the "
    "chance of an error after a gate on one qubit, and on two."
)


def read_noise(noise: Any) -> Noise:
    """A backend, a `Target`, an Aer `NoiseModel`, its dictionary or file, or two error rates."""
    if isinstance(noise, Noise):
        return noise
    if isinstance(noise, str | os.PathLike):
        return _from_words([noise])
    if isinstance(noise, Sequence | np.ndarray | numbers.Real):
        return _from_words(np.array(noise, object).ravel().tolist())
    if hasattr(noise, "instruction_supported"):
        return TargetNoise(noise, "the target")
    if isinstance(noise, Mapping):
        return AerNoise(noise, "the noise model")
    if hasattr(noise, "noise_instructions"):
        return from_model(noise, "the noise model")
    if hasattr(noise, "target"):
        origin = f"the backend {noise.name}"
        # An Aer simulator runs its own model, whatever its target says.
        if (model := getattr(getattr(noise, "options", None), "noise_model", None)) is not None:
            return from_model(model, origin)
        return TargetNoise(noise.target, origin)
    raise InputError(f"noise cannot be a {type(noise).__name__}. {_FORMS}")


def _from_words(words: list[Any]) -> Noise:
    """Rates, as numbers or as a command line spells them; or the name of a file."""
    try:
        rates = [float(rate) for word in words for rate in str(word).replace(",", " ").split()]
    except ValueError:
        if len(words) == 1 and isinstance(words[0], str | os.PathLike):
            return _from_file(words[0])
        rates = []
    if len(rates) != 2:
        raise InputError(f"noise cannot be {' '.join(map(str, words[:4])) or 'empty'}. {_FORMS}")
    for rate in rates:
        if not 0 <= rate <= 1:
            raise InputError(f"An error rate is a probability, from 0 to 1, not {rate:g}.")
    return ErrorRates(*rates)


def _from_file(path: PathLike) -> Noise:
    file = existing_file(path)
    try:
        saved = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file}: this is not JSON, or it is cut short. Save an Aer noise model with "
            "`json.dump(model.to_dict(serializable=True), file)`. A pickle is never opened."
        ) from error
    return AerNoise(saved, str(file))
