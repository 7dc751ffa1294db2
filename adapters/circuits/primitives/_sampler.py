"""A Qiskit sampler primitive."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub

from cumsample import InputError
from cumsample.toolkit import Bits, available_memory, require_memory, whole_number

from ._base import Emulating, Job, RecordDict
from ._method_cache import Choices

DEFAULT_SHOTS = 1024


class CumulantSampler(Emulating, BaseSamplerV2):  # type: ignore[misc]
    """A Qiskit `BaseSamplerV2` that emulates each circuit with `cumsample.Sampler`.

    `auto` chooses a method once for an ansatz. The shots of each later call are tested, and the
    full check runs again wherever they give cause. Within a call, each circuit and each set of
    parameters draws different shots.

    Parameters
    ----------
    mode : optional
        What a program for Qiskit Runtime passes. An `AerSimulator` lends its noise model. Another
        backend's errors are left out, with a warning, unless it is also given as `noise`.
    options : dict or Runtime's options, optional
        The defaults, the seeds and ``simulator.noise_model`` take effect. A setting that would
        change the result on Runtime, and is ignored here, gives a warning.
    default_shots : int, default 1024
        The shots of a PUB that names none.
    seed : int, optional
        With a seed, every call of `run` draws the same shots for the same PUBs and method.
    method, order, backend, threads
        As for `cumsample.Sampler`.
    readout_error, depolarizing, noise, twirl
        As for `CircuitSource`.

    Examples
    --------
    >>> from qiskit import QuantumCircuit
    >>> from cumsample.adapters.circuits import CumulantSampler
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0), circuit.measure_all()
    >>> CumulantSampler(seed=1).run([circuit], shots=10).result()[0].data.meas.get_counts()
    {'01': 10}
    """

    def __init__(
        self,
        mode: Any = None,
        options: Any = None,
        *,
        default_shots: int | None = None,
        seed: int | None = None,
        method: str = "auto",
        order: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
        readout_error: ArrayLike = 0.0,
        depolarizing: ArrayLike = 0.0,
        noise: Any = None,
        twirl: bool = False,
    ) -> None:
        choices = Choices(method, order, backend, threads)
        super().__init__(mode, options, seed, choices, readout_error, depolarizing, noise, twirl)
        if default_shots is not None or self.options.default_shots is None:
            self.default_shots = DEFAULT_SHOTS if default_shots is None else default_shots

    @property
    def default_shots(self) -> int:
        """The shots of a PUB that names none. It is also `options.default_shots`."""
        return whole_number(self.options.default_shots, "default_shots", least=1)

    @default_shots.setter
    def default_shots(self, shots: int) -> None:
        self.options.default_shots = whole_number(shots, "default_shots", least=1)

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        """Start a job, whose result has a `BitArray` for each register of each PUB.

        Parameters
        ----------
        pubs : iterable
            Circuits, or tuples of a circuit, its parameters' values and its shots.
        shots : int, optional
            The shots of each PUB that names none.

        Returns
        -------
        qiskit.primitives.PrimitiveJob
            In its result, ``metadata["records"]`` says how each set of parameters was drawn.
        """
        shots = self.default_shots if shots is None else whole_number(shots, "shots", least=1)
        try:
            coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        except (TypeError, ValueError) as error:
            raise InputError(f"`run` takes a list of sampler PUBs: {error}") from error
        if not all(pub.circuit.cregs for pub in coerced):
            warnings.warn(
                "A circuit has no classical register, so its result will be empty. "
                "Add measurements to it.",
                stacklevel=2,
            )
        job = PrimitiveJob(self._run, coerced, self._job())
        job._submit()
        return job

    def _run(self, pubs: Sequence[Any], job: Job) -> Any:
        results, first_shot = [], 0
        for pub in pubs:
            results.append(self._run_pub(pub, job, first_shot))
            first_shot += pub.size * pub.shots
        return PrimitiveResult(results, metadata={"version": 2})

    def _run_pub(self, pub: Any, job: Job, first_shot: int) -> Any:
        circuit, records = pub.circuit, []
        per_shot = 2 * pub.size * circuit.num_clbits
        require_memory(
            per_shot * pub.shots,
            "This PUB",
            lambda: f"Ask for at most {available_memory() // per_shot // 2:,} shots.",
        )
        bits = np.zeros((*pub.shape, pub.shots, circuit.num_clbits), np.uint8)
        for number, place in enumerate(np.ndindex(pub.shape) if circuit.cregs else ()):
            source = job.source(pub.parameter_values.bind(circuit, place))
            # Where nothing is measured a source reads every qubit, but Qiskit's bits stay 0.
            if source.has_measurements:
                first = first_shot + number * pub.shots
                bits[place], record = self._choices.draw(source, pub.shots, job.seed, first)
                records.append(RecordDict(record))
        arrays = {
            register.name: _bit_array(bits[..., [circuit.find_bit(bit).index for bit in register]])
            for register in circuit.cregs
        }
        metadata = {"shots": pub.shots, "circuit_metadata": circuit.metadata, "records": records}
        return SamplerPubResult(DataBin(**arrays, shape=pub.shape), metadata=metadata)


def _bit_array(bits: Bits) -> Any:
    """Qiskit keeps bit 0 in the lowest digit of the last byte."""
    packed = np.packbits(bits, axis=-1, bitorder="little")[..., ::-1]
    return BitArray(np.ascontiguousarray(packed), bits.shape[-1])
