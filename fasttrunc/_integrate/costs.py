"""The cost model. Work is in nominal nanoseconds of one core, fitted to the kernels' timings on an AVX-512 machine.

Work is estimated from counts and never from the clock, so that a seed fixes every choice. Only ratios
matter, and to within a factor of two: they pick among methods, and size batches and tasks.
"""

_NORMAL = 0.8  # one normal variate
_PRODUCT = 0.022  # one multiply-add of a float32 matrix product
_GRAM = 0.016  # the same in a symmetric product, which needs half of them
_BLOCK = 150  # about the base rows in a block
_TEST = 0.7  # to write and test one column of one point
_INVERSION = 8.0  # a truncated normal variate and its innovation, in a vector
_CAREFUL = 200.0  # the same, for an interval that needs scalar code
_ORACLE = 10.0  # what a user's rule is taken to spend on one column: about one logarithm
_PYTHON = 20.0  # what a vectorized oracle adds for each point

# The work still to be done, from which each of these is worth setting up.
WEIGHTS_SETUP = 4e6  # weighted draws
CHAINS_SETUP = 5e7  # Markov chains
DETECTION = 8e6  # a search for the faces of an opaque region

SEARCH = 1e8  # spent on looking for a first hit
PERSEVERE = 4e9  # spent on a goal that looks out of reach, unless the user set the budget
ANSWER = 3e8  # the work that the solver's methods may spend on one mass, or on moments
INTEGRAL = 2e9  # the work that an integral by a region's structure may spend
UNIT = 1e8  # the longest unit of work: longer groups are cut up, so that many workers can share them


def step(rank: int, features: int, sample: float) -> float:
    """The solver's own work on one batch. A batch that costs much less is a false economy."""
    return 1.5e5 + 1e4 * rank + 50 * rank**2 + 0.04 * rank**3 + _PRODUCT * sample * features**2


def halves(rank: int) -> float:
    """The products of matrices in one stage of that work, which the two halves of a batch can do at once."""
    return 100.0 * rank**2


def unit_setup(rank: int) -> float:
    """To clear, finish and hand over one unit's sums, many times over: a unit should be longer than this."""
    return 200.0 * rank**2 + 50 * _PRODUCT * rank**3


def base_row(rank: int, width: int) -> float:
    """New normals, their image in the data's columns, their part in the hits' moments, and their control variate."""
    return 10 + rank * (_NORMAL + _PRODUCT * (width + rank + _BLOCK) + _GRAM * rank / 2)


def mixed_draw(weighted: int, width: int) -> float:
    """To mix, test and sum one draw, whose weight depends on so many coordinates."""
    return 8 + _TEST * (width + weighted / 2) / 2


def tilted_draw(rank: int, faces: int, careful: int, width: int) -> float:
    """One draw by sequential conditioning, summed; `width` is 0 unless the oracle filters it.

    `careful` counts the intervals that go lane by lane.
    """
    products = min(faces, rank) * faces / 2 + faces * faces + rank * (1.5 * rank + width)
    return 8 + _INVERSION * rank + _CAREFUL * careful + _PRODUCT * products + _TEST * width


def tilted_weight(rank: int, faces: int, careful: int) -> float:
    """One such draw alone: about half is its innovations and its sums."""
    return 8 + (_INVERSION * rank + _CAREFUL * careful + _PRODUCT * rank * faces) / 2


def swept_draw(rank: int, faces: int) -> float:
    """One draw through the disjoint pieces outside so many slabs, in float64."""
    drawn = min(rank, faces)
    return 40 + _INVERSION * drawn + faces * (_TEST + 4 * _PRODUCT * drawn)


def tilt(rank: int) -> float:
    """To find a polytope's saddle point, and make a first estimate of its mass."""
    return 1e6 + 2e4 * rank + rank**3 / 4


def plain_draw(rank: int, width: int) -> float:
    """One float64 draw by NumPy, carried to `width` columns."""
    return 12.0 * rank + width * (2 + 2 * _PRODUCT * rank)


def chain_move(rank: int, width: int) -> float:
    """One Metropolis move along a line. The density refuses three in ten before they are tested."""
    return 20 + _TEST * (width + rank) * 0.7


def row(k: int, p: int, calls: float, *, noisy: bool = False) -> float:
    """One row's share of a pass with k outcomes and p terms, in which it takes this many oracle calls."""
    of_errors = k**3 * (15 + 4 * _PRODUCT * (k + p)) if noisy else 0.0
    return 50 + (k + p) * (8 + 4 * k) + of_errors + calls * row_proposal(k)


def hidden_cells(k: int, bounded: int) -> float:
    """What hidden cells add to that, if a row has up to so many bounded ones."""
    return 200 + 50 * k + 2000 * max(bounded - 1, 0)


def row_proposal(k: int) -> float:
    """To make and test one proposal for a row."""
    return 8 + 1.5 * k


def oracle_call(width: int) -> float:
    """What an oracle may cost by itself. It is never timed, but counting it keeps a fit from wasting calls."""
    return _ORACLE * width


def python_call(python: bool) -> float:
    """What one call costs beyond a compiled oracle's."""
    return _PYTHON if python else 0.0


def pooled_draw(rank: int, width: int) -> float:
    """To make and test one proposal for a pool."""
    return 10 + rank * (2 * _NORMAL + 2 * _PRODUCT * (rank + width)) + _TEST * width


def pooled_fit(rank: int, width: int, goal: float) -> float:
    """A whole fit on a pool, in a rare region: about thirty draws for each that `goal` or the information needs."""
    return 30 * (1 / goal + 50 * rank**2) * (pooled_draw(rank, width) + pooled_hit(rank, 20))


def pooled_hit(rank: int, normals: int) -> float:
    """To find the densities of so many normals at one hit."""
    return normals * (3 + 4 * _PRODUCT * rank**2)
