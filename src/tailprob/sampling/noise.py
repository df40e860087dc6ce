"""Standard normal noise for Markov chains. With many inputs and a cheap model, drawing it is most of the work."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from tailprob.basics.arrays import Rng

Noise = NDArray[np.floating]

# With fewer normals than this in one move of the chains, a thread would cost more time than it saves.
_LEAST_NORMALS_FOR_THREAD = 2**14

# A thread draws at most about this many normals ahead, which bounds the memory.
_MOST_NORMALS_AHEAD = 2**20


def moves(rng: Rng, shape: tuple[int, int], block: int) -> Iterator[Noise]:
    """Yield arrays of standard normals with this `shape` without end, one for each move of the chains.

    Large arrays are in single precision, and are drawn ahead on a thread, up to `block` of them at a time.
    """
    size = math.prod(shape)
    if size < _LEAST_NORMALS_FOR_THREAD:
        while True:
            yield rng.standard_normal(shape)
    # The thread needs a generator of its own, or the order of the draws would depend on timing.
    thread_rng = rng.spawn(1)[0]
    block_shape = (max(1, min(block, _MOST_NORMALS_AHEAD // size)), *shape)
    with ThreadPoolExecutor(1) as thread:
        drawn = box_muller(thread_rng, block_shape)
        while True:
            ahead = thread.submit(box_muller, thread_rng, block_shape)
            yield from drawn
            drawn = ahead.result()


def box_muller(rng: Rng, shape: tuple[int, ...]) -> Noise:
    """Draw standard normals with this `shape` in single precision, three times as fast as the exact sampler.

    Two uniforms a and b give the pair sqrt(-2 log a) (cos 2 pi b, sin 2 pi b). With 32 bits in a, the values end at
    6.8, which a chain passes in several steps.
    """
    size = math.prod(shape)
    random_bits = rng.bit_generator.random_raw((size + 1) // 2)
    pairs = random_bits.view(np.uint32).astype(np.float32).reshape(2, -1)

    squared_radii = pairs[0] * 2.0**-32
    squared_radii += 2.0**-33
    np.log(squared_radii, out=squared_radii)
    squared_radii *= -2

    # The angles are a view of the second row, so the cosines and sines replace the random bits in place.
    angles = pairs[1]
    angles *= 2 * math.pi * 2.0**-32
    np.cos(angles, out=pairs[0])
    np.sin(angles, out=angles)
    pairs *= np.sqrt(squared_radii, out=squared_radii)
    return pairs.ravel()[:size].reshape(shape)
