"""The package as a whole: its layers and its public names."""

import ast
import inspect
import re
from pathlib import Path
from typing import Any

import pytest

import jaxreg

ROOT = Path(__file__).parents[1]
LAYERS = """sklearn plot studies inference selection compression methods solvers
    penalties core losses inputs designs linalg runtime shapes""".split()  # noqa: SIM905


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = LAYERS[LAYERS.index(layer) :]
    upward = [
        (path.name, name)
        for path in (ROOT / "jaxreg" / layer).rglob("*.py")
        for name in imports_of(path)
        if name.startswith("jaxreg.") and name.split(".")[1] not in allowed
    ]
    assert upward == []


@pytest.mark.parametrize("name", ["", "studies", "plot", "sklearn"])
def test_every_public_name_has_a_docstring_and_a_place_in_the_manual(name):
    module = getattr(jaxreg, name) if name else jaxreg
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert [public for public in module.__all__ if not getattr(module, public).__doc__] == []
    assert [public for public in module.__all__ if not re.search(rf"\b{public}\b", manual)] == []


@pytest.mark.parametrize("name", ["", "studies", "plot", "sklearn"])
def test_public_signatures_name_their_types(name):
    module = getattr(jaxreg, name) if name else jaxreg
    public = [getattr(module, each) for each in module.__all__]
    methods = [
        pair for kind in filter(inspect.isclass, public) for pair in inspect.getmembers(kind)
    ]
    functions = filter(inspect.isfunction, public + [f for key, f in methods if key[0] != "_"])
    vague = [
        (function.__qualname__, parameter.name)
        for function in functions
        for parameter in inspect.signature(function).parameters.values()
        if parameter.annotation is Any and parameter.kind is not parameter.VAR_KEYWORD
    ]
    assert vague == []


def test_every_method_suggests_the_keyword_that_was_meant():
    functions = [getattr(jaxreg, name) for name in jaxreg.__all__]
    for function in filter(inspect.isfunction, functions):
        parameters = inspect.signature(function).parameters
        if "intercept" in parameters and "options" not in parameters:
            with pytest.raises(TypeError, match=r"'fit_intercept'. Did you mean intercept"):
                function([[0], [1]], [0, 1], fit_intercept=False)


def test_labels_in_the_place_of_lam_are_sent_to_groups():
    with pytest.raises(TypeError, match="by name, as groups="):
        jaxreg.group_lasso([[0, 1], [1, 0]], [0, 1], ["a", "b"])
