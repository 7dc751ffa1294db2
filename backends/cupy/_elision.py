"""What single and double elision share. See elision.cuh."""

from math import comb


def marginal_rows(n_bits: int) -> dict[str, int]:
    """The sizes of the fields of `Marginals`."""
    triangles = {"stretches": comb(n_bits + 2, 2), "singles": comb(n_bits + 1, 2)}
    return (
        {"z": n_bits, "carry": 1} | triangles | dict.fromkeys(["terms", "reach", "growth"], n_bits)
    )
