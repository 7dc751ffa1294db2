"""Objects of Perceval, Piquasso and Strawberry Fields, read through their own attributes."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats


def gaussian_moments(state: Any) -> tuple[Floats, Floats] | None:
    """The covariance and the means, xxpp at ħ = 2, of a Piquasso or a Strawberry Fields state.

    A result that holds a state will do. Anything that is no such object gives None.
    """
    if hasattr(state, "samples") and hasattr(state, "state"):
        state = state.state
    if hasattr(state, "xxpp_covariance_matrix"):
        # Piquasso's covariance lacks the usual half: its vacuum is ħ times the identity.
        cov, means = np.asarray(state.xxpp_covariance_matrix) / 2, state.xxpp_mean_vector
        hbar = getattr(getattr(state, "_config", None), "hbar", 2)
    elif hasattr(state, "hbar") and callable(getattr(state, "cov", None)):
        cov, means, hbar = np.asarray(state.cov()), state.means(), state.hbar
    elif (package := type(state).__module__.partition(".")[0]) in ("piquasso", "strawberryfields"):
        raise InputError(
            f"This {type(state).__name__} of {package} is no Gaussian state. Run the program "
            "without its measurements on the Gaussian simulator, and pass the result's `state`."
        )
    else:
        return None
    return cov * (2 / hbar), np.asarray(means) * np.sqrt(2 / hbar)


class PhotonExperiment(NamedTuple):
    """An inputs × outputs matrix, with what its owner says of the photons and the detectors."""

    matrix: Any
    photons: Any = None
    indistinguishability: float = 1
    resolving: bool = False
    pseudo_pnr: int | None = None
    caveats: tuple[str, ...] = ()


def photon_list(photons: Any) -> Any:
    """A Perceval state as a list of photon numbers, and anything else as it is."""
    if type(photons).__module__.partition(".")[0] not in ("perceval", "exqalibur"):
        return photons
    if not hasattr(photons, "prodnfact") or "{" in str(photons):
        raise InputError(
            f"The input must be a plain Fock state such as |1,1,0>, not a {type(photons).__name__} "
            "with superpositions, tags or polarisation. Give `indistinguishability` as a number."
        )
    return list(photons)


def perceval_experiment(setup: Any, *, with_detectors: bool) -> PhotonExperiment | None:
    """A Perceval circuit, processor or experiment. Anything else gives None."""
    if hasattr(setup, "compute_unitary"):
        return PhotonExperiment(_unitary(setup).T)
    if not hasattr(setup, "circuit_size") or not hasattr(setup, "components"):
        return None
    matrix, caveats = np.eye(setup.circuit_size, dtype=np.complex128), []
    for modes, component in setup.components:
        if hasattr(component, "compute_unitary"):
            matrix[:, modes] = matrix[:, modes] @ _unitary(component).T
        elif type(component).__name__ == "LC":
            matrix[:, modes] *= np.sqrt(1 - float(component.param("loss")))
        elif not hasattr(component, "detect"):
            raise InputError(
                f"The processor has a {type(component).__name__}, and only unitary components and "
                "loss channels can be read. For delays, build the matrix with `time_bin_loops`."
            )
    noise = getattr(setup, "noise", None)
    matrix *= np.sqrt(getattr(noise, "brightness", 1) * getattr(noise, "transmittance", 1))
    for name in ("g2", "phase_imprecision", "phase_error"):
        if value := getattr(noise, name, 0):
            caveats.append(
                f"The processor's noise has {name} = {value:g}, which the shots leave out. Set it "
                "to 0 if that is acceptable."
            )
    detectors = list(getattr(setup, "detectors", [None]))
    matrix *= np.sqrt([getattr(detector, "efficiency", 1) for detector in detectors])
    bins = _common_bins(detectors) if with_detectors else 1
    _warn_of_selection(
        setup, is_lossless=bins is None and np.isclose(np.linalg.norm(matrix, -2), 1)
    )
    visibility = getattr(noise, "indistinguishability", 1)
    fan_out = None if bins == 1 else bins
    return PhotonExperiment(
        matrix, setup.input_state, visibility, bins is None, fan_out, tuple(caveats)
    )


def _unitary(circuit: Any) -> Array:
    if getattr(circuit, "requires_polarization", False):
        raise InputError(
            "The circuit acts on polarisation. Pass its compute_unitary(use_polarization=True) "
            'with rows="outputs", and groups=2 for detectors that see both polarisations.'
        )
    if not getattr(circuit, "defined", True):
        names = ", ".join(one.name for one in circuit.get_parameters() if not one.defined)
        raise InputError(f"The circuit's parameters {names} have no value. Set them first.")
    return np.array(circuit.compute_unitary(), np.complex128)


def _common_bins(detectors: list[Any]) -> int | None:
    """The click detectors behind each output, or None where they count photons."""

    def bins(detector: Any) -> int | None:
        most = getattr(detector, "max_detections", None)
        is_even = getattr(detector, "_r", 0.5) == 0.5
        if most in (None, 1) or (is_even and getattr(detector, "_wires", most) == most):
            return most
        return 0

    kinds = set(map(bins, detectors))
    if len(kinds) > 1 or 0 in kinds:
        raise InputError(
            "The processor's detectors differ from one another, split unevenly or cap their "
            "counts. Pass resolving=True to draw the photon numbers in front of them."
        )
    return kinds.pop()


def _warn_of_selection(setup: Any, *, is_lossless: bool) -> None:
    """A source is the whole distribution. Keeping only some shots is the sampler's part."""
    heralds, steps = dict(getattr(setup, "heralds", {})), []
    least = getattr(getattr(setup, "experiment", setup), "min_photons_filter", None)
    if heralds:
        steps.append(f"pass given={heralds} to the Sampler for its heralds")
    if least and not is_lossless:
        least += sum(heralds.values())
        most = max(least, getattr(setup.input_state, "n", 0))
        steps.append(f"pass ones=({least}, {most}) to the Sampler for its photon filter")
    if getattr(selection := getattr(setup, "post_select_fn", None), "has_condition", False):
        steps.append(f"keep only the shots with {selection}")
    if steps:
        warnings.warn(
            f"The processor keeps only some shots, and the source has all of them, on all "
            f"{setup.circuit_size} modes. To select as it does, {', and '.join(steps)}.",
            stacklevel=4,
        )
