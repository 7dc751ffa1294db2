"""The random numbers of each shot, which depend on the seed and the shot's index alone."""

import secrets

import numpy as np

from .arguments import whole_number
from .arrays import Array, Floats32


def checked_seed(seed: int | None) -> int:
    """`seed`, or a fresh one that JSON can hold exactly.

    Parameters
    ----------
    seed : int or None
        What the user gave.
    """
    return secrets.randbits(53) if seed is None else whole_number(seed, "The seed")


def shot_uniforms(seed: int, start: int, count: int, per_shot: int) -> Floats32:
    """Uniforms in (0, 1) for `count` shots from shot `start` on, as shots × `per_shot`.

    Each shot owns a fixed stretch of one PCG64DXSM stream, which NumPy promises never to change.

    Parameters
    ----------
    seed : int
        The run's seed.
    start, count : int
        The index of the first shot, and the number of shots.
    per_shot : int
        The uniforms that a shot takes.
    """
    words_per_shot = (per_shot + 1) // 2
    halves = _stream(seed, start, per_shot).random_raw(count * words_per_shot).view(np.uint32)
    # 23 random digits under the exponent of 1.0 make a float in [1, 2).
    halves >>= 9
    halves |= 0x3F800000
    uniforms = halves.view(np.float32)
    uniforms -= np.float32(1 - 2**-24)
    return np.ascontiguousarray(uniforms.reshape(count, 2 * words_per_shot)[:, :per_shot])


def stream_at(seed: int, start: int, per_shot: int) -> Array:
    """For compiled code that makes the same uniforms: the generator's state at shot `start`, then
    its increment, each as its low and its high 64 bits.

    Parameters
    ----------
    seed : int
        The run's seed.
    start : int
        The index of a shot.
    per_shot : int
        The uniforms that a shot takes.
    """
    numbers = _stream(seed, start, per_shot).state["state"]
    halves = [divmod(numbers[name], 1 << 64)[::-1] for name in ("state", "inc")]
    return np.array(halves, np.uint64).ravel()


def _stream(seed: int, start: int, per_shot: int) -> np.random.PCG64DXSM:
    return np.random.PCG64DXSM(seed).advance(start * ((per_shot + 1) // 2))
