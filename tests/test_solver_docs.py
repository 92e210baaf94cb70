import math
import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


def names_after_running(page):
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL):
        exec(snippet, names)
    return names


def test_the_snippets_on_nonlinear_problems():
    names = names_after_running("nonlinear.md")
    assert [names[key] for key in ("peak", "same_peak", "critical")] == pytest.approx([0.797, 0.797, 6.808], rel=1e-3)


def test_the_snippet_on_time():
    peaks = names_after_running("time.md")["peaks"]
    assert peaks == pytest.approx([math.exp(-(math.pi**2) * at) for at in (0.05, 0.1)], rel=3e-3)
