import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import cantera
import pytest
from processes import SEARCH_PATH, python

ROOT = Path(__file__).parents[2]


def test_the_snippets_of_the_page_run_on_two_ranks(tmp_path):
    page = (ROOT / "docs" / "embedding.md").read_text()
    snippets = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(snippets) >= 7
    (tmp_path / "page.py").write_text("\n".join(snippets))
    done = python(tmp_path, "-m", "mpi4py", "page.py", ranks=2)
    assert done.returncode == 0, done.stderr


def test_the_flame_speed_is_that_of_cantera(tmp_path):
    example = ROOT / "examples" / "hydrogen_flame.py"
    reference = cantera.FreeFlame(runpy.run_path(str(example))["fresh_gas"](), width=0.03)
    reference.flux_gradient_basis = "mass"
    reference.set_refine_criteria(ratio=3, slope=0.02, curve=0.04)
    reference.solve(loglevel=0, auto=True)
    command = [shutil.which("mpirun", path=SEARCH_PATH), "-n", "2", sys.executable, "-m", "mpi4py", example]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "on 3 levels" in done.stdout
    speed = float(re.search(r"flame speed: (\S+)", done.stdout)[1])
    assert speed == pytest.approx(reference.velocity[0], rel=0.03)
