"""What ``lint-imports`` cannot say of the package's layout."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torch_drghmc"
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def nodes(path, *kinds):
    return [node for node in ast.walk(TREES[path]) if isinstance(node, kinds)]


def imported(path):
    """The files, and the names taken from each."""
    for node in nodes(path, ast.ImportFrom):
        base = node.level and path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
        for alias in node.names if base else ():
            options = (
                (base / alias.name).with_suffix(".py"),
                base.with_suffix(".py"),
                base / "__init__.py",
            )
            yield next(option for option in options if option in TREES), alias.name


def test_no_files_import_each_other_in_a_circle():
    graph = {path: {file for file, _ in imported(path)} for path in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_module_uses_anothers_private_names():
    def defined(path):
        names = {node.name for node in nodes(path, ast.FunctionDef, ast.ClassDef)}
        names |= {node.id for node in nodes(path, ast.Name) if isinstance(node.ctx, ast.Store)}
        own = (
            node for node in nodes(path, ast.Attribute) if getattr(node.value, "id", "") == "self"
        )
        return {n for n in names | {node.attr for node in own} if n[0] == "_" and n[-1] != "_"}

    private = {path: defined(path) for path in TREES}
    everyones = set().union(*private.values())
    for path in TREES:
        used = {node.attr for node in nodes(path, ast.Attribute)} | {n for _, n in imported(path)}
        foreign = used & (everyones - private[path] - {"_make", "_replace", "_fields"})
        assert not foreign, path.name


def test_the_tests_have_the_packages_folders():
    rooms = {path.name.lstrip("_") for path in PACKAGE.glob("_[a-z]*") if path.is_dir()}
    assert rooms <= {path.name for path in Path(__file__).parent.iterdir()}
