"""What the methods share: batches of shots, sized to the GPUs and spread over them."""

import contextlib
import queue
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np

from cumsample import LimitError, Model
from cumsample.toolkit import Bits, Flags, Floats, Floats32, Kernel, format_bytes

from ._device import Device, Program, Struct
from ._discovery import working_devices

# A batch takes this fraction of what the tables leave. The rest is for cuBLAS and other programs.
_MEMORY_FRACTION = 0.5
# This bounds the host's memory, since the sampler keeps several batches for each GPU.
_MAX_UNIFORMS_PER_CALL = 1 << 22
# CUDA's limit on the last axis of a grid.
_MAX_BLOCKS = 65_535

#: The number of floats that a shot takes in one `Lanes` array of lanes.cuh; or, for a struct of
#: such arrays, that number for each field.
StateRows: TypeAlias = "int | Mapping[str, StateRows]"


def _total_rows(rows: StateRows) -> int:
    return rows if isinstance(rows, int) else sum(map(_total_rows, rows.values()))


@attrs.frozen
class Station:
    """A model's compiled kernels and tables on one GPU."""

    device: Device
    program: Program
    tables: Any


@attrs.frozen
class Batch:
    """Shots under way on one GPU. `chain` and `state` are the structs that kernels take."""

    station: Station
    n_blocks: int
    chain: Struct
    state: Struct
    uniforms: Floats32 | None

    def launch(self, kernel: str, *arguments: Any, rows: int = 1, columns: int = 1) -> None:
        """Run one thread for each row, column and shot."""
        self.station.program.launch(kernel, (rows, columns, self.n_blocks), *arguments)


class ChainKernel(Kernel):
    """Runs `walk` on whichever GPU is free.

    `state_rows` describes `Batch.state`. `table_bytes` is what `upload` takes on a GPU, and
    `extra_bytes` what `walk` itself allocates there for a shot.
    """

    program_name: ClassVar[str]
    width = 64

    def __init__(
        self, model: Model, state_rows: StateRows, table_bytes: int, extra_bytes: int = 0
    ) -> None:
        self.model = model
        self._state_rows = state_rows
        floats = _total_rows(state_rows) + model.n_uniforms
        self._block_bytes = self.width * (4 * floats + extra_bytes + model.n_bits + 9)

        self._idle: queue.SimpleQueue[Station] = queue.SimpleQueue()
        blocks = min(_MAX_BLOCKS, _MAX_UNIFORMS_PER_CALL // (self.width * model.n_uniforms))
        for device in working_devices():
            with device.lock, device.current(), contextlib.suppress(MemoryError):
                room = device.free_bytes() - table_bytes
                if room >= self._block_bytes:
                    program = device.program(self.program_name, self.width)
                    self._idle.put(Station(device, program, self.upload(device)))
                    blocks = min(blocks, int(_MEMORY_FRACTION * room) // self._block_bytes)
        self.n_devices = self._idle.qsize()
        if not self.n_devices:
            raise self._too_large(working_devices(), table_bytes + self._block_bytes)
        self.shots_per_call = max(blocks, 1) * self.width
        # While a GPU draws one batch, a second thread makes the uniforms of the next.
        self.concurrency = 2 * self.n_devices

    @abstractmethod
    def upload(self, device: Device) -> Any:
        """Copy the model to a GPU, once. The result becomes `Station.tables`."""

    @abstractmethod
    def walk(self, batch: Batch) -> None:
        """Queue the kernels that take a batch from its first bit to its last."""

    def draw(self, uniforms: Floats32) -> tuple[Bits, Flags]:
        bits, clipped, _ = self._run(
            np.empty((len(uniforms), self.model.n_bits), np.uint8), uniforms
        )
        return bits, clipped

    def log_prob(self, bits: Bits) -> Floats:
        return self._run(bits, None)[2]

    def _run(self, bits: Bits, uniforms: Floats32 | None) -> tuple[Bits, Flags, Floats]:
        """Draw if there are uniforms, else score `bits`."""
        clipped, log_prob = np.empty(len(bits), np.bool_), np.empty(len(bits))
        start, size = 0, len(bits)
        with self._idle_gpu() as station:
            while start < len(bits):
                part = slice(start, start + size)
                try:
                    given = None if uniforms is None else uniforms[part]
                    self._run_batch(station, given, bits[part], clipped[part], log_prob[part])
                    start += size
                    continue
                except MemoryError:
                    # Another program took memory. Smaller batches give the same shots.
                    size = size // (2 * self.width) * self.width
                if not size:
                    raise self._too_large([station.device], self._block_bytes)
        return bits, clipped, log_prob

    def _run_batch(
        self,
        station: Station,
        uniforms: Floats32 | None,
        bits: Bits,
        clipped: Flags,
        log_prob: Floats,
    ) -> None:
        device, n_shots = station.device, len(bits)
        n_blocks = n_shots // self.width
        drawing = uniforms is not None
        chain = Struct(
            uniforms=None if uniforms is None else device.upload(uniforms),
            bits=device.empty(bits.shape, np.uint8) if drawing else device.upload(bits, np.uint8),
            clipped=device.empty(n_shots, np.bool_),
            log_prob=device.empty(n_shots, np.float64),
            n_bits=self.model.n_bits,
            n_uniforms=self.model.n_uniforms,
        )
        state = self._allocate(device, n_blocks, self._state_rows)
        batch = Batch(station, n_blocks, chain, state, uniforms)
        batch.launch("chain_start", chain)
        self.walk(batch)
        if drawing:
            chain["bits"].get(out=bits)
            chain["clipped"].get(out=clipped)
        else:
            chain["log_prob"].get(out=log_prob)

    def _allocate(self, device: Device, n_blocks: int, rows: StateRows) -> Struct:
        if isinstance(rows, int):
            return Struct(values=device.empty((n_blocks, rows * self.width)), rows=np.int64(rows))
        return Struct(**{name: self._allocate(device, n_blocks, rows[name]) for name in rows})

    @contextlib.contextmanager
    def _idle_gpu(self) -> Iterator[Station]:
        station = self._idle.get()
        try:
            with station.device.lock, station.device.current():
                yield station
        finally:
            self._idle.put(station)

    def _too_large(self, devices: list[Device], n_bytes: int) -> LimitError:
        free = 0
        for device in devices:
            with device.current():
                free = max(free, device.free_bytes())
        return LimitError(
            f"{self.model.method} at order {self.model.order} on {self.model.n_bits:,} bits needs "
            f"{format_bytes(n_bytes)} of GPU memory, and the {devices[0].name} has "
            f"{format_bytes(free)} free. Use the numba backend or a lower order, or free the GPU."
        )
