"""Normal variates: Box–Muller in float32, on pseudo-random or quasi-random words.

Pseudo-random words are SplitMix64 (Steele, Lea and Flood, 2014). Each is a hash of a counter,
so SIMD lanes share no state and the loop vectorises. A stream is a starting counter, which
every unit of work draws at random. Quasi-random words are Sobol points under a random shift.
"""

from functools import cache

import numpy as np
from numba import float32, int32, uint64

from .._base.types import Array
from .jit import helper, kernel
from .native import recast, trailing_zeros

STEP = np.uint64(0x9E3779B97F4A7C15)
SOBOL_DIMENSIONS = 8
NET_POINTS = 256
# Joe and Kuo's (2008) primitive polynomials and first direction numbers, for dimensions 2 to 8.
_SOBOL = {3: [1], 7: [1, 3], 11: [1, 3, 1], 13: [1, 1, 1], 19: [1, 1, 3, 3], 25: [1, 3, 5, 13], 37: [1, 1, 5, 5, 17]}
_EXACT = {"contract", "arcp"}  # reassociating the series would cost accuracy


@helper
def word(counter: np.uint64) -> np.uint64:
    """64 random bits."""
    z = (counter ^ (counter >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@helper
def fraction(bits: np.uint64) -> float:
    """The top 52 bits as a number strictly between 0 and 1."""
    return (np.int64(bits >> uint64(12)) + 0.5) * 2.0**-52


@helper(fastmath=_EXACT)
def normal_pair(bits: np.uint64) -> tuple[np.float32, np.float32]:
    """Two normals from one word: 40 bits for the radius, which reaches 7.5, and 24 for the angle."""
    high = int32(bits >> uint64(40))
    low = int32((bits >> uint64(24)) & uint64(0xFFFF))
    u = float32(high) * float32(2.0**-24) + (float32(low) + float32(0.5)) * float32(2.0**-40)

    # log u = e log 2 + 2 atanh(s), where u = 2^e m, m lies in [√½, √2) and s = (m − 1)/(m + 1).
    exponent = int32(int32(recast(u) - 0x3F3504F3) >> 23)
    m = recast(int32(recast(u) - (exponent << 23)))
    s = (m - float32(1)) / (m + float32(1))
    q = s * s
    series = float32(1 / 3) + q * (float32(1 / 5) + q * (float32(1 / 7) + q * float32(1 / 9)))
    radius = np.sqrt(abs(float32(exponent) * float32(2 * np.log(2)) + float32(4) * (s + s * q * series)))

    # The angle's first bit picks a half circle. Half of the rest lies within ±π/4, where Taylor series do.
    a = (float32(int32(bits & uint64(0x7FFFFF))) - float32(2**22 - 0.5)) * float32(np.pi * 2.0**-24)
    q = a * a
    sine = a + a * q * (float32(-1 / 6) + q * (float32(1 / 120) + q * float32(-1 / 5040)))
    cosine = float32(1 / 24) + q * (float32(-1 / 720) + q * float32(1 / 40320))
    cosine = float32(1) + q * (float32(-1 / 2) + q * cosine)
    radius = -radius if bits & uint64(0x800000) else radius
    return radius * (cosine - sine) * (cosine + sine), radius * float32(2) * sine * cosine


@kernel(fastmath=_EXACT)
def fill_normal(out: Array, counter: np.uint64) -> np.uint64:
    """Fill a flat array of even length with standard normals, and return the next counter."""
    half = out.size // 2
    first = out[:half]
    second = out[half:]
    for i in range(half):
        counter += STEP
        first[i], second[i] = normal_pair(word(counter))
    return counter


@cache
def sobol_directions(d: int) -> Array:
    """Direction numbers for d normals, shape (⌈d/2⌉, 40): a radius and an angle share each word."""
    columns = [[1] * 40]
    for polynomial, first in _SOBOL.items():
        m, degree = list(first), len(first)
        while len(m) < 40:
            m.append(m[-degree])
            for lag in range(1, degree + 1):
                m[-1] ^= (polynomial >> (degree - lag) & 1) * m[-1 - lag] << lag
        columns.append(m)
    fixed = np.array([[value << (39 - bit) for bit, value in enumerate(m)] for m in columns], np.uint64)
    return (fixed[0::2] << np.uint64(24) | fixed[1::2] >> np.uint64(16))[: (d + 1) // 2]


def sobol_net(d: int) -> Array:
    """Shape (d, 2, NET_POINTS), uint32: the first scrambled Sobol points, and every NET_POINTS-th.

    The sequence is linear in its index, so the XOR of one of each gives any of its first NET_POINTS² points.
    """
    return _sobol_net(1 << max(d - 1, 31).bit_length())[:d]


@cache
def _sobol_net(d: int) -> Array:
    from scipy.stats import qmc  # slow to import, and it has Joe and Kuo's numbers for any dimension

    engine = qmc.Sobol(d, scramble=False)
    bits = NET_POINTS.bit_length() - 1
    points = np.zeros((2, 1, d), np.uint32)
    for bit in range(bits):
        skipped = [engine.reset().fast_forward(1 << (bit + high * bits)).random(1) for high in (0, 1)]
        points = np.concatenate([points, points ^ (np.array(skipped) * 2.0**32).astype(np.uint32)], axis=1)
    return _scrambled(np.ascontiguousarray(points.transpose(2, 0, 1)))


def _scrambled(net: Array) -> Array:
    """Matoušek's linear scramble: each bit flips a random set of the bits below it.

    A shift alone leaves all points at one place in their cells, so a smooth integral's error falls as 1/n.
    Scrambled, it falls as 1/n^1.5. One fixed scramble serves, since the random shifts keep the estimate unbiased.
    """
    flips = np.random.default_rng(0).integers(0, 1 << 32, (len(net), 32, 1, 1), np.uint32)
    out = net.copy()
    for bit in np.arange(32, dtype=np.uint32):
        out ^= (net >> bit & np.uint32(1)) * (flips[:, bit] & np.uint32((1 << int(bit)) - 1))
    return out


@kernel(fastmath=_EXACT)
def fill_sobol(out: Array, directions: Array, state: Array, index: int, words: Array, spare: Array) -> None:
    """Fill the rows of `out` with normals from the Sobol points after number `index`.

    `state` holds the last point; a random first one is the digital shift. `words` and the two
    rows of `spare` need one entry for each row.
    """
    rows, d = out.shape
    for j in range(len(directions)):
        bits = state[j]
        for i in range(rows):
            words[i] = bits
            bits ^= directions[j, trailing_zeros(uint64(index + i + 1))]
        state[j] = bits
        for i in range(rows):
            spare[0, i], spare[1, i] = normal_pair(words[i])
        for m in range(min(2, d - 2 * j)):
            for i in range(rows):
                out[i, uint64(2 * j + m)] = spare[m, i]
