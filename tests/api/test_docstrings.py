"""Every public function documents all its parameters, and has an example that runs."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import dnmf
from dnmf._api.select_rank import RankSelection
from tests.support.processes import ROOT

PUBLIC = [getattr(dnmf, name) for name in dir(dnmf)]
FUNCTIONS = [*filter(inspect.isfunction, PUBLIC), dnmf.NMF, dnmf.MiniBatchNMF]
ANSWERS = [dnmf.Result, RankSelection]


def methods_of(answer):
    own = {name: value for name, value in vars(answer).items() if not name.startswith("_")}
    return list(filter(inspect.isfunction, own.values()))


def run_examples(text, name, names):
    """Run the examples in this text among these names, which gain what the examples define."""
    test = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
    failed, attempted = doctest.DocTestRunner().run(test, clear_globs=False)
    pyplot.close("all")
    assert attempted and not failed
    return test.globs


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("public", FUNCTIONS + ANSWERS, ids=lambda each: each.__name__)
def test_the_examples_run(public):
    names = run_examples(inspect.getdoc(public), public.__name__, {})
    for method in methods_of(public) if public in ANSWERS else ():
        run_examples(inspect.getdoc(method), method.__name__, names)


def test_every_parameter_is_documented():
    for function in FUNCTIONS + [method for each in ANSWERS for method in methods_of(each)]:
        section = inspect.getdoc(function).partition("Parameters\n----------\n")[2]
        headings = re.findall(
            r"(?m)^\**(\w+(?:, \w+)*)\n    ", re.split(r"\n\n\w+\n---", section)[0]
        )
        parameters = set(inspect.signature(function).parameters) - {"self"}
        assert {name for each in headings for name in each.split(", ")} == parameters, function


@pytest.mark.parametrize("function", [dnmf.fit, dnmf.vectorize, dnmf.prepare, dnmf.convert])
def test_the_reference_lists_every_argument(function):
    reference = (ROOT / "docs/api.md").read_text()
    section = reference.partition(f"## `{function.__name__}(")[2].partition("\n## ")[0]
    keywords = function.__kwdefaults__
    assert {name for name in keywords if f"`{name}`" not in section} == set()
