"""Variables of a .mat or HDF5 file.

SciPy can crash on a damaged .mat file, so a child process loads from it.
"""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from .._utils.arrays import Array
from . import hdf5
from .archives import unpacked

_NUMERIC_CLASSES = re.compile(r"double|single|u?int\d+|logical|sparse")
_LOAD = """
import io, sys, numpy, scipy.io, scipy.sparse
file, name = sys.argv[1:]
value = scipy.io.loadmat(file, appendmat=False, variable_names=[name])[name]
saved = io.BytesIO()
numpy.save(saved, value.toarray() if scipy.sparse.issparse(value) else value, allow_pickle=False)
sys.stdout.buffer.write(saved.getbuffer())
"""


def variable_shapes(file: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each variable that holds numbers."""
    if hdf5.is_hdf5((content := unpacked(file)).head(520)):
        return hdf5.array_shapes(content)
    from scipy.io import whosmat

    variables = whosmat(file, appendmat=False)
    return {name: shape for name, shape, kind in variables if _NUMERIC_CLASSES.fullmatch(kind)}


def load_variable(file: Path, name: str) -> Array:
    """One variable, dense. Raises ValueError if it cannot be read."""
    if hdf5.is_hdf5((content := unpacked(file)).head(520)):
        parts = list(hdf5.array_rows(content, name, 1 << 30))
        return parts[0] if parts else np.zeros(0)
    # -P keeps the working folder, which may hold anything, off the child's import path.
    child = subprocess.run([sys.executable, "-P", "-c", _LOAD, file, name], capture_output=True)
    if child.returncode:
        complaint = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(complaint or "its contents are inconsistent")
    return np.asarray(np.load(io.BytesIO(child.stdout), allow_pickle=False))
