"""The manual's own scripts run, its links lead somewhere, and its reference lists the public API."""

import re
from pathlib import Path

import numpy as np
import pytest

import amrmg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def executed(code, **names):
    exec(code, names)
    return names


@pytest.mark.parametrize(("page", "picture"), [("README.md", "heat.png"), ("docs/tutorial.md", "spot.png")])
def test_scripts_run(page, picture, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    executed("\n".join(snippets(page)))
    assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")


def test_the_own_scheme_conserves_and_restarts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (executed("\n".join(snippets("docs/own-scheme.md"))) for _ in range(2))
    assert abs(first["change"]) < 1e-14
    assert len(first["run"].mesh.levels) == 3
    assert 0 < second["saved"].metadata["steps"] < second["run"].steps == first["run"].steps
    assert np.array_equal(first["run"].state.to_vector(), second["run"].state.to_vector())


def test_the_snippets_on_fields():
    walls, regrid, driver = snippets("docs/fields.md")
    mesh = amrmg.Hierarchy((0, 0), (1, 1), (16, 16))
    gas = amrmg.Field(mesh, components=4).assign([1, 2, 3, 4])
    executed(walls, state=gas, np=np)
    assert gas.padded(mesh.levels[0].patches[0])[1, 0].tolist() == [1, 2, -3, 4]

    def upwind(block, u, out):
        out[0][...], out[1][...] = u[:-1, 1:-1], u[1:-1, :-1]

    mesh = amrmg.Hierarchy((0, 0), (1, 1), (16, 16), periodic=True)
    state = amrmg.Field(mesh)
    state[mesh.levels[0].patches[0]][4:8, 4:8] = 1
    moved = executed(regrid, mesh=mesh, tags=state, state=state, fluxes=amrmg.FaceField(mesh))
    for _ in range(6):  # until the square has left its patch
        executed(driver, **moved, amrmg=amrmg, boundary=None, find_fluxes=upwind, t=0, dt=0.03)
    assert len(moved["finer"].levels) == 2
    assert moved["state"].max() < 1
    assert moved["state"].integral() == pytest.approx(1 / 16, rel=1e-14)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\(docs/([\w-]+\.md)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^\| `(\w+)[(`]", (ROOT / "docs/python-api.md").read_text().split("\n## ")[1], re.MULTILINE)
    assert sorted(listed) == sorted(amrmg.__all__)
    assert all(getattr(amrmg, name).__doc__ for name in listed)
