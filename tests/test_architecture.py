"""The claims of docs/reference/architecture.md that the import contracts cannot check."""

import ast
import doctest
import re

import pytest
from support import ROOT

import sk_portmanteau as skp

PACKAGE = ROOT / "sk_portmanteau"
TREES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
#: sktime's extension contract, which our estimators inherit, and that of named tuples.
INHERITED = {"_tags", "_check_X_y", "_set_cutoff_from_y", "_fh", "_asdict", "_replace"}


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def callers(name):
    def called(call):
        return getattr(call.func, "id", getattr(call.func, "attr", None))

    return {path for path, tree in TREES.items() if name in map(called, nodes(tree, ast.Call))}


def private_members_of_others(tree):
    return {
        node.attr
        for node in nodes(tree, ast.Attribute)
        if re.match("_[a-zA-Z]", node.attr)
        and getattr(node.value, "id", None) not in ("self", "cls")
    }


@pytest.mark.parametrize(
    ("function", "only_caller"),
    [
        ("as_extreme", "_core/monte_carlo.py"),
        ("false_discovery_control", "_core/multiple_testing.py"),
        ("Parallel", "_core/workers.py"),
        ("njit", "_compile/loops.py"),
    ],
)
def test_a_mechanism_exists_once(function, only_caller):
    assert callers(function) == {only_caller}


def test_only_the_time_axis_turns_numbers_and_text_into_times():
    inside = {"inputs/time_axis.py", "inputs/time_spellings.py"}
    assert callers("read_numbers") == inside
    assert callers("TextTimes") <= inside | {"cli/files/reading.py"}  # it feeds them in blocks


@pytest.mark.parametrize("method", ["summary", "to_dict", "to_html", "raise_if_failed"])
def test_one_mixin_renders_every_result(method):
    definers = {
        p for p, t in TREES.items() if method in (f.name for f in nodes(t, ast.FunctionDef))
    }
    assert definers == {"reporting/rendering.py"}


def test_only_adapters_and_the_compiler_read_other_libraries_private_attributes():
    ours = set(INHERITED)
    for tree in TREES.values():
        ours |= {function.name for function in nodes(tree, ast.FunctionDef)}
        ours |= {
            node.attr for node in nodes(tree, ast.Attribute) if isinstance(node.ctx, ast.Store)
        }
    read = {
        path: private_members_of_others(tree) - ours - {"_getframe"}  # Python documents that one
        for path, tree in TREES.items()
        if not path.startswith(("adapters/", "_compile/"))
    }
    assert {path: names for path, names in read.items() if names} == {}


@pytest.mark.parametrize("step", ["rules", "candidates", "by_series", "report"])
def test_a_step_of_the_search_touches_no_private_member(step):
    assert private_members_of_others(TREES[f"selection/{step}.py"]) == set()


def test_the_page_lists_every_folder():
    page = (ROOT / "docs" / "reference" / "architecture.md").read_text("utf-8")
    assert set(re.findall(r"^\| `(\w+)/` \|", page, re.M)) == {
        path.partition("/")[0] for path in TREES if "/" in path
    }


@pytest.mark.parametrize("name", [name for name in skp.__all__ if name[0].isupper()])
def test_the_example_of_a_public_class_holds(name):
    """doctest itself passes over a class whose ``__module__`` is not its file's."""
    example = doctest.DocTestParser().get_doctest(getattr(skp, name).__doc__, {}, name, name, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed
