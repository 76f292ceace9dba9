"""The shape of the package, read from its source."""

import ast
import graphlib
import itertools
import re

import pytest
from support import ROOT

PACKAGE = ROOT / "rg_gym"
LAYERS = [  # from the bottom up
    "checks",
    "display",
    "tracing",
    "model",
    "codegen",
    "analysis",
    "certificate",
    "definition",
    "backends",
    "governor",
    "plants",
    "profiles",
    "envs",
    "wrappers",
    "evaluation",
    "verification",
    "sb3",
    "cli",
]
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in ("_fields", "_asdict", "_replace")


def is_on_self(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id == "self"


def imports(module):
    """Each name that a module imports from the package, late or only for types, with the module that has it."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("rg_gym") for alias in node.names)
        if not isinstance(node, ast.ImportFrom):
            continue
        assert node.level or not node.module.startswith("rg_gym")
        if node.level:
            base = module[: -node.level] + tuple(node.module.split(".") if node.module else ())
            for alias in node.names:
                options = [(*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")]
                yield next(option for option in options if option in TREES), alias.name


def private_names(layer):
    """The underscore members that a layer defines."""
    for module, tree in TREES.items():
        for node in ast.walk(tree) if module[0] == layer else ():
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                yield node.id
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_on_self(node):
                yield node.attr


def test_every_package_has_its_place():
    assert {module[0] for module in TREES} == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    above = set(LAYERS[LAYERS.index(layer) + 1 :])
    for module in TREES:
        if module[0] == layer:
            assert not {source[0] for source, _ in imports(module)} & above, module


def test_the_tree_in_the_manual_is_that_of_the_package():
    tree = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("```")[1]
    for entry in re.split(r"\n(?=\S)", tree)[1:]:
        layer = re.split(r"[/.]", entry)[0]
        modules = {module[-1] for module in TREES if module[0] == layer} - {"__init__"}
        assert set(re.findall(r"(\w+)\.py", entry)) == modules, layer
    assert re.findall(r"^(\w+)[/.]", tree, re.MULTILINE) == LAYERS[::-1]


def test_no_module_lies_on_an_import_circle():
    graph = {module: {source for source, _ in imports(module)} for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_package_reads_the_underscore_members_of_another(layer):
    theirs = {name for other in LAYERS for name in private_names(other)} - set(private_names(layer))
    read = set()
    for module, tree in TREES.items():
        if module[0] != layer:
            continue
        for source, name in imports(module):
            if source[0] != layer:
                read |= set(filter(is_private, [*source[1:], name]))
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr in theirs:
                read.add(node.attr)
    assert not read


def test_every_warning_is_a_governor_warning():
    calls = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.Call)]
    warns = [call for call in calls if ast.unparse(call.func).endswith(".warn")]
    assert len(warns) > 20
    assert {ast.unparse(call.args[1]) for call in warns} == {"GovernorWarning"}


def test_only_the_certificate_and_the_searches_ask_what_kind_a_plan_is():
    def may_ask(module):
        is_search = module[:2] in [("governor", "search"), ("governor", "numpy_search"), ("governor", "numpy_recovery")]
        return module[0] == "certificate" or module == ("model", "plans") or is_search

    kinds = {"Hold", "Stop", "Backup", "HoldAnalysis", "StopAnalysis", "BackupAnalysis", "ReturningAnalysis"}
    for module in itertools.filterfalse(may_ask, TREES):
        read = {node.attr for node in ast.walk(TREES[module]) if isinstance(node, ast.Attribute)}
        assert not read & {"holds", "has_feedback", "drift_gains"}, module
        assert not {name for _, name in imports(module)} & kinds, module
