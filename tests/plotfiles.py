"""Plotfiles as other codes write them, made without amrmg's own writer."""

import numpy as np

FORMATS = {
    "<f8": "((8, (64 11 52 0 1 12 0 1023)),(8, (8 7 6 5 4 3 2 1)))",
    "<f4": "((8, (32 8 23 0 1 9 0 127)),(4, (4 3 2 1)))",
    ">f4": "((8, (32 8 23 0 1 9 0 127)),(4, (1 2 3 4)))",
}


def write_foreign(path, cells, levels, fields, *, dtype="<f8", ghosts=0, first=0, version=1):
    """`levels` lists (ratio, boxes) with boxes as (start, stop); `fields` are functions on the unit box.

    Each box gets a file of its own. `first` is the index of level 0's first cell.
    """
    dimension, scales = len(cells), np.cumprod([np.broadcast_to(ratio, len(cells)) for ratio, _ in levels], axis=0)

    def text(start, stop, scale):
        parts = np.add(start, first * scale), np.add(stop, first * scale) - 1, [0] * dimension
        return "(" + " ".join(f"({','.join(map(str, part))})" for part in parts) + ")"

    header = [
        "HyperCLaw-V1.1",
        len(fields),
        *fields,
        dimension,
        0.5,
        len(levels) - 1,
        "0 " * dimension,
        "1 " * dimension,
    ]
    header += [" ".join(str(np.ravel(ratio)[0]) for ratio, _ in levels[1:])]
    header += [" ".join(text([0] * dimension, cells * scale, scale) for scale in scales), "0 " * len(levels)]
    header += [*(" ".join(map(str, 1 / (cells * scale))) for scale in scales), 0, 0]
    for number, ((_, boxes), scale) in enumerate(zip(levels, scales, strict=True)):
        folder, shape = path / f"Level_{number}", cells * scale
        folder.mkdir(parents=True)
        edges = [f"{low} {high}" for box in boxes for low, high in (np.array(box) / shape).T]
        header += [f"{number} {len(boxes)} 0.5", 0, *edges, f"Level_{number}/Cell"]
        for index, (start, stop) in enumerate(boxes):
            start, stop = np.subtract(start, ghosts), np.add(stop, ghosts)
            along = ((np.arange(low, high) + 0.5) / n for low, high, n in zip(start, stop, shape, strict=True))
            centres = np.meshgrid(*along, indexing="ij")
            line = f"FAB {FORMATS[dtype]}{text(start, stop, scale)} {len(fields)}\n" * (version == 1)
            values = b"".join(function(*centres).astype(dtype).tobytes("F") for function in fields.values())
            (folder / f"Cell_D_{index:05}").write_bytes(line.encode() + values)
        lines = [version, 1, len(fields), ghosts, f"({len(boxes)} 0", *(text(*box, scale) for box in boxes), ")"]
        lines += [len(boxes), *(f"FabOnDisk: Cell_D_{index:05} 0" for index in range(len(boxes)))]
        (folder / "Cell_H").write_text("".join(f"{line}\n" for line in [*lines, "", FORMATS[dtype] * (version > 1)]))
    (path / "Header").write_text("".join(f"{line}\n" for line in header))
    return path


def slope(*centres):
    return sum(3**axis * along for axis, along in enumerate(centres))


def sampled(mesh, function):
    from amrmg import Field

    field = Field(mesh)
    for level in mesh.levels:
        for patch in level.local_patches:
            field[patch] = function(*patch.centres())
    return field
