"""Every public function, class and method documents its parameters, and its examples run."""

import doctest
import importlib
import inspect
import re

import pytest

USER_MODULES = [
    "cumsample",
    "cumsample.adapters.circuits",
    "cumsample.adapters.circuits.noise",
    "cumsample.adapters.empirical",
    "cumsample.adapters.gbs",
    "cumsample.adapters.gbs.validation",
    "cumsample.formats",
    "cumsample.statistics",
    "cumsample.validation",
]
# Their worked examples are in the guide to extending cumsample.
EXTENSION_MODULES = [
    "cumsample.backend",
    "cumsample.cli.adapter",
    "cumsample.progress",
    "cumsample.testing",
    "cumsample.toolkit",
]


def exported(modules):
    for module in map(importlib.import_module, modules):
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            if callable(value) and getattr(value, "__module__", "").startswith("cumsample"):
                yield pytest.param(value, id=f"{module.__name__}.{name}")


def members(value):
    """The object, then the public methods and properties that it defines itself."""
    yield value
    for name, member in vars(value).items() if inspect.isclass(value) else ():
        is_code = isinstance(member, property) or inspect.isroutine(member)
        if is_code and not name.startswith(("_", "test_")):
            yield getattr(value, name)


def undocumented(member):
    text = inspect.getdoc(member) or ""
    if not text:
        return ["a docstring"]
    try:
        parameters = set(inspect.signature(member).parameters) - {"self", "cls"}
    except (TypeError, ValueError):
        return []
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", text, re.M | re.S)
    entries = re.findall(r"^([\w*, ]+?)(?: :.*)?\n +\S", section[1] if section else "", re.M)
    return sorted(parameters - set(re.findall(r"\w+", " ".join(entries))))


@pytest.mark.parametrize("value", list(exported(USER_MODULES + EXTENSION_MODULES)))
def test_every_parameter_is_documented(value):
    gaps = {getattr(one, "__name__", one): undocumented(one) for one in members(value)}
    if inspect.isclass(value) and issubclass(value, str | BaseException):
        gaps = {value: not value.__doc__}
    assert not {name: gap for name, gap in gaps.items() if gap}


@pytest.mark.parametrize("value", list(exported(USER_MODULES)))
def test_it_has_examples_and_they_run(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(value, globs={}):
        runner.run(test)
    assert runner.tries or (inspect.isclass(value) and issubclass(value, BaseException))
    assert not runner.failures
