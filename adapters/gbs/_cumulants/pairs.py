"""Every pair of detectors of a factored state, a tile at a time.

With L_i L_iᵀ = Q_ii, let K = L_i⁻¹ Q_ij L_j⁻ᵀ and z = L⁻¹ y. Two single modes stay empty together
with the probability v_i v_j exp(Δ), where, for u = z_j − Kᵀ z_i,

    −2Δ = log det(I − KᵀK) + uᵀ (I − KᵀK)⁻¹ u − z_jᵀ z_j
"""

from collections.abc import Sequence

import numpy as np

from cumsample.toolkit import Array, Floats, Indices, ordered_map, progress_bar, using_threads

from .detectors import DetectorFactors

_TILE = 256
# Past this many detectors, the variance takes the pairs of `_SAMPLED` of them and no more.
MAX_SUMMED, _SAMPLED = 8192, 2048


class Pairs:
    """For detectors of width 2. Inputs that miss either side of a tile cost nothing."""

    def __init__(self, factors: DetectorFactors) -> None:
        self._factors, self.count = factors, len(factors.means)
        roots = np.linalg.cholesky(factors.on(np.arange(self.count)[:, None]))
        self._whiten = np.linalg.inv(roots)
        self._z = np.einsum("dab,db->ad", self._whiten, factors.means)
        self.empty = np.exp(-(self._z**2).sum(axis=0) / 2 - factors.dark_rates) / np.linalg.det(
            roots
        )
        # Single precision halves the work, but cannot tell K from 1 at a high photon number.
        self._rough: type = np.float32 if self.empty.min() > 0.02 else np.float64

    def covariances(self, chosen: Indices) -> Floats:
        """Of these detectors' clicks with those of every detector, to about six digits."""
        strips = ordered_map(
            lambda tile: self._strip(tile, self.count, self._rough), _tiles(chosen)
        )
        return np.vstack(list(strips))

    def fill_table(self, arrays: Sequence[Array]) -> None:
        """Write the spin cumulants of orders 1 and 2, in table order."""
        arrays[0][:] = 2 * self.empty - 1
        if len(arrays) == 1:
            return

        def fill(tile: Indices) -> int:
            strip = 4 * self._strip(tile, tile[-1] + 1, np.float64)
            for i, row in zip(tile, strip, strict=True):
                arrays[1][i * (i - 1) // 2 : i * (i + 1) // 2] = row[:i]
            return int(tile.sum())

        with using_threads(), progress_bar(len(arrays[1]), "cumulants") as advance:
            for count in ordered_map(fill, _tiles(np.arange(self.count))):
                advance(count)

    def total_moments(self) -> tuple[float, float]:
        """The mean and the variance of the number of clicks."""
        every = self.count <= MAX_SUMMED
        chosen = representatives(self.empty, self.count if every else _SAMPLED)

        def total(tile: Indices) -> float:
            strip = self._strip(tile, tile[-1] + 1 if every else self.count, self._rough)
            strip[np.arange(len(tile)), tile] = 0
            below = strip[:, : tile[0]].sum(dtype=np.float64) if every else 0
            return float(strip.sum(dtype=np.float64) + below)

        with using_threads():
            shared = sum(ordered_map(total, _tiles(chosen))) * self.count / len(chosen)
        return float((1 - self.empty).sum()), float(self.empty @ (1 - self.empty) + shared)

    def _strip(self, tile: Indices, stop: int, dtype: type) -> Floats:
        """The covariance of the clicks of `tile` with those of the detectors below `stop`."""
        rows = self._factors.rows
        left = (self._whiten[tile] @ rows[tile] * self._factors.weights).transpose(1, 0, 2)
        left = left.reshape(2 * len(tile), -1).astype(dtype)
        reached = left.any(axis=0)
        strip: Floats = np.zeros((len(tile), stop), dtype)
        for start in range(0, stop, _TILE):
            others = slice(start, min(start + _TILE, stop))
            right: Floats = rows[others].astype(dtype).reshape(-1, rows.shape[2])
            shared = np.flatnonzero(reached & right.any(axis=0))
            if len(shared) > 0.8 * rows.shape[2]:
                product = left @ right.T
            elif len(shared):
                product = left.take(shared, axis=1) @ right.take(shared, axis=1).T
            else:
                continue
            x, p = np.moveaxis(product.reshape(2, len(tile), -1, 2), 3, 0)
            (xx, _), (px, pp) = self._whiten[others].transpose(1, 2, 0).astype(dtype)
            connected = self._connected(x * xx, x * px + p * pp, tile, others)
            strip[:, others] = np.expm1(connected) * self.empty[others].astype(dtype)
        strip *= self.empty[tile, None]
        return strip

    def _connected(self, x: Floats, p: Floats, tile: Indices, others: slice) -> Floats:
        """Δ, from the two columns of each K."""
        xx, pp = (x**2).sum(axis=0), (p**2).sum(axis=0)
        # A detector paired with itself is no state; the callers leave that entry out.
        less = ((x[0] * p[1] - x[1] * p[0]) ** 2 - xx - pp).clip(np.finfo(x.dtype).eps - 1, 0)
        delta = np.log1p(less)
        if self._z.any():
            mine, (zx, zp) = self._z[:, tile, None], self._z[:, others]
            ux, up = zx - (x * mine).sum(axis=0), zp - (p * mine).sum(axis=0)
            form = (1 - pp) * ux**2 + 2 * (x * p).sum(axis=0) * ux * up + (1 - xx) * up**2
            delta = (delta + form / (1 + less) - zx**2 - zp**2).clip(-1400)
        return np.asarray(delta / -2)


def _tiles(detectors: Indices) -> list[Indices]:
    return [detectors[start : start + _TILE] for start in range(0, len(detectors), _TILE)]


def representatives(rates: Floats, count: int) -> Indices:
    """One detector from each of `count` runs of like click rates, to stand for its whole run."""
    if count >= len(rates):
        return np.arange(len(rates))
    places = np.arange(count) + np.random.default_rng(0).random(count)
    return np.sort(np.argsort(rates)[(places * len(rates) / count).astype(int)])


def pairs_to_check(chosen: Indices, correlations: Floats, most: int) -> Indices:
    """The strongest pairs, which fix the slope; then some others, for false correlations."""
    count, generator = correlations.shape[1], np.random.default_rng(0)
    # Rounded, so that the choice among equal values does not follow the processor's last digit.
    sizes = np.abs(correlations).round(5).ravel()
    # Where every detector was chosen, each pair stands here twice.
    wanted = min(len(sizes), int(0.7 * most * (1 + (len(chosen) == count))))
    rows, others = divmod(np.flatnonzero(sizes > max(0, np.sort(sizes)[-wanted])), count)
    firsts = generator.integers(count, size=most // 4)
    steps = np.concatenate(
        [np.ones(most // 8, np.int64), generator.integers(count, size=most // 4)]
    )
    pairs = np.column_stack(
        [np.append(chosen[rows], firsts), np.append(others, (firsts + steps[: most // 4]) % count)]
    )
    codes = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]) @ [count, 1])
    return np.column_stack(divmod(codes, count))
