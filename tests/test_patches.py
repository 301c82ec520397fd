"""The list of patches is true: of the guest's code, of what a worker has changed, and of the manual."""

import ast
import re
import runpy

import pytest
from test_backends import configure

from support import ROOT, WHEELS, posix_only

GUEST = ROOT / "src/sandbox/guest"
PATCHES = runpy.run_path(GUEST / "patches.py")["PATCHES"]
BACKENDS = ["pyodide", "bwrap", "docker", "remote", "local_unsafe"]
MAY_IMPORT = {
    "core": {"core"},
    "api": {"core", "api"},
    "native": {"core", "api", "native", "patches"},
    "pyodide": {"core", "api", "pyodide", "patches"},
    "compat": {"core", "api", "native", "compat"},
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    imported = set()
    for path in (GUEST / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                start = [*path.parents[node.level - 1].relative_to(GUEST).parts, *(node.module or "").split(".")]
                imported |= {start[0] or alias.name for alias in node.names}
    assert imported == MAY_IMPORT[folder]


def test_the_manual_has_a_row_for_each_patch():
    table = (ROOT / "docs/differences.md").read_text().split("\n## What is patched\n")[1].split("\n## ")[0]
    rows = [line.split("|")[1:3] for line in table.splitlines() if line.startswith("| `")]
    listed = [(re.findall("`(.+?)`", names), re.findall("`(.+?)`", backends) or BACKENDS) for names, backends in rows]
    assert sorted(listed) == sorted((patch.names.split(), patch.backends.split()) for patch in PATCHES)


def test_each_patch_was_checked_with_the_versions_that_ship(project):
    shipped = dict(path.name.split("-")[:2] for path in WHEELS.glob("*.whl"))
    shipped["pyodide"] = project.json("run", "-e", "import pyodide\npyodide.__version__")["value"]
    for patch in PATCHES:
        checked = patch.checked_with.split()
        names = {version.split("==")[0] for version in checked} - {"python"}
        assert checked and all(f"{name}=={shipped[name]}" in checked for name in names), patch


#: For each function or class of ours that a module of the standard library has, all the names that it has there.
OURS_IN_THE_STDLIB = """
import sqlite3, secrets, multiprocessing.pool, types
def is_ours(value):
    value = getattr(value, "__func__", value) if isinstance(value, staticmethod | types.MethodType) else value
    if isinstance(value, types.FunctionType):
        return value.__code__.co_filename.startswith("<toolplane>")
    return isinstance(value, type) and str(value.__module__).startswith("_toolplane")
found = {}
def look(prefix, owner):
    for name, value in list(vars(owner).items()):
        if name.startswith("__"):
            continue
        if is_ours(value):
            found.setdefault(id(value), []).append(f"{prefix}.{name}".removeprefix("builtins."))
        elif isinstance(value, type) and isinstance(owner, types.ModuleType):
            look(f"{prefix}.{name}", value)
for name, module in list(sys.modules.items()):
    if name.partition(".")[0] in sys.stdlib_module_names and isinstance(module, types.ModuleType):
        look(name, module)
list(found.values())
"""


@posix_only
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_worker_has_changed_nothing_that_is_not_listed(project, backend):
    configure(project, backend)
    found = project.wire("--unsafe").value(OURS_IN_THE_STDLIB)
    listed = tuple(f"{name}." for patch in PATCHES if backend in patch.backends for name in patch.names.split())
    assert ["input"] in found
    assert [names for names in found if not any(f"{name}.".startswith(listed) for name in names)] == []
