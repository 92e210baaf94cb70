"""Wall data that come from Fields, for the grids below level 0."""

from __future__ import annotations

from collections.abc import Sequence

from amrmg.multigrid.level import Link


def average_wall_data_down(links: Sequence[Link], axes: Sequence[int]) -> None:
    """`links` run from fine to coarse. The data travel as face values, since grids may differ in their owners."""
    for axis in axes:
        values = links[0].fine.layout.zeros()
        sides = links[0].fine.operator.sides
        for side, span in sides.wall_spans.items():
            if side.axis == axis:
                values[sides.faces[span]] = sides.outside[span]
        for link in links:
            finer, values, sides = values, link.coarse.layout.zeros(), link.coarse.operator.sides
            link.transfer.restrict(finer, values, axis)
            for side, span in sides.wall_spans.items():
                if side.axis == axis:
                    sides.outside[span] = values[sides.faces[span]]
