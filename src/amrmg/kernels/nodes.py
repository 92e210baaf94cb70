"""Sparse rows on lists of nodes. Row number n belongs to the node `rows[n]`, and `columns[n]` are its neighbours.

Each row is summed in the order of its columns, so no result depends on how the nodes are shared among ranks.
"""

from __future__ import annotations

from amrmg.kernels.compiled import Doubles, DoubleTable, Indices, Table, kernel


@kernel("nodes")
def weigh_rows(starts: Indices, columns: Indices, weights: Doubles, values: Doubles, out: Doubles) -> None:
    for row in range(len(out)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += weights[entry] * values[columns[entry]]
        out[row] = total


@kernel("nodes")
def row_defects(rows: Indices, columns: Table, matrix: DoubleTable, x: Doubles, right: Doubles, out: Doubles) -> None:
    for row in range(len(rows)):
        total = right[rows[row]]
        for slot in range(columns.shape[1]):
            total -= matrix[row, slot] * x[columns[row, slot]]
        out[rows[row]] = total


@kernel("nodes")
def relax_rows(
    chosen: Indices, columns: Table, matrix: DoubleTable, x: Doubles, right: Doubles, omega: float, out: Doubles
) -> None:
    """A Jacobi step on the chosen rows, whose first column is the node itself."""
    for row in chosen:
        node = columns[row, 0]
        total = right[node]
        for slot in range(columns.shape[1]):
            total -= matrix[row, slot] * x[columns[row, slot]]
        out[node] = x[node] + omega * total / matrix[row, 0]


@kernel("nodes")
def count_waves(order: Indices, columns: Table, first: int, stop: int, own: int, waves: Doubles) -> bool:
    """Put each node in a wave no earlier than its neighbours in these slots, and later than the foreign ones."""
    changed = False
    for row in order:
        node = columns[row, columns.shape[1] // 2]
        for slot in range(first, stop):
            other = columns[row, slot]
            wave = waves[other] + (1.0 if own <= other < len(waves) - 1 else 0.0)
            if wave > waves[node]:
                waves[node], changed = wave, True
    return changed


@kernel("nodes")
def eliminate_rows(order: Indices, columns: Table, sums: Table, factors: DoubleTable) -> None:
    """Incomplete LU in place. `sums[a, b]` is the slot of offset a plus offset b, or -1 outside the pattern."""
    centre = columns.shape[1] // 2
    for row in order:
        node = columns[row, centre]
        for lower in range(centre):
            other = columns[row, lower]
            pivot = factors[other, centre]
            multiple = factors[node, lower] / pivot if pivot != 0 else 0.0  # a node with a set value has no row
            factors[node, lower] = multiple
            for upper in range(centre + 1, columns.shape[1]):
                if sums[lower, upper] >= 0:
                    factors[node, sums[lower, upper]] -= multiple * factors[other, upper]


@kernel("nodes")
def substitute_rows(
    order: Indices, columns: Table, first: int, stop: int, factors: DoubleTable, divide: bool, x: Doubles
) -> None:
    """Solve in place with the triangle in these slots, whose diagonal is 1 unless `divide`."""
    centre = columns.shape[1] // 2
    for row in order:
        node = columns[row, centre]
        total = x[node]
        for slot in range(first, stop):
            total -= factors[node, slot] * x[columns[row, slot]]
        x[node] = total / factors[node, centre] if divide else total
