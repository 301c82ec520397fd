"""The Python that agents write, statement by statement."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import faulty, lab, lines

ISSUES = [{"id": 0, "title": "bug open"}, {"id": 1, "title": "bug open"}]
ODD_TOOLS = [
    {"name": "query-docs", "inputSchema": {"properties": {"page": {}, "topic": {}}, "required": ["topic"]}},
    {"name": "import", "inputSchema": {"properties": {"from": {}, "resource-group": {}}}},
    {"name": "a-b", "inputSchema": {}},
    {"name": "a.b", "inputSchema": {}},
    {"name": "2fa", "inputSchema": {}},
    {"name": "查询", "inputSchema": {}},
]


@pytest.fixture(scope="module")
def connected(shared):
    (shared.root / "odd.json").write_text(json.dumps(ODD_TOOLS))
    odd = faulty(f"tools={shared.root / 'odd.json'}")
    servers = {
        "lab": lab(env={"LAB_LOG": shared.root / "log"}),
        "my-api": odd,
        "git": faulty(),
        "time": faulty(),
        "list": faulty(),
    }
    return shared.configure(
        servers, cli={"mode": "allowlist", "allow": ["git"]}, limits={"max_tool_calls": 200}
    ).agent()


@pytest.fixture
def agent(connected):
    connected.value("await reset_session()")
    return connected


RUNS = [
    # Names
    ("await lab.list_issues(query='bug')", ISSUES),
    ("await lab_list_issues(query='bug')", ISSUES),
    ("await mcp.lab.list_issues(query='bug')", ISSUES),
    ("await call_tool('mcp:lab/list_issues', {'query': 'bug'})", ISSUES),
    ("await call_tool('lab_list_issues', {'query': 'bug'})", ISSUES),
    (
        "[(await f('a'))['name'] for f in (lab.get_user, lab.getUser, lab.getuser, lab_get_user, lab_getUser)]",
        ["a"] * 5,
    ),
    ("(await my_api.query_docs('OAuth', 2))['arguments']", {"topic": "OAuth", "page": 2}),
    (
        "await my_api.import_(from_=1, resource_group=2)",
        {"tool": "import", "arguments": {"from": 1, "resource-group": 2}},
    ),
    (
        "[(await call)['tool'] for call in (my_api.tool_2fa(), my_api.查询(), call_tool('mcp:my-api/a.b'))]",
        ["2fa", "查询", "a.b"],
    ),
    ("(await mcp.git.echo())['tool'], (await cli.git.version().text())[:11]", ["echo", "git version"]),
    ("(await time.echo())['tool']", "echo"),
    ("import time\ntime.time() > 0", True),
    (
        "start = time.monotonic()\ntime.sleep(0.05)\ntime.monotonic() > start, (await time.echo())['tool']",
        [True, "echo"],
    ),
    ("list('ab'), (await mcp.list.echo())['tool']", [["a", "b"], "echo"]),
    ("from tools.lab import echo\nprint(echo(value=1))\nawait echo(value=2)", 2),
    ("import tools.lab\ndef plain(): return tools.lab.get_user('a')['name']\nplain()", "a"),
    (
        "from tools import call_tool, save_result, load_result\nload_result(save_result(call_tool('lab_echo', {'value': 3})))",
        3,
    ),
    # Values in
    ("await lab.texts(['{\"a\": 1}'])", {"a": 1}),
    ("await lab.texts([' [1, 2]'])", [1, 2]),
    ("await lab.texts(['42']), await lab.texts(['{oops'])", ["42", "{oops"]),
    ("await lab.texts(['{\"a\": 1}', '[2]'])", [{"a": 1}, [2]]),
    ("await lab.texts([])", None),
    ("image = await lab.picture()\nimage.mime_type, image.data[-2:].hex()", ["image/png", "00ff"]),
    ("(await call_tool('lab_texts', {'parts': ['[1]']}, raw=True))['content']", [{"type": "text", "text": "[1]"}]),
    ("await lab.echo([2**64 - 1, -2**63, 2**53 + 1])", [2**64 - 1, -(2**63), 2**53 + 1]),
    ("list(await lab.echo({'z': 1, 'a': 2, '1': 3}))", ["z", "a", "1"]),
    ("json.loads(await lab.texts(['[1]']))", [1]),
    # Values out
    (
        "{3, 1}, (1, 2), datetime.date(2026, 1, 2), datetime.datetime(2026, 1, 2, 3)",
        [[1, 3], [1, 2], "2026-01-02", "2026-01-02T03:00:00"],
    ),
    (
        "decimal.Decimal('1.5'), b'abc', b'\\xff', float('nan'), {1: 'a', (2, 3): 'b', None: 'c'}",
        [1.5, "abc", "/w==", None, {"1": "a", "[2, 3]": "b", "null": "c"}],
    ),
    ("@dataclasses.dataclass\nclass Point:\n    x: int\nPoint(1), range(2), (n for n in [5])", [{"x": 1}, [0, 1], [5]]),
    # Errors by builtin type
    ("try:\n    await lab.nothing()\nexcept LookupError:\n    return 'caught'", "caught"),
    (
        "try:\n    await lab.fail('boom')\nexcept ToolError as e:\n    return e.capability, 'boom' in e.detail",
        ["mcp:lab/fail", True],
    ),
    # Calls start when they are made
    ("await asyncio.gather(*(lab.meet(5) for _ in range(5)))", [5] * 5),
    ("calls = [lab.meet(5) for _ in range(5)]\n[await call for call in calls]", [5] * 5),
    (
        "async with asyncio.TaskGroup() as group:\n    tasks = [group.create_task(lab.echo(n)) for n in range(2)]\n[t.result() for t in tasks]",
        [0, 1],
    ),
    ("async def main():\n    return await lab.echo(7)\nasyncio.run(main())", 7),
    ("await asyncio.wait_for(lab.echo(1), 30), [await c for c in asyncio.as_completed([lab.echo(2)])]", [1, [2]]),
    ("done, _ = await asyncio.wait([asyncio.create_task(lab.echo(1))])\ndone.pop().result()", 1),
    ("try:\n    await asyncio.wait_for(lab.wait(100), 0.1)\nexcept TimeoutError:\n    return 'gave up'", "gave up"),
    ("await asyncio.to_thread(len, 'abc')", 3),
    # As in a file
    ("text = '''a\n  b\nc'''\nreturn text", "a\n  b\nc"),
    ("n = 0\ndef bump():\n    global n\n    n += 1\nbump()\nif n: return n", 1),
    ("from math import *\nif True: return floor(pi)", 3),
    ("class A:\n    k = 2\n    def f(self): return self.k\npickle.loads(pickle.dumps(A())).f()", 2),
    ("x: int = 1\nfor n in range(9):\n    try:\n        if n == 3: return [x + n for _ in 'a']\n    except: pass", [4]),
    ("```python\nx = 2\nx * 2\n```", 4),
    ("    x = '''a\n    b'''\n    return x", "a\n    b"),
    ("if __name__ == '__main__':\n    x = 'main'\nx", "main"),
    ("datetime.datetime(2026, 7, 1, tzinfo=zoneinfo.ZoneInfo('Europe/Paris')).utcoffset().seconds", 7200),
    (
        "sqlite3.connect(':memory:').execute('select 1 + 1').fetchone(), hashlib.sha256(b'').hexdigest()[:4]",
        [[2], "e3b0"],
    ),
    (
        "db = sqlite3.connect('wal.db')\ndb.executescript('pragma locking_mode=exclusive; pragma journal_mode=wal; create table t(a)')\ndb.execute('pragma journal_mode').fetchone()",
        ["wal"],
    ),
    ("", None),
    (
        "Counter('aab')['a'], datetime.now().year > 2000, datetime(2026, 1, 2), datetime.date(2026, 1, 3)",
        [2, True, "2026-01-02T00:00:00", "2026-01-03"],
    ),
    (
        "for name in 'ab':\n    open(f'mod_{name}.py', 'w').write('X = 1')\n    __import__(f'mod_{name}')\nsys.modules['mod_b'].X",
        1,
    ),
    # Built in
    (
        "(await call_tool('lab.get_user', name='a'))['name'], await call_tool(name='lab.echo', params={'value': 1})",
        ["a", 1],
    ),
    ("'lab.list_issues(' in await search_capabilities('issues')", True),
]


@pytest.mark.parametrize(("code", "expected"), RUNS)
def test_it_runs_as_written(agent, code, expected):
    assert agent.value(code) == expected


FAILURES = [
    ("await lab.list_isues(query='x')", "LookupError", "Did you mean lab.list_issues?"),
    ("await lab_list_isues(query='x')", "LookupError", "Did you mean lab.list_issues?"),
    ("await list_issues(query='x')", "LookupError", "Did you mean lab.list_issues"),
    ("await lba.list_issues(query='x')", "NameError", "lab"),
    ("await git.echo()", "LookupError", "write mcp.git or cli.git"),
    ("await my_api.a_b()", "LookupError", "mcp:my-api/a-b"),
    ("await lab.list_issues()", "TypeError", "lab.list_issues(query: str, limit: int = 50"),
    ("await lab.list_issues('x', limit='many')", "TypeError", '"many" is not of type "integer"'),
    ("await lab.list_issues('x', state='shut')", "TypeError", "is not one of"),
    ("await lab.fail('boom')", "ToolError", "boom"),
    ("user = await lab.get_user('a')\nuser['email']", "KeyError", "Its keys are: 'name', 'admin'."),
    ("(await lab.get_user('a'))['email']", "KeyError", "Its keys are: 'name', 'admin'."),
    (
        "issues = await lab.list_issues('a')\n[issue['name'] for issue in issues]",
        "KeyError",
        "Its keys are: 'id', 'title'.",
    ),
    ("(await lab.get_user('a')).name", "AttributeError", "write `['name']`"),
    ("lab.get_user('a')['name']", "TypeError", "An `await` is missing"),
    ("json.loads(await lab.get_user('a'))['k']", "KeyError", "Its keys are: 'name', 'admin'."),
    ("json.dumps(lab.get_user('a'))", "TypeError", "An `await` is missing"),
    ("sum(await lab.echo(n) for n in [1])", "TypeError", "Use a list"),
    ("from lab import get_user", "ModuleNotFoundError", "tools.lab"),
    ("await cli.git('log --oneline')", "PermissionError", '*["log","--oneline"]'),
    ("import requests", "ModuleNotFoundError", "through a capability"),
    ("requests.get('https://example.com')", "NameError", "through a capability"),
    ("subprocess.run(['ls'])", "PermissionError", "toolplane cli allow ls"),
    ("subprocess.run('git status', shell=True)", "OSError", "subprocess.run(['git', 'status']"),
    ("os.system('git log | head')", "OSError", "Call an allowed binary"),
    ("await asyncio.create_subprocess_shell('git log > x')", "OSError", "no shell"),
    ("subprocess.run([sys.executable, '-m', 'pip', 'install', 'six'])", "OSError", "no pip here"),
    ("subprocess.run(['git', 'log'], env={'GIT_DIR': 'x'})", "PermissionError", "`env` under [cli]"),
    ("Path(__file__).parent", "NameError", "Path.cwd()"),
    ("concurrent.futures.ProcessPoolExecutor().submit(abs, 1)", "NotImplementedError", "ThreadPoolExecutor"),
    ("import multiprocessing\nmultiprocessing.Pool(2)", "ModuleNotFoundError", "ThreadPoolExecutor"),
    ("len(range(10**10))", "OverflowError", "32-bit"),
    ("input('name?')", "EOFError", "`inputs`"),
    ("await mcp__lab__echo(1)", "NameError", "`mcp.lab.echo`"),
    ("await gh.pr.list()", "NameError", "toolplane cli allow gh"),
    ("from toolplane import call_tool", "ModuleNotFoundError", "need no import"),
    ("!pip install six", "SyntaxError", "no pip here"),
    ("const x = 1", "SyntaxError", "JavaScript"),
    ("x = true", "NameError", "Python spells it `True`"),
    ("await load_result('res_nothing')", "ValueError", "unknown or has expired"),
    ("await cli('ls')()", "PermissionError", "toolplane cli allow ls"),
    ("for n in range(201): await time.echo()", "PermissionError", "limits.max_tool_calls"),
    ("a = []\na.append(a)\na", "ValueError", "contains itself"),
]


@pytest.mark.parametrize(("code", "kind", "advice"), FAILURES)
def test_each_error_carries_its_next_step(agent, code, kind, advice):
    error = agent.error(code)
    assert error["type"] == kind and advice in f"{error['message']} {error.get('hint')}", error


def test_a_failure_shows_the_snippets_own_lines_and_what_had_happened(agent):
    outcome = agent.execute(
        "await lab.echo(1)\nawait lab.echo(2)\nprint('so far')\nasync def f():\n    await lab.fail('no')\nawait f()"
    )
    frames = [line.strip().split(", ", 1)[-1] for line in outcome["error"]["traceback"].splitlines()[1:-1]]
    assert frames == ["line 6, in <module>", "await f()", "line 5, in f", "await lab.fail('no')"]
    assert (outcome["calls"], outcome["stdout"]) == ({"mcp:lab/echo": 2}, "so far\n")


def test_a_call_that_is_never_awaited_still_finishes(agent, shared):
    outcome = agent.execute("lab.write_note('forgotten')\n1")
    assert "`await` is missing" in outcome["notes"][0]
    assert "forgotten" in lines(shared.root / "log")


def test_an_await_without_a_call_is_noted(agent):
    assert agent.execute("await lab.echo")["notes"] == ["lab.echo was awaited but not called: add `()`."]


def test_a_masked_source_is_noted(agent):
    outcome = agent.execute("lab = 5\nawait mcp.lab.echo(lab)")
    assert (outcome["value"], outcome["notes"]) == (
        5,
        ["Your variable `lab` masks the source of that name; reach it as `mcp.lab`."],
    )


def test_help_prints_the_stub(agent):
    assert agent.execute("help(lab.list_issues)")["stdout"].strip() == agent.schemas("lab.list_issues")


def test_a_returned_image_is_an_mcp_image(agent):
    assert agent.execute("await lab.picture()")["images"] == [
        {"type": "image", "data": "iVBORw0KGgoA/w==", "mimeType": "image/png"}
    ]


def test_a_call_has_its_own_time_limit(project):
    agent = project.configure({"s": faulty()}, limits={"tool_timeout_seconds": 0.2}).agent()
    assert "limits.tool_timeout_seconds" in agent.value(
        "try:\n    await s.hang()\nexcept TimeoutError as error:\n    return error.hint"
    )


scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(-(10**40), 10**40)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text()
)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4), max_leaves=12
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(value=values)
def test_any_json_value_survives_the_round_trip(connected, value):
    returned = connected.value("(await mcp.git.echo(v=v))['arguments']['v']", inputs={"v": value})
    assert json.dumps(returned) == json.dumps(value)


def assert_arrives_as(connected, text, expected):
    """Within a result that is large enough for the embedded engine to parse."""
    code = "arrived = ascii((await lab.texts([text]))[0])\narrived == expected or arrived"
    assert connected.value(code, inputs={"text": f'[{text}, "{"x" * 9000}"]', "expected": expected}) is True


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(value=st.lists(values, max_size=5), escaped=st.booleans())
def test_a_large_result_is_what_python_would_parse(connected, value, escaped):
    assert_arrives_as(connected, json.dumps(value * 2, ensure_ascii=escaped), ascii(value * 2))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-0", "0"),
        ("-0.0", "-0.0"),
        (
            "[2147483647, 2147483648, -2147483649, 35184372088832]",
            "[2147483647, 2147483648, -2147483649, 35184372088832]",
        ),
        ("18446744073709551616", "18446744073709551616"),
        ("-9223372036854775809", "-9223372036854775809"),
        ("[1E2, 0.1, 5e-324, 2.2250738585072011e-308]", "[100.0, 0.1, 5e-324, 2.225073858507201e-308]"),
        ("1e400", "inf"),
        ('"\\ud83d"', "'\\ud83d'"),
        ('{"a": 1, "b": 2, "a": 3}', "{'a': 3, 'b': 2}"),
        ("[" * 200 + "]" * 200, "[" * 200 + "]" * 200),
        (json.dumps([str(n) for n in range(9000)] * 2), str([str(n) for n in range(9000)] * 2)),
    ],
    ids=lambda text: text[:20],
)
def test_a_large_result_is_exact_where_parsers_differ(connected, text, expected):
    assert_arrives_as(connected, text, expected)
