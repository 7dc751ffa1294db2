"""Reading circuits from QPY and OpenQASM files, told apart by their content."""

import contextlib
import io
import re
import struct
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from cumsample import CumsampleError, InputError, LimitError
from cumsample.formats.toolkit import Content, unpacked, whole_text
from cumsample.toolkit import PathLike, format_bytes, require_extra, whole_number

from .gates import check_width
from .instructions import MAX_GATES, check_length

_QPY_MAGIC = b"QISKIT"
_MAX_QPY_BYTES = 10**9
_QASM_BYTES_PER_CHARACTER = 50
_COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_VERSION = re.compile(r"\s*OPENQASM\s+(\d+)")
_SIZE = re.compile(r"\b(?:[qc]reg\s+\w+|(?:qu)?bit)\s*\[\s*(\d{1,30})\s*\]|\$(\d{1,30})")
_GATE = re.compile(r"\bgate\s+(\w+)[^{};]*\{([^{}]*)\}")
_VERSION_3_ONLY = re.compile(r"\b(?:qubit|bit|stdgates)\b|\$\d")


def read_circuit(path: PathLike, index: int | None = None) -> Any:
    """Read a circuit from a QPY, OpenQASM 2 or OpenQASM 3 file.

    Parameters
    ----------
    path : str or path-like
        The file, which may be gzipped or zipped. Its content tells the format.
    index : int, optional
        Which circuit to read, from 0. It is required where a QPY file holds several.

    Returns
    -------
    qiskit.QuantumCircuit

    Raises
    ------
    InputError
        If the file is missing, damaged or in another format.
    LimitError
        If the circuit has too many qubits or gates.

    Examples
    --------
    >>> from pathlib import Path
    >>> from cumsample.adapters.circuits import read_circuit
    >>> _ = Path("one.qasm").write_text("OPENQASM 2.0; qreg q[2]; CX q[0], q[1];")
    >>> read_circuit("one.qasm").num_qubits
    2
    """
    content = unpacked(path)
    require_extra("qiskit", "circuits")
    file, is_qpy = content.file, content.head(len(_QPY_MAGIC)) == _QPY_MAGIC
    circuits = _read_qpy(content) if is_qpy else [_read_qasm(content)]
    if not circuits:
        raise InputError(f"{file}: this file holds no circuit. Save it again.")
    choices = f"--index (index= in Python), from 0 to {len(circuits) - 1}"
    if index is None and len(circuits) > 1:
        raise InputError(
            f"{file}: this file holds {len(circuits)} circuits. Pick one with {choices}."
        )
    if whole_number(index or 0, "The index") >= len(circuits):
        raise InputError(f"{file}: there is no circuit {index}. Give {choices}.")
    return circuits[int(index or 0)]


@contextlib.contextmanager
def _reading(file: Path, kind: str, cure: str) -> Iterator[None]:
    """Qiskit's readers raise all kinds of error, and those in Rust panic."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (CumsampleError, KeyboardInterrupt):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split()).strip("'\".")[:300] or "a syntax error"
        raise InputError(f"{file}: this is not readable {kind}: {cause}. {cure}") from error


def _check_sizes(file: Path, sizes: Iterable[int], n_gates: int = 0) -> None:
    """Qiskit would make every qubit and gate of a vast circuit before anything could refuse it."""
    try:
        check_length(n_gates)
        check_width(max(sizes, default=0))
    except LimitError as error:
        raise LimitError(f"{file}: {error}") from None


def _read_qpy(content: Content) -> list[Any]:
    from qiskit import qpy

    with content.open() as stream:
        data = stream.read(_MAX_QPY_BYTES + 1)
    if len(data) > _MAX_QPY_BYTES:
        limit = format_bytes(_MAX_QPY_BYTES)
        raise LimitError(f"{content.file}: this is over {limit}. Save one circuit alone, in less.")
    cure = "Copy or save it again, or upgrade Qiskit to the version that wrote it."
    with _reading(content.file, "QPY", cure):
        _check_sizes(content.file, _stated_widths(data, qpy.QPY_VERSION))
        return list(qpy.load(io.BytesIO(data)))


def _stated_widths(data: bytes, newest: int) -> Iterator[int]:
    """The numbers of qubits and bits in those circuit headers of a QPY file that can be found."""
    version, count = struct.unpack_from("!B3xQ", data, len(_QPY_MAGIC))
    if not count or not 5 <= version <= newest:
        return
    starts = [19 if version < 10 else 20]
    if version >= 16:
        starts = list(struct.unpack_from(f"!{count}Q", data, starts[0]))
    for start in starts:
        yield from struct.unpack_from("!5xII", data, start)


def _read_qasm(content: Content) -> Any:
    from qiskit import qasm2, qasm3

    file = content.file
    unknown = InputError(
        f"{file}: this is neither QPY nor OpenQASM. Save the circuit with `qiskit.qpy.dump`, "
        "`qiskit.qasm2.dump` or `qiskit.qasm3.dump`."
    )
    try:
        text = whole_text(content, _QASM_BYTES_PER_CHARACTER)
    except LimitError:
        raise
    except InputError as error:
        raise unknown from error
    code = _COMMENT.sub(" ", text)
    version, sizes = _VERSION.match(code), _SIZE.findall(code)
    if version is None and not sizes:
        raise unknown
    _check_sizes(file, (int(size or wire) for size, wire in sizes), _longest_gate(code))
    cure = "Correct it, or save the circuit as QPY."
    if version[1] == "2" if version else not _VERSION_3_ONLY.search(code):
        with _reading(file, "OpenQASM 2", cure):
            return qasm2.loads(text, include_path=[file.parent], custom_instructions=_legacy(code))
    require_extra("qiskit_qasm3_import", "circuits")
    # The parser prints its complaints, and raises an error without them.
    complaints = io.StringIO()
    with _reading(file, "OpenQASM 3", cure), contextlib.redirect_stderr(complaints):
        try:
            return qasm3.loads(text)
        except Exception as error:
            raise ValueError(complaints.getvalue() or str(error) or _place(error)) from error


def _longest_gate(code: str) -> int:
    """The most gates that one definition stands for, up to just past the limit."""
    lengths: dict[str, int] = {}
    for name, body in _GATE.findall(code):
        calls = [re.findall(r"\w+", statement) for statement in body.split(";")]
        total = sum(max(lengths.get(word, 1) for word in words) for words in calls if words)
        lengths[name] = min(total, MAX_GATES + 1)
    return max(lengths.values(), default=0)


def _place(error: Exception) -> str:
    """Where the OpenQASM 3 parser stopped."""
    causes = [error.__cause__, *getattr(error.__cause__, "args", ())]
    tokens = [token for cause in causes if (token := getattr(cause, "offendingToken", None))]
    return f"line {tokens[0].line} has an unexpected {tokens[0].text!r}" if tokens else ""


def _legacy(code: str) -> list[Any]:
    """The gates that Qiskit writes without defining, but for any that this file does define."""
    from qiskit import qasm2

    defined = set(re.findall(r"\bgate\s+(\w+)", code))
    return [gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if gate.name not in defined]
