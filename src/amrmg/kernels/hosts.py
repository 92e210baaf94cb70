"""Copies between a host's own arrays, which are known by their addresses, and a level's."""

from __future__ import annotations

from amrmg.kernels.addresses import get, put, read_double, write_double
from amrmg.kernels.compiled import Doubles, Table, kernel
from amrmg.kernels.tables import COUNT, TARGET

# A host's arrays: one row per box, with the address of its first cell and its steps along x, y and z, in bytes.
ADDRESS, STEP = 0, 1
# Parts of boxes are regions whose source side is the indices of their first cell within the box, and whose last
# column is the box.
BOX = 9


@kernel("hosts")
def copy_boxes(parts: Table, boxes: Table, values: Doubles, to_host: bool) -> None:
    for n in range(len(parts)):
        box, width = parts[n, BOX], parts[n, COUNT]
        sx, sy, sz = boxes[box, STEP], boxes[box, STEP + 1], boxes[box, STEP + 2]
        corner = boxes[box, ADDRESS] + parts[n, 0] * sx + parts[n, 1] * sy + parts[n, 2] * sz
        for k in range(parts[n, COUNT + 2]):
            for j in range(parts[n, COUNT + 1]):
                theirs = corner + j * sy + k * sz
                ours = parts[n, TARGET] + j * parts[n, TARGET + 1] + k * parts[n, TARGET + 2]
                if to_host:
                    for i in range(width):
                        write_double(theirs + i * sx, get(values, ours + i))
                else:
                    for i in range(width):
                        put(values, ours + i, read_double(theirs + i * sx))
