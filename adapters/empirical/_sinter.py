"""A surrogate as a sampler for `sinter collect`."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cumsample import AccuracyWarning, InputError, Model, Sampler
from cumsample.toolkit import Array, require_extra, warn_of_doubts

from ._error_model.decoders import EXTRA
from ._error_model.export import Fitted, extended_model, faults_model

sinter: Any = require_extra("sinter", EXTRA)
_MOST_BYTES = 1 << 26


def sinter_sampler(fitted: Fitted, decoder: Any = "pymatching") -> Any:
    """Make a ``sinter.Sampler`` that draws shots from a surrogate and decodes them.

    Give it to ``sinter.collect`` in ``custom_decoders``. The task's circuit configures the
    decoder, and is not sampled. If it has another number of rounds than the fit, the surrogate is
    carried to it by `extended_model`. As with Stim in sinter, every batch has a fresh seed.

    Parameters
    ----------
    fitted : Model, Sampler or EmpiricalSource
        A model of the ``faults`` method, its sampler, or shots to fit one to.
    decoder : str or sinter.Decoder
        The name of one of sinter's decoders, or any other decoder.

    Returns
    -------
    sinter.Sampler

    Raises
    ------
    InputError
        If the model is of another method or has no observables, or the decoder is unknown.

    Examples
    --------
    >>> import sinter, stim
    >>> from cumsample.adapters.empirical import EmpiricalSource, sinter_sampler
    >>> circuit = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=6,
    ...                                  after_clifford_depolarization=0.02)
    >>> shots = circuit.compile_detector_sampler(seed=1).sample(20_000, append_observables=True)
    >>> sampler = sinter_sampler(EmpiricalSource(shots, prior=circuit), "pymatching")
    >>> sampler.compiled_sampler_for_task(sinter.Task(circuit=circuit)).sample(1000).shots
    1000
    """
    model = faults_model(fitted)
    if not getattr(model.payload, "n_observables", 0):
        raise InputError("A decoder needs observables. Fit again with `observables`.")
    if isinstance(decoder, str):
        decoder = sinter.BUILT_IN_DECODERS.get(decoder, decoder)
    if not hasattr(decoder, "decode_via_files") and not hasattr(decoder, "compile_decoder_for_dem"):
        raise InputError(
            f"{decoder!r} is not a decoder. Give a sinter.Decoder, or one of "
            f"{', '.join(sinter.BUILT_IN_DECODERS)}."
        )
    warn_of_doubts(model)
    return _SurrogateSampler(model, decoder)


class _SurrogateSampler(sinter.Sampler):  # type: ignore[misc]
    def __init__(self, model: Model, decoder: Any) -> None:
        self._model, self._decoder = model, decoder

    def compiled_sampler_for_task(self, task: Any) -> "_CompiledSampler":
        model, dem = self._model, task.detector_error_model
        if dem is None:
            options = {"decompose_errors": True, "ignore_decomposition_failures": True}
            dem = task.circuit.detector_error_model(approximate_disjoint_errors=True, **options)
        if dem.num_detectors + dem.num_observables != model.n_bits:
            if not model.details.get("has_prior"):
                raise InputError(
                    f"The task has {dem.num_detectors + dem.num_observables:,} detectors and "
                    f"observables, and the surrogate has {model.n_bits:,}. Give the fitted "
                    "circuit, or fit with `prior=`, which carries to any number of rounds."
                )
            model = extended_model(model, dem)
        return _CompiledSampler(Sampler(model, threads=1), self._decoder, dem, task)


class _CompiledSampler(sinter.CompiledSampler):  # type: ignore[misc]
    def __init__(self, sampler: Sampler, decoder: Any, dem: Any, task: Any) -> None:
        self._sampler, self._decoder, self._dem, self._task = sampler, decoder, dem, task
        try:
            self._compiled = decoder.compile_decoder_for_dem(dem=dem)
        except (AttributeError, NotImplementedError):
            self._compiled = None

    def sample(self, suggested_shots: int) -> Any:
        start, task = time.monotonic(), self._task
        n_shots = max(1, min(suggested_shots, _MOST_BYTES // self._sampler.n_bits))
        with warnings.catch_warnings():
            # The user had the warning when this sampler was made.
            warnings.simplefilter("ignore", AccuracyWarning)
            bits = self._sampler.sample(n_shots).bits
        events, flips = (
            np.packbits(part, axis=1, bitorder="little")
            for part in np.hsplit(bits, [self._dem.num_detectors])
        )
        if task.postselection_mask is not None:
            kept = ~(events & task.postselection_mask).any(axis=1)
            events, flips = events[kept], flips[kept]
        predicted = self._predicted(events) if len(events) else flips
        # A decoder may add a byte, which is not 0 where it gives up on a shot.
        wrong, kept = (
            predicted[:, : flips.shape[1]] ^ flips,
            ~predicted[:, flips.shape[1] :].any(axis=1),
        )
        if task.postselected_observables_mask is not None:
            kept &= ~(wrong & task.postselected_observables_mask).any(axis=1)
        counts = {
            "errors": int(wrong[kept].any(axis=1).sum()),
            "discards": n_shots - int(kept.sum()),
        }
        return sinter.AnonTaskStats(shots=n_shots, seconds=time.monotonic() - start, **counts)

    def _predicted(self, events: Array) -> Array:
        if self._compiled is not None:
            found: Array = self._compiled.decode_shots_bit_packed(
                bit_packed_detection_event_data=events
            )
            return found
        with tempfile.TemporaryDirectory() as name:
            folder, dem = Path(name), self._dem
            dem.to_file(folder / "model.dem")
            events.tofile(folder / "events.b8")
            self._decoder.decode_via_files(
                num_shots=len(events),
                num_dets=dem.num_detectors,
                num_obs=dem.num_observables,
                dem_path=folder / "model.dem",
                dets_b8_in_path=folder / "events.b8",
                obs_predictions_b8_out_path=folder / "flips.b8",
                tmp_dir=folder,
            )
            return np.fromfile(folder / "flips.b8", np.uint8).reshape(len(events), -1)
