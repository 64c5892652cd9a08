"""The library's docstrings: their examples run, and each public call is fully described."""

import doctest
import importlib
import inspect
import pkgutil
import re
from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_origin

import numpy as np
import pytest
from pydantic import BaseModel

import riskcast
from riskcast import examples, figures

MODULES = [
    riskcast,
    *(importlib.import_module(each.name) for each in pkgutil.walk_packages(riskcast.__path__, "riskcast.")),
]
DOCTESTS = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


def public_calls():
    for module in (riskcast, figures, examples):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", (value := getattr(module, name))
            for method, function in inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ():
                if not method.startswith("_") and (getattr(function, "__module__", None) or "").startswith("riskcast"):
                    yield f"{module.__name__}.{name}.{method}", function


PUBLIC = dict(public_calls())
each_public_call = pytest.mark.parametrize("call", PUBLIC.values(), ids=PUBLIC)


def parameters(call):
    """Their annotations, by name."""
    if inspect.isclass(call) and issubclass(call, BaseModel):
        found = {name: each.annotation for name, each in call.model_fields.items()}
    elif is_dataclass(call):
        found = {each.name: each.type for each in fields(call)}
    else:
        found = {name: each.annotation for name, each in inspect.signature(call).parameters.items()}
    return {name: annotation for name, annotation in found.items() if name != "self" and not name.startswith("_")}


def is_vague(annotation):
    """Missing, or with `Any` anywhere in it but the shape of a NumPy array."""
    if isinstance(annotation, str):
        return bool(re.search(r"\bAny\b", annotation))
    parts = annotation if isinstance(annotation, list) else get_args(annotation)
    if get_origin(annotation) is np.ndarray:
        parts = parts[1:]
    return annotation is Any or annotation is inspect.Parameter.empty or any(map(is_vague, parts))


def sections(call):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(call.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(call, *headings):
    """The names that have both a type and a description under these headings."""
    text = "\n".join(sections(call).get(heading, "") for heading in headings)
    entries = re.findall(r"^(\w+(?:, \w+)*) : .+\n +\S", text, flags=re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
@pytest.mark.slow
def test_the_example_gives_the_output_shown(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs = {"riskcast": riskcast, "examples": examples}
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)


@each_public_call
def test_every_parameter_is_described(call):
    if inspect.isclass(call):
        assert parameters(call).keys() <= described(call, "Parameters", "Attributes")
    else:
        assert parameters(call).keys() == described(call, "Parameters")


@each_public_call
def test_no_signature_has_any(call):
    annotations = parameters(call)
    if not inspect.isclass(call):
        annotations["return"] = inspect.signature(call).return_annotation
    assert not [name for name, each in annotations.items() if is_vague(each)]


@pytest.mark.parametrize("name", [name for name, call in PUBLIC.items() if not inspect.isclass(call)])
def test_every_result_is_described(name):
    assert "Returns" in sections(PUBLIC[name]) or inspect.signature(PUBLIC[name]).return_annotation is None


@each_public_call
def test_every_call_has_an_example(call):
    assert ">>>" in sections(call).get("Examples", "")
