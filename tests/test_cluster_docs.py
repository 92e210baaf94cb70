"""Runs the snippets that a page marks as tested, in order and in one directory."""

import re
from pathlib import Path

import pytest
from processes import run

DOCS = Path(__file__).parents[1] / "docs"
SNIPPET = re.compile(r"<!-- tested(?:: (\S+))? -->\n```(\w+)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("page", ["clusters.md", "plotfiles.md"])
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snippets, names = SNIPPET.findall((DOCS / page).read_text()), {}
    assert len(snippets) >= 3
    for file_name, language, text in snippets:
        if file_name:
            Path(file_name).write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            shell = run(tmp_path, "sh", "-ec", text)
            assert shell.returncode == 0, text + shell.stdout + shell.stderr
