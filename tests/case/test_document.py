import pytest

from amrmg.case.document import apply_setting, from_toml, to_toml
from amrmg.errors import InputError


@pytest.mark.parametrize(
    ("before", "setting", "after"),
    [
        ({}, "a.b.c=[1, 2]", {"a": {"b": {"c": [1, 2]}}}),
        ({"a": {"b": 1}}, "a.c = 1e-3", {"a": {"b": 1, "c": 0.001}}),
        ({"a": "periodic"}, "a.b=0", {"a": {"b": 0}}),
        ({"a": {"b": 0}}, "a=periodic", {"a": "periodic"}),
        ({}, "a=where(x==1, 0, 1)", {"a": "where(x==1, 0, 1)"}),
        ({}, "a=2030-01-01", {"a": "2030-01-01"}),
        ({}, "a=1\nb=2", {"a": "1\nb=2"}),
        ({"boundary": {"x": {"dirichlet": 0}}}, "boundary.x.neumann=1", {"boundary": {"x": {"neumann": 1}}}),
    ],
)
def test_settings(before, setting, after):
    apply_setting(before, setting)
    assert before == after


@pytest.mark.parametrize("setting", ["cells", "=1", "a..b=1"])
def test_malformed_settings(setting):
    with pytest.raises(InputError, match="KEY=VALUE"):
        apply_setting({}, setting)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a = 1\nsource = sin(x)\n", "line 2.*put quotes"),
        ("source = \u201cx\u201d", "straight quotes"),
        ("a = " + "[" * 5000 + "]" * 5000, "too deeply"),
        ("a." * 100_000 + "a = 1", "32 parts"),
        ("a = " + "1" * 5000, "not valid TOML"),
    ],
    ids=["unquoted", "curly", "nested", "dotted", "digits"],
)
def test_faulty_toml(text, words):
    with pytest.raises(InputError, match=rf"^case\.toml.*{words}"):
        from_toml(text, "case.toml")


def test_toml_reads_back():
    document = {
        "parameters": {"é": 1e-20, "text": 'a\n"b"\\ \U0001f525', "flag": True},
        "equation": {"u": {"boundary": {"all": {"dirichlet": 0}}}},
        "mesh": {"refine": [{"lower": [0.1, -2]}]},
        "solver": {},
    }
    assert from_toml(to_toml(document), "case") == document
