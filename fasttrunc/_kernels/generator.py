"""Random numbers: SplitMix64 (Steele, Lea and Flood, 2014), and Box–Muller in float32.

Each word is a hash of a counter, so SIMD lanes share no state and the loops vectorise.
A stream is a starting counter; every unit of work draws its own at random.
"""

import numpy as np
from numba import float32, int32, uint64

from .._types import Array
from .jit import helper, kernel
from .native import recast

STEP = np.uint64(0x9E3779B97F4A7C15)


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


@kernel(fastmath={"contract", "arcp"})
def fill_normal(out: Array, counter: np.uint64) -> np.uint64:
    """Fill a flat array of even length with standard normals, and return the next counter.

    One word makes a pair: 40 bits for the radius, which reaches 7.5, and 24 for the angle.
    """
    half = out.size // 2
    first, second = out[:half], out[half:]
    for i in range(half):
        counter += STEP
        bits = word(counter)
        high, low = int32(bits >> uint64(40)), int32((bits >> uint64(24)) & uint64(0xFFFF))
        u = float32(high) * float32(2.0**-24) + (float32(low) + float32(0.5)) * float32(2.0**-40)

        # log u = e log 2 + 2 atanh(s), where u = 2^e m, m lies in [√½, √2) and s = (m − 1)/(m + 1).
        exponent = int32(int32(recast(u) - 0x3F3504F3) >> 23)
        m = recast(int32(recast(u) - (exponent << 23)))
        s = (m - float32(1)) / (m + float32(1))
        q = s * s
        series = float32(1 / 3) + q * (float32(1 / 5) + q * (float32(1 / 7) + q * float32(1 / 9)))
        radius = np.sqrt(abs(float32(exponent) * float32(2 * np.log(2)) + float32(4) * (s + s * q * series)))

        # Taylor series for half the angle, within ±π/4; the last bit picks the half circle.
        a = (float32(int32(bits & uint64(0xFFFFFE))) - float32(2**23 - 1)) * float32(np.pi * 2.0**-25)
        q = a * a
        sine = a + a * q * (float32(-1 / 6) + q * (float32(1 / 120) + q * float32(-1 / 5040)))
        cosine = float32(1 / 24) + q * (float32(-1 / 720) + q * float32(1 / 40320))
        cosine = float32(1) + q * (float32(-1 / 2) + q * cosine)
        signed = -radius if bits & uint64(1) else radius
        first[i] = signed * (cosine - sine) * (cosine + sine)
        second[i] = radius * float32(2) * sine * cosine
    return counter
