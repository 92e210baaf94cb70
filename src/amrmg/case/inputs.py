"""The `input` table: a plotfile that gives the domain, the patches, and fields for expressions."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from amrmg import validation
from amrmg.case.document import from_toml
from amrmg.case.spelling import spellings, strings_in, words_in
from amrmg.case.table import Table
from amrmg.errors import InputError
from amrmg.expressions.syntax import RESERVED
from amrmg.geometry.boxes import no_boxes, vector
from amrmg.geometry.domain import Domain
from amrmg.io.plotfile.reading import Plotfile
from amrmg.mesh.hierarchy import Hierarchy, from_regions
from amrmg.mesh.refinement import Refinement, checked_refinements, index_regions, require_representable
from amrmg.parallel.communicator import Communicator

if TYPE_CHECKING:
    from amrmg.fields.field import Field

_CHECKSUM_MARK = "# input checksum: "


@dataclass(frozen=True)
class Input:
    """`names` maps words of expressions to the file's fields; `used` are the words that the case has."""

    plotfile: Plotfile
    names: dict[str, str]
    used: tuple[str, ...]

    def stand_ins(self) -> dict[str, str]:
        """Parameters for checking a case before there is a mesh. They vary in space, and are nowhere a number."""
        return dict.fromkeys(self.names, f"sqrt(-1 - {self.plotfile.domain.axes[0]}**2)")

    def fields(self, mesh: Hierarchy) -> dict[str, Field]:
        return {word: self.plotfile.field(self.names[word], mesh) for word in self.used}

    def checksums(self, fields: Mapping[str, Field]) -> str:
        """Comments for the stored case, by which a restart tells whether the plotfile has changed."""
        from amrmg.io.checksums import checksum, header_checksum

        ratio, regions = self.plotfile.refinement()
        grids = header_checksum(str(ratio).encode(), regions)
        lines = [f"grids {grids:08x}", *(f"{word} {checksum(field)}" for word, field in fields.items())]
        return "".join(f"{_CHECKSUM_MARK}{line}\n" for line in lines)

    def differs_from(self, stored: str, present: str, result: Path, *, compare_values: bool) -> bool:
        """Takes the text of two cases, and the file of the first. Values can be compared only on the same mesh."""
        old, new = (re.findall(rf"^{_CHECKSUM_MARK}(\S+) (\w+)$", text, re.MULTILINE) for text in (stored, present))
        if old:
            values = dict(old[1:])
            changed = any(values.get(word, now) != now for word, now in new[1:])
            return old[0] != new[0] or (changed and compare_values)
        # Without checksums, only the plotfile's name and age are there to go by.
        tables = [from_toml(text, "the case").get("input") for text in (stored, present)]
        return tables[0] != tables[1] or (self.plotfile.path / "Header").stat().st_mtime > result.stat().st_mtime

    def mesh(self, domain: Domain, comm: Communicator, refine: Sequence[Refinement], **settings: Any) -> Hierarchy:
        ratio, stored = self.plotfile.refinement()
        refinements = checked_refinements(refine, domain)
        require_representable(domain, vector(ratio), max((each.level for each in refinements), default=0))
        added = index_regions(domain, vector(ratio), refinements)
        regions = [np.concatenate(pair) for pair in zip_longest(stored, added, fillvalue=no_boxes())]
        return from_regions(domain, regions, ratio=ratio, comm=comm, **settings)

    def describe(self, mesh: Hierarchy) -> str:
        fields = [word if self.names[word] == word else f"{self.names[word]} as {word}" for word in self.used]
        added = mesh.cells - self.plotfile.cells
        more = f"; {added:,} cells that it lacks take their values from its other levels" if added else ""
        return f"From {self.plotfile.path}: {', '.join(['the grids', *fields])}{more}"


def read_input(root: Table, folder: Path, comm: Communicator) -> Input | None:
    """`folder` is that of the case file. Collective."""
    if "input" not in root.entries:
        return None
    table = root.table("input", required=("plotfile",), optional=("fields",))
    path = table.entries["plotfile"]
    if not isinstance(path, str) or not path:
        raise InputError(f"input.plotfile must be a path in quotes, not {reprlib.repr(path)}")
    path = validation.path("input.plotfile", path)
    for key, is_given in (("domain", "domain" in root.entries), ("mesh.ratio", "ratio" in root.table("mesh").entries)):
        if is_given:
            raise InputError(f"{key} comes from input.plotfile; leave it out")
    try:
        plotfile = Plotfile(folder / path, comm)
        plotfile.refinement()
    except InputError as problem:
        raise InputError(f"input.plotfile: {problem}") from None
    names = _name_fields(root, table.table("fields"), plotfile)
    formulas = [root.entries.get(key) for key in ("equation", "parameters", "adapt")]
    _refuse_raw_names(strings_in(formulas), plotfile.names, names)
    words = words_in(formulas)
    used = tuple(word for word in names if word in words)
    if used and root.table("adapt").entries:
        raise InputError(
            f"adapt cannot refine the plotfile's field '{names[used[0]]}'; use mesh.refine for more patches"
        )
    return Input(plotfile, names, used)


def _name_fields(root: Table, chosen: Table, plotfile: Plotfile) -> dict[str, str]:
    axes, unknowns = plotfile.domain.axes, root.table("equation").entries
    gradients = (f"{unknown}_{axis}" for unknown in unknowns for axis in axes)
    taken = {*RESERVED, *axes, "t", "exact", *unknowns, *gradients, *root.table("parameters").entries}
    for word, name in chosen.entries.items():
        validation.choice(chosen.key_of(word), name, plotfile.names)
        if word in taken or not word.isidentifier():
            raise InputError(f"{chosen.key_of(word)}: '{word}' cannot name a field; choose a plain, unused name")
    return spellings(plotfile.names, taken) | chosen.entries


def _refuse_raw_names(formulas: list[str], stored: Sequence[str], names: dict[str, str]) -> None:
    """A name such as Y(H2) would otherwise be reported as an unknown function."""
    words = {name: word for word, name in names.items()}
    for name in stored:
        head = re.match(r"(\w+)[(.]", name)
        if (
            head
            and head[1] not in RESERVED
            and any(re.search(rf"(?<![\w.]){re.escape(name)}", text) for text in formulas)
        ):
            advice = f"write {words[name]}" if name in words else f'name it, as in input.fields.NAME = "{name}"'
            raise InputError(f"an expression cannot spell the plotfile's field '{name}' like that; {advice}")
