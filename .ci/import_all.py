"""Imports every installed module of ours, and the libraries that they import only when a function needs them."""

import ast
import importlib
import inspect
import pkgutil
import sys


def libraries_of(module):
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


for package in ("agent", "drivers", "plants"):
    for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        for name in libraries_of(importlib.import_module(found.name)):
            if name.partition(".")[0] not in {*sys.stdlib_module_names, "_typeshed"}:
                importlib.import_module(name)
