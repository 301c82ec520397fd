"""Python files whose functions are capabilities, and run in the caller's sandbox."""

import pytest
from test_http import TOKENS, connect

from support import faulty, lines, need

TEAM = '''"""What the team asks for."""
from dataclasses import dataclass
from tools.s import read
open("/tmp/loaded", "a").write("x")

@dataclass
class Row:
    n: int

async def weekly(days: int = 7, *, shout: bool = False) -> list[int]:
    """Sends the weekly digest.

    days: How far back.
    """
    return [(await s.act(n=n))["arguments"]["n"] for n in range(days)]

def plain(value):
    return Row(read(n=1)["arguments"]["n"]), value, math.floor(1.5)

async def broken():
    await s.act(n=99)
    return {}["missing"]

def _private(): ...
'''


@pytest.fixture
def configured(project):
    project.calls, project.scripts = project.root / "calls", project.folder / "scripts"
    project.scripts.mkdir()
    (project.scripts / "team.py").write_text(TEAM)

    def configure(writable=False, **tables):
        return project.configure(
            {"s": faulty(f"log={project.calls}")}, scripts={"path": "scripts", "writable": writable}, **tables
        )

    return configure


def acts(project):
    return [
        entry["arguments"]["n"] for entry in lines(project.calls) if isinstance(entry, dict) and entry["call"] == "act"
    ]


def test_functions_are_found_and_described_without_being_run(project, configured):
    (project.scripts / "bad.py").write_text("def f(:\n")
    wire = configured().wire()
    hit = "await team.weekly(days: int = 7, *, shout: bool = False) -> list[int]  # Sends the weekly digest. [script:team/weekly]"
    assert wire.search("weekly digest").splitlines()[0] == hit
    assert "# How far back." in wire.schemas("team") and "_private" not in wire.schemas("team")
    assert "team.weekly(days=7, *, shout=False)" in wire.request("tools/list")["result"]["tools"][2]["description"]
    assert "bad.py has a syntax error near line 1" in wire.search()
    assert wire.value("os.path.exists('/tmp/loaded')") is False and acts(project) == []


@pytest.mark.parametrize("backend", ["pyodide", "bwrap"])
def test_every_spelling_runs_it_in_the_sandbox_with_real_objects(configured, backend):
    need("bwrap")
    wire = configured(toolplane={"default_backend": backend}).wire()
    code = """
from tools.team import weekly
s = "a variable of the snippet's"
token = object()
row, same, floor = await team.plain(token)
[row.n, same is token, floor, weekly(1), await team_weekly(1), await script.team.weekly(days=1),
 await call_tool("script:team/weekly", {"days": 1}), await call_many(team.weekly, [1, 2]), open("/tmp/loaded").read()]
"""
    assert wire.value(code) == [1, True, 1, [0], [0], [0], [0], [[0], [0, 1]], "x"]
    assert "await team.weekly(days: int = 7" in wire.error("await team.weekly(weeks=1)")["message"]
    assert wire.error("await team._private()")["type"] == "LookupError"


def test_its_calls_pass_policy_and_history_one_by_one(project, configured):
    wire = configured().wire()
    failed = wire.execute("await team.weekly(2)\nawait team.broken()")
    assert 'team.py>", line 22, in broken' in failed["error"]["traceback"] and failed["calls"] == {"mcp:s/act": 3}
    (project.scripts / "team.py").write_text(TEAM.replace('{}["missing"]', '"mended"'))
    assert wire.value("await team.weekly(2)\nawait team.broken()", resume=failed["run"]) == "mended"
    assert "`await` is missing" in wire.execute("team.weekly(1)\nNone")["notes"][0]
    assert acts(project) == [0, 1, 99, 0]

    denied = configured(policy={"deny": ["mcp:s/act", "script:team/plain"]}).wire()
    for code, rule in [("team.weekly()", "mcp:s/act"), ("team.plain(1)", "script:team/plain")]:
        assert f'policy.deny has "{rule}"' in denied.error(f"await {code}")["message"]


def test_a_saved_script_works_at_once_and_for_good_and_overwrites_nothing(project, configured):
    wire = configured(writable=True).wire()
    save = "await save_script('sums', f'def add(a, b): return a + b + {}', replace={})"
    code = f"[{save.format(0, False)}, await sums.add(1, 2), {save.format(9, True)}, await sums.add(1, 2)]"
    assert wire.value(code) == [["script:sums/add"], 3, ["script:sums/add"], 12]
    assert project.wire().value("await sums.add(1, 1)") == 11
    for name, text, why in [
        ("team", "def f(): ...", "already a script"),
        ("TEAM", "def f(): ...", "another case"),
        ("../out", "def f(): ...", "no name for a script"),
        ("s", "def f(): ...", "names a source"),
        ("json", "def f(): ...", "standard module"),
        ("new", "def f(:", "line 1"),
        ("new", "print(1)", "no public function"),
    ]:
        assert why in wire.error(f"await save_script({name!r}, {text!r})")["message"], name
    assert sorted(path.name for path in project.scripts.iterdir()) == ["sums.py", "team.py"]
    assert (project.scripts / "team.py").read_text() == TEAM


def test_only_a_config_that_says_so_lets_a_snippet_write_scripts(project, configured):
    save = "await save_script('new', 'def f(): ...')"
    wire = configured(workspace={"path": ".", "access": "write"}).wire()
    assert "writable = true" in wire.error(save)["hint"]
    assert wire.error("open('scripts/new.py', 'w')")["type"] == "PermissionError"
    assert configured(writable=True, policy={"read_only": True}).wire().error(save)["type"] == "PermissionError"
    server = configured(writable=True, http={"tokens": TOKENS}).http()
    assert "several callers" in connect(project, server, next(iter(TOKENS))).error(save)["message"]


def test_a_function_is_shown_as_python_binds_it_and_a_constant_is_no_value(project, configured):
    (project.scripts / "odd.py").write_text("""import functools
__all__ = ["price", "query", "cached"]
DEBUG = False
def price(a, /, off=DEBUG, *rest, tax, **more): return tax
def connected(f): return functools.wraps(f)(lambda *args: f("connection", *args))
@connected
def query(connection, text): return [connection, text]
@functools.cache
def cached(n): return n
""")
    (project.scripts / "bad.py").write_text("def f(:\n")
    wire = configured().wire()
    listed = wire.request("tools/list")["result"]["tools"][2]["description"]
    assert "odd.price(a, /, off=..., *rest, tax, **more)" in listed
    assert "odd.connected" not in listed and "bad.f" not in listed
    assert "price(a: Any, /, off: Any = ..., *rest, tax: Any, **more)" in wire.schemas("odd.price")
    assert wire.value("[await odd.query('q'), await odd.cached(1)]") == [["connection", "q"], 1]
    for code in ("1 if odd.DEBUG else 0", "odd.DEBUG == False", "f'{odd.DEBUG}'"):
        assert "shares only its functions" in wire.error(code)["message"]
