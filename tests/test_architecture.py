"""The direction of imports, that none run in a circle, and what a plain import loads."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import pytest

import popbias_gym

PACKAGES = ("popbias_gym", "agents")
LAYERS = [
    *("model", "data", "parallel", "reporting", "worlds", "fitting", "dynamics", "envs"),
    *("ranking", "benchmarking", "suites", "counterfactuals", "studies", "cli", "evaluation"),
]


# A function may put off an import only to keep one of these from loading, or from being required.
SLOW = {"matplotlib", "pandas", "rich", "scipy", "torch"}
OPTIONAL = {
    *("cornac", "dask", "distributed", "implicit", "polars", "pyarrow", "python_calamine"),
    *("sb3_contrib", "stable_baselines3", "tensorboard", "optuna"),
}


class Import(NamedTuple):
    name: str
    function: str = ""
    for_types: bool = False


def statements(node, **where):
    """Each name imported anywhere under `node`."""
    if isinstance(node, ast.Import):
        yield from (Import(alias.name, **where) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "this test cannot follow a relative import"
        yield from (Import(f"{node.module}.{alias.name}", **where) for alias in node.names)
    elif isinstance(node, ast.FunctionDef):
        where["function"] = node.name
    elif isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
        where["for_types"] = True
    for child in ast.iter_child_nodes(node):
        yield from statements(child, **where)


def import_graph(sources):
    """Each module's imports, named by our module if they are ours and else by their library."""

    def owner(name):
        return name if name in sources or "." not in name else owner(name.rpartition(".")[0])

    return {
        module: [each._replace(name=owner(each.name)) for each in statements(ast.parse(source))]
        for module, source in sources.items()
    }


def circle(graph):
    """Modules that import each other in a ring, in any way; empty if there are none."""
    edges = {module: [each.name for each in imports] for module, imports in graph.items()}
    try:
        TopologicalSorter(edges).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def needless_deferrals(graph):
    """Functions that import our own modules, yet put off no slow or optional library by it."""

    @cache
    def loaded(module):
        eager = [each.name for each in graph.get(module, ()) if each == Import(each.name)]
        return {module}.union(*map(loaded, eager))

    needless = []
    for module, imports in graph.items():
        for function in {each.function for each in imports if each.function and each.name in graph}:
            deferred = [loaded(each.name) for each in imports if each.function == function]
            if not (set().union(*deferred) - loaded(module)) & (SLOW | OPTIONAL):
                needless.append((module, function))
    return needless


@pytest.fixture(scope="module")
def graph(root):
    paths = [path for package in PACKAGES for path in (root / package).rglob("*.py")]
    names = [".".join(path.relative_to(root).with_suffix("").parts) for path in paths]
    return import_graph(
        {
            name.removesuffix(".__init__"): path.read_text("utf-8")
            for name, path in zip(names, paths, strict=True)
        }
    )


def test_a_folder_imports_only_from_those_above_it(graph):
    wrong = []
    for module, imports in graph.items():
        package, folder, *_ = [*module.removesuffix(".__main__").split("."), LAYERS[-1]]
        allowed = LAYERS[: LAYERS.index(folder) + 1] if folder in LAYERS else []
        for name, *_ in imports if package == "popbias_gym" else ():
            target, inner, *_ = [*name.split("."), ""]
            upward = target == "popbias_gym" and inner not in allowed and inner[:1] != "_"
            if upward or target == "agents":
                wrong.append((module, name))
    assert wrong == []


def test_no_two_classes_share_a_name(root):
    texts = (path.read_text("utf-8") for name in PACKAGES for path in (root / name).rglob("*.py"))
    names = Counter(re.findall(r"^class (\w+)", "\n".join(texts), re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_files_import_each_other(graph):
    assert circle(graph) == []


def test_a_function_imports_only_what_is_slow_or_optional(graph):
    assert needless_deferrals(graph) == []


@pytest.mark.parametrize(
    "back",
    [
        "import p.a",
        "from p import a",
        "def f():\n from p.a import x",
        "if TYPE_CHECKING:\n import p.a",
    ],
)
def test_every_kind_of_circle_is_found(back):
    sources = {"p": "", "p.a": "from p.b import y", "p.b": "import p.c", "p.c": ""}
    assert circle(import_graph(sources)) == []
    assert set(circle(import_graph({**sources, "p.c": back}))) == {"p.a", "p.b", "p.c"}


@pytest.mark.parametrize(
    ("source", "needless"), [("import pandas", []), ("import numpy", [("a", "f")])]
)
def test_a_deferral_must_put_off_a_slow_library(source, needless):
    assert needless_deferrals(import_graph({"a": "def f():\n import b", "b": source})) == needless


def test_only_agents_sb3_imports_torch(graph):
    heavy = {"torch", "stable_baselines3", "sb3_contrib"}
    users = [module for module, imports in graph.items() if heavy & {i.name for i in imports}]
    assert {tuple(module.split(".")[:2]) for module in users} == {("agents", "sb3")}


def test_importing_and_stepping_load_no_heavy_library():
    script = (
        "import sys, gymnasium, agents\n"
        "env = gymnasium.make('popbias_gym:PopularityBias-v0')\n"
        "env.step(agents.QPRanker(env).predict(env.reset()[0])[0])\n"
        "print(sorted({'torch', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[]"


def test_every_public_name_resolves():
    assert [name for name in popbias_gym.__all__ if not hasattr(popbias_gym, name)] == []
