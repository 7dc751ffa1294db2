"""A boson sampler's published statistics, in the MATLAB files of the xqsim repository."""

from math import comb
from pathlib import Path

import numpy as np

from cumsample import InputError
from cumsample.toolkit import Array, Floats, PathLike, all_subsets, rank
from cumsample.validation import Summary

from .._io.arrays import array_shapes, read_array

_COUNT, _TOTALS = "Count", "Cp1"
#: The means, then the raw moments of pairs and of triples: of clicks, and of photon counts.
_CLICKS, _PHOTONS = ("Nc", "K2p", "K3p"), ("Nc", "n2p", "n3p")


def read_published(folder: PathLike, resolving: bool = False) -> Summary:
    """Read a boson sampler's published statistics, to test them as a set.

    Arrays are found by name, as in the xqsim repository. ``Count`` is the number of shots,
    ``Cp1`` the distribution of the total, and ``Nc`` the click rates or mean photon numbers.
    ``K2p`` and ``K3p`` are the raw moments of the clicks of every pair and triple, in the order of
    `itertools.combinations`. Photon numbers have ``n2p`` and ``n3p`` in their place.

    Parameters
    ----------
    folder : str or Path
        A folder of .mat or .npz files, or one such file.
    resolving : bool
        Whether the statistics are of photon numbers, where no name of a file or array says.

    Returns
    -------
    Summary
        What `cumsample.validation.validate` takes in place of shots.

    Raises
    ------
    InputError
        If an array is missing, or the arrays do not fit together.

    Examples
    --------
    >>> import numpy as np
    >>> from cumsample.adapters.gbs.validation import read_published
    >>> np.savez("device.npz", Count=1000, Nc=[0.5, 0.4], K2p=[0.3])
    >>> read_published("device.npz").n_bits
    2
    """
    if not isinstance(folder, str | Path) or not Path(folder).exists():
        raise InputError(f"{folder}: no such folder. Check the path.")
    files, counted = _files(Path(folder), resolving)
    found = _arrays(files)
    if any(name in found for name in _CLICKS[1:] + _PHOTONS[1:]):
        counted = any(name in found for name in _PHOTONS[1:])
    names = _PHOTONS if counted else _CLICKS
    if _COUNT not in found or found[_COUNT].size != 1 or len(found) == 1:
        raise InputError(
            f"{folder}: published statistics are .mat or .npz files with the number {_COUNT}, "
            f"and any of {', '.join([_TOTALS, *names])}. Found: {', '.join(found) or 'none'}."
        )
    moments: list[Floats] = []
    for size, name in enumerate(names, start=1):
        if name not in found:
            continue
        if len(moments) < size - 1:
            raise InputError(f"{folder}: {name} needs {names[len(moments)]} too. Add its file.")
        n_bits = len(found[names[0]])
        if len(found[name]) != comb(n_bits, size):
            raise InputError(
                f"{folder}: {name} has {len(found[name]):,} entries, but {n_bits} detectors have "
                f"{comb(n_bits, size):,}. Keep only one experiment's files in the folder."
            )
        # Read backwards, the combinations of the mirrored detectors are in table order.
        mirrored = n_bits - 1 - all_subsets(n_bits, size)[:, ::-1]
        moments.append(found[name][::-1][rank(mirrored)])
    try:
        return Summary(found[_COUNT].item(), moments, found.get(_TOTALS), has_counts=counted)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error


def _files(path: Path, resolving: bool) -> tuple[list[Path], bool]:
    """The files to read, and whether they are of counts. Of both kinds, `resolving` picks one."""
    files = [path]
    if path.is_dir():
        listed = sorted(file for file in path.iterdir() if not file.name.startswith("."))
        files = [file for file in listed if file.suffix.lower() in (".mat", ".npz")]
    prefixes = {False: "expk", True: "expn"}
    for counted in (resolving, not resolving):
        if any(file.name.startswith(prefixes[counted]) for file in files):
            return [f for f in files if not f.name.startswith(prefixes[not counted])], counted
    return files, resolving


def _arrays(files: list[Path]) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for file in files:
        for name in sorted({_COUNT, _TOTALS, *_CLICKS, *_PHOTONS}.intersection(array_shapes(file))):
            values = read_array(file, name).ravel()
            if not np.array_equal(found.setdefault(name, values), values):
                raise InputError(
                    f"{file}: its {name} differs from that of another file. Keep only one "
                    "experiment's files in the folder."
                )
    return found
