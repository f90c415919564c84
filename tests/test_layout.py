"""Rules of the source tree that import-linter cannot state. See docs/how-it-works/architecture.md."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("agent", "drivers", "plants")
MODULES = {
    path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8"))
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


def definitions(tree):
    return {
        node.name: node for node in tree.body if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef)
    }


def used_from_other_folders():
    for user, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                source = Path(*node.module.split(".")).with_suffix(".py")
                if source in MODULES and source.parent != user.parent:
                    yield from ((source, alias.name) for alias in node.names)


def test_every_module_says_what_it_is_for():
    assert [str(path) for path, tree in MODULES.items() if not ast.get_docstring(tree)] == []


def test_what_another_folder_uses_says_what_it_is_for():
    used = {f"{path}:{name}": definitions(MODULES[path]).get(name) for path, name in used_from_other_folders()}
    assert sorted(name for name, node in used.items() if node and not ast.get_docstring(node)) == []


def test_a_class_name_has_one_meaning():
    names = Counter(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_tests_mirror_the_source():
    folders = {
        path.parent.relative_to(ROOT / "tests")
        for each in PACKAGES
        for path in (ROOT / "tests" / each).rglob("test_*.py")
    }
    assert [str(folder) for folder in folders if not (ROOT / folder).is_dir()] == []
