"""Cut a combination of flat shapes into disjoint convex pieces, by following each branch of its program."""

from collections.abc import Iterator

from .._kernels.membership import INSIDE, OUTSIDE
from .program import Program
from .slabs import Slab, Slabs, complement, merged, slabs_of

_PATIENCE = 50  # branches followed for each piece allowed: most end outside


def convex_pieces(program: Program, most: int, *, outside: bool = False) -> list[Slabs] | None:
    """The pieces of the region, or of its `outside`; None if a cut is not flat, or there are more than `most`.

    Pieces with oblique faces may still be empty.
    """
    cuts = [slabs_of(cut, program.d) for cut in program.cuts]
    if any(slabs is None for slabs in cuts):
        return None
    pieces: list[Slabs] = []
    waiting: list[Iterator[tuple[int, list[Slab]]]] = [iter([(0, [])])]
    for _ in range(_PATIENCE * most + 2 * len(cuts)):
        while waiting and (branch := next(waiting[-1], None)) is None:
            waiting.pop()
        if not waiting or branch is None:
            return pieces
        position, slabs = branch
        if position >= 0:
            onward = program.next[position].tolist()
            waiting.append(_branches(slabs, cuts[position] or [], onward, INSIDE if outside else OUTSIDE))
        elif (split := next((i for i, (_, intervals) in enumerate(slabs) if len(intervals) > 1), None)) is not None:
            normal, intervals = slabs[split]
            waiting.append(
                iter([(position, [*slabs[:split], (normal, [one]), *slabs[split + 1 :]]) for one in intervals])
            )
        elif len(pieces) == most:
            return None
        else:
            pieces.append(Slabs.of(slabs, program.d))
    return None


def _branches(slabs: list[Slab], cut: list[Slab], onward: list[int], unwanted: int) -> Iterator[tuple[int, list[Slab]]]:
    """A point passes a cut; or it fails the cut's first slab; or passes that and fails the second; and so on."""
    for i in range(len(cut) + 1):
        target = onward[i < len(cut)]
        if target != unwanted:
            failed = [(normal, complement(intervals)) for normal, intervals in cut[i : i + 1]]
            joined = merged([*slabs, *cut[:i], *failed])
            if all(intervals for _, intervals in joined):
                yield target, joined
