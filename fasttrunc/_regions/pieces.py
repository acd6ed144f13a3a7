"""Cut a combination of shapes into disjoint pieces, by following each branch of its program."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.membership import INSIDE, OUTSIDE
from .geometry import Faces
from .program import Cut, Program
from .slabs import Slab, Slabs, complement, merged, slabs_of

_PATIENCE = 50  # branches followed for each piece allowed: most end outside

Signed = tuple[tuple[Cut, bool], ...]  # cuts that are not flat, in the program's order, and whether each holds


class Piece(NamedTuple):
    """A convex polytope, less whatever some other cuts take from it. It may be empty."""

    slabs: Slabs
    others: Signed

    def program(self) -> Program:
        """The piece as a region. The slabs come first, so each other cut sees only what it would have seen."""
        normals, ends, _ = self.slabs
        d = self.slabs.normals.shape[1]
        faces = Faces(np.vstack([-normals, normals]), np.append(-ends[:, 0], ends[:, 1]))
        signed = list(self.others)
        if len(normals):
            signed.insert(0, (Cut(faces, np.arange(d)), True))
        onward = [[i + 1, OUTSIDE][:: 1 if holds else -1] for i, (_, holds) in enumerate(signed)]
        return Program(tuple(cut for cut, _ in signed), np.where(np.equal(onward, len(signed)), INSIDE, onward), d)


class _Branch(NamedTuple):
    position: int
    slabs: list[Slab]
    others: Signed


def pieces_of(program: Program, most: int, *, flat: bool) -> list[Piece] | None:
    """None if there are more than `most` pieces; or, if they must be `flat`, when a cut is not."""
    cuts = [slabs_of(cut, program.d) for cut in program.cuts]
    if flat and any(slabs is None for slabs in cuts):
        return None
    pieces: list[Piece] = []
    waiting: list[Iterator[_Branch]] = [iter([_Branch(0, [], ())])]
    for _ in range(_PATIENCE * most + 2 * len(cuts)):
        while waiting and (branch := next(waiting[-1], None)) is None:
            waiting.pop()
        if not waiting or branch is None:
            return pieces
        if branch.position != INSIDE:
            waiting.append(_branches(branch, program, cuts[branch.position]))
        elif any(len(intervals) > 1 for _, intervals in branch.slabs):
            waiting.append(_by_interval(branch))
        elif len(pieces) == most:
            return None
        else:
            pieces.append(Piece(Slabs.of(branch.slabs, program.d), branch.others))
    return None


def _branches(branch: _Branch, program: Program, cut: list[Slab] | None) -> Iterator[_Branch]:
    """A point passes a flat cut; or it fails the cut's first slab; or passes that and fails the second; and so on."""
    position, slabs, others = branch
    passed, failed = program.next[position].tolist()
    if cut is None:
        for target, holds in ((passed, True), (failed, False)):
            if target != OUTSIDE:
                yield _Branch(target, slabs, (*others, (program.cuts[position], holds)))
        return
    for i in range(len(cut) * (failed == OUTSIDE), len(cut) + (passed != OUTSIDE)):
        joined = merged([*slabs, *cut[:i], *((normal, complement(intervals)) for normal, intervals in cut[i : i + 1])])
        if all(intervals for _, intervals in joined):
            yield _Branch(failed if i < len(cut) else passed, joined, others)


def _by_interval(branch: _Branch) -> Iterator[_Branch]:
    slabs = branch.slabs
    i = next(i for i, (_, intervals) in enumerate(slabs) if len(intervals) > 1)
    for interval in slabs[i][1]:
        yield branch._replace(slabs=[*slabs[:i], (slabs[i][0], [interval]), *slabs[i + 1 :]])
