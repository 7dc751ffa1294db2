"""Fitted faults as a detector error model, which Stim samples and PyMatching decodes with."""

from typing import Any

import numpy as np

from cumsample import CumulantSource, InputError, Model, Sampler
from cumsample.toolkit import members, require_extra

from .matching import EXTRA
from .model import NONE, FaultModel


def detector_error_model(fitted: Model | Sampler | CumulantSource) -> Any:
    """Export fitted error mechanisms as a detector error model, for Stim or for a decoder.

    Each mechanism has its mean probability: the format has no hidden scale, and so no bursts.

    Parameters
    ----------
    fitted : Model, Sampler or EmpiricalSource
        A model of the ``faults`` method, its sampler, or shots to fit one to.

    Returns
    -------
    stim.DetectorErrorModel

    Raises
    ------
    InputError
        If the model is of another method.

    Examples
    --------
    >>> import numpy as np
    >>> from cumsample.adapters.empirical import EmpiricalSource, detector_error_model
    >>> flips = np.random.default_rng(0).random((20_000, 5)) < 0.1
    >>> detector_error_model(EmpiricalSource(flips[:, 1:] ^ flips[:, :-1])).num_detectors
    4
    """
    stim = require_extra("stim", EXTRA)
    if isinstance(fitted, CumulantSource):
        fitted = fitted.model("faults", None)
    return stim.DetectorErrorModel(
        dem_text(fitted.model if isinstance(fitted, Sampler) else fitted)
    )


def dem_text(model: Model) -> str:
    """What a `.dem` file of the model holds. A fault of two edges is written as their `^`."""
    if not isinstance(faults := getattr(model, "payload", None), FaultModel):
        raise InputError(
            "Only a model of the faults method is a detector error model. Mark the observables "
            "with `observables` (--observables), or name that method."
        )
    edges = [
        " ".join([*(f"D{end}" for end in ends[::-1] if end != NONE), *(f"L{k}" for k in flags)])
        for ends, flags in zip(
            faults.edges.tolist(), map(members, faults.flags.tolist()), strict=True
        )
    ]
    chances = -np.expm1(-2 * np.outer(faults.rates, faults.scales)) @ faults.shares / 2
    lines = [
        f"error({chance:.6g}) " + " ^ ".join(edges[edge] for edge in parts if edge != NONE)
        for chance, parts in zip(chances, faults.faults.tolist(), strict=True)
    ]
    lines.append(f"detector D{faults.n_detectors - 1}")
    lines += [f"logical_observable L{k}" for k in range(faults.n_observables)]
    return "\n".join(lines) + "\n"
