"""Planning: what is held back, what a stand-in can do, and where a plan ends. The tracker's log is the judge."""

import json
import sqlite3
import zlib

import pytest
import test_backends
from planning import WRITABLE, apply, configure, contents, in_stages, plan, refusal, sent, titles

from support import WHEELS, Project, lines, need, posix_only

A = zlib.crc32(b"a")


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("plans")) as project:
        project.agent_ = configure(project).wire()
        yield project


@pytest.fixture
def fresh(bench):
    (bench.root / "log").unlink(missing_ok=True)
    return bench


def test_a_plan_sends_reads_and_holds_changes_and_its_apply_sends_exactly_those(project):
    wire = configure(project, audit={"enabled": True, "path": "../audit", "arguments": True}).wire()
    code = """
issue = await t.create('a')
print('made', issue['number'], await t.titles())
await t.comment(issue['number'], f"See #{issue['number']} by {issue['user']['login']}")
open('done.txt', 'w').write('yes')
issue['user']
"""
    planned = plan(wire, code)
    assert sent(project) == [] and not (project.folder / "done.txt").exists()
    assert planned["changes"] == {"mcp:t/create": 1, "mcp:t/comment": 1} and planned["files"] == {"done.txt": "new"}
    assert planned["sample"][1]["arguments"] == {
        "number": "<number of call 1>",
        "title": "See #<number of call 1> by <user.login of call 1>",
    }
    assert (planned["stdout"], planned["value"]) == ("made <number of call 1> []\n", "<user of call 1>")
    assert "does not see them" in planned["notes"][0] and f'apply="{planned["run"]}"' in planned["next"]

    applied = apply(wire, planned)
    assert sent(project) == [["create", {"title": "a"}], ["comment", {"number": A, "title": f"See #{A} by o'ada"}]]
    assert applied["changes"] == planned["changes"] and applied["files_written"] == ["done.txt"]
    calls = wire.value(f"(await get_run({planned['run']!r}))['calls']")
    assert [call["state"] for call in calls] == ["done"] * 3 and calls[0]["result"]["number"] == A
    assert "applied already" in refusal(wire, planned) and len(sent(project)) == 2
    assert [line["outcome"] for line in lines(project.root / "audit")] == ["planned", "ok", "planned", "ok", "ok"]


@pytest.mark.parametrize(
    "expression",
    [
        "r",
        "[r['tags'][-1], {'n': r.get('number')}, r.get('none', 5), r['title'][0]]",
        'f\'{r} {r["tags"]!r} {r["user"]["login"]!r} {[r["title"]]}\'',
        "'#' + r['title'] + str(r['number']) + '.'",
        "'%s and {}'.format(r['number']) if False else '%s, %r' % (r['number'], r['title'])",
        "'{0[user][login]}'.format(r)",
        "', '.join(f'#{it[\"number\"]}' for it in [r, r])",
        "[it['number'] for it in [r] if not isinstance(it, Exception)]",
    ],
)
def test_a_stand_in_becomes_what_a_plain_run_sends(fresh, expression):
    code = f"r = await t.create('a')\nawait t.create('b', more={expression})"
    fresh.agent_.value(code)
    assert len(in_stages(fresh.agent_, code)) == 1
    assert sent(fresh)[2:] == sent(fresh)[:2]


NEEDS = [
    "1 if r['number'] else 2",
    "len(r['tags'])",
    "[tag for tag in r['tags']]",
    "r['number'] + 1",
    "r['tags'][1] is None",
    "isinstance(r, dict)",
    "type(r).__name__",
    "'number' in r",
    "{r['title']: 1}",
    "list(r.keys())",
    "r['title'].upper()",
    "f'{r[\"number\"]:,}'",
    "f'x {r[\"title\"]}'.upper()",
    "f'x {r[\"title\"]}'[:3]",
    "len(str(r['number']))",
    "('%s' % r['title']).replace('a', 'b')",
    "json.dumps(r)",
    "len(bytes(f'a{r[\"number\"]}', 'utf-8'))",
    "json.dumps([r['number']], default=str)",
    "re.sub('a', 'b', r['title'])",
    "urllib.parse.urlencode({'login': r['user']['login']})",
    "hashlib.md5(f'{r[\"number\"]}'.encode()).hexdigest()",
    "(await t.titles(title=r['title']))[-1]",
    "open('out.txt', 'w').write(f'{r[\"number\"]}')",
    "print(r['number'], file=open('out.txt', 'w'))",
    "await load_result(await save_result(r['number']))",
]


@pytest.mark.parametrize("expression", NEEDS)
def test_what_needs_the_real_value_ends_the_stage_whatever_the_code_catches(fresh, expression):
    code = f"""r = await t.create('a')
try:
    await t.create('b', more={expression})
except BaseException:
    await t.create('caught')
"""
    (fresh.folder / "out.txt").unlink(missing_ok=True)
    fresh.agent_.value(code)
    expected = sent(fresh), contents(fresh.folder)
    (fresh.folder / "out.txt").unlink(missing_ok=True)
    (fresh.root / "log").unlink()
    first, second = in_stages(fresh.agent_, code)
    assert (first["partial"], first["changes"], "files" in first) == (True, {"mcp:t/create": 1}, False)
    assert first["line"] == 3 and "partial" not in second
    assert (sent(fresh), contents(fresh.folder)) == expected


def test_code_that_swallows_the_end_of_its_plan_is_stopped(fresh):
    planned = plan(fresh.agent_, "r = await t.create('a')\nfor _ in range(10**9):\n    try: bool(r)\n    except: pass")
    assert planned["line"] == 3 and planned["changes"] == {"mcp:t/create": 1}


def test_a_loop_that_waits_for_its_own_change_goes_stage_by_stage(fresh):
    stages = in_stages(
        fresh.agent_, "await t.create('a')\nwhile 'a' not in await t.titles():\n    pass\nawait t.create('b')"
    )
    assert [stage.get("line") for stage in stages] == [2, None] and titles(fresh) == ["a", "b"]


def test_a_later_stage_works_from_the_reads_that_led_to_the_earlier_one(fresh):
    fresh.agent_.value("await call_many(t.create, 'a b c'.split())")
    code = """
old = await t.titles()
for title in old:
    r = await t.delete(title)
if r['number']:
    await t.create(f'deleted {len(old)}', more=[str(uuid.uuid4()), time.time()])
"""
    assert [stage["changes"] for stage in in_stages(fresh.agent_, code)] == [{"mcp:t/delete": 3}, {"mcp:t/create": 1}]
    assert titles(fresh)[3:] == ["a", "b", "c", "deleted 3"]


def test_a_stand_in_that_is_left_explains_itself_and_goes_nowhere(fresh):
    wire = fresh.agent_
    run = plan(wire, "r = await t.create('a')\ntext = f'see {r}'\nplain = [*map(str, [r])][0]")["run"]
    assert f'get_run("{run}")' in wire.value("r") == wire.value("repr(text)")
    for code in ["await t.create(text)", "await t.create(plain)", "r['number']", "open('x', 'w').write(plain * 9999)"]:
        assert "stand-in" in json.dumps(wire.error(code))
        assert "stand-in" in json.dumps(wire.execute(code, plan=True)) or "open" in code
    assert sent(fresh) == [] and (fresh.folder / "x").read_text() == ""
    (fresh.folder / "x").unlink()


def test_a_plan_is_checked_as_a_call_is_and_one_that_raised_cannot_be_applied(project):
    wire = configure(project, policy={"deny": ["effect:destroy"]}).wire()
    for call, kind in [("t.comment('one', 'x')", "TypeError"), ("t.delete('a')", "PermissionError")]:
        outcome = wire.execute(f"await t.create('a')\nawait {call}", plan=True)
        assert outcome["error"]["type"] == kind and "no plan" in refusal(wire, outcome)
    assert sent(project) == []


def test_a_plan_lists_what_it_sent_on_a_guess(project):
    planned = plan(configure(project, effects={"guess": True}).wire(), "await t.get_count()\nawait t.create('a')")
    assert (planned["guessed_reads"], planned["changes"]) == ({"mcp:t/get_count": 1}, {"mcp:t/create": 1})


def test_programs_see_the_files_as_they_are_at_their_place_in_the_plan(project):
    project.git(project.folder, "init")
    env = {f"GIT_{who}_{what}": "a@example.com" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}
    wire = configure(project, cli={"mode": "allowlist", "allow": [need("git"), "git"], "env": env}).wire()
    code = """
for text in ['one', 'two']:
    Path('a.txt').write_text(text)
    blob = await git('hash-object', '-w', 'a.txt').text()
    await git.add('a.txt')
    await git.commit(message=f'{text} {blob}')
subprocess.run(['git', 'tag', 'v1'], check=True)
await git.tag('v1')
await t.create('never')
"""
    first = plan(wire, code)
    assert first["changes"] == {"cli:git": 7} and first["line"] == 7
    apply(wire, first)
    assert wire.value("[await git.show(f'HEAD~{n}:a.txt').text() for n in (0, 1)]") == ["two", "one"]
    assert wire.value("await git.log(format='%s', n=1).text() == 'two ' + await git('rev-parse', 'HEAD:a.txt').text()")
    assert "exited with 128" in refusal(wire, plan(wire, code, resume=first["run"])) and sent(project) == []


FILES = """
import shutil
os.makedirs('new/deep')
shutil.copytree('old', 'new/deep/copy')
os.rename('old', 'moved')
Path('moved/b.txt').write_text('changed')
with open('log.txt', 'a') as log:
    log.write('more\\n')
shutil.rmtree('gone')
with tempfile.NamedTemporaryFile('w', dir='.', delete=False) as draft:
    draft.write('whole')
os.replace(draft.name, 'report.txt')
{str(path): path.read_text() for path in sorted(Path().rglob('*.txt'))}
"""


@posix_only
@pytest.mark.parametrize("backend", ["pyodide", "bwrap", "docker", "local_unsafe", "remote"])
def test_only_the_run_that_plans_sees_its_files(project, backend):
    for path in ["old/a.txt", "old/b.txt", "gone/in/c.txt", "log.txt", "report.txt"]:
        (project.folder / path).parent.mkdir(parents=True, exist_ok=True)
        (project.folder / path).write_text(path)
    before = contents(project.folder)
    wire = test_backends.configure(project, backend).wire("--unsafe")
    planned = plan(wire, FILES)
    assert contents(project.folder) == before and wire.value("sorted(os.listdir('old'))") == ["a.txt", "b.txt"]
    assert ("not in the plan" in str(planned.get("notes"))) == (backend in ("local_unsafe", "remote"))
    assert (planned["files"]["old"], planned["files"]["gone/in/c.txt"]) == ("moved to moved", "deleted")
    apply(wire, planned)
    after = {path: text.decode() for path, text in contents(project.folder).items() if text}
    assert after == planned["value"] and after["log.txt"] == "log.txtmore\n" and len(after) == 6
    outcome = plan(wire, "r = await s.act()\nopen('n.txt', 'w').write(r['tool'])")
    assert outcome["line"] == 2 and "files" not in outcome


def test_a_file_that_a_plan_leaves_open_is_never_written_by_a_later_run(project):
    (project.folder / "a.txt").write_text("kept")
    wire = configure(project).wire()
    plan(wire, "files = [open('a.txt', 'a')]\nfiles[0].write('planned')")
    assert "opened by a plan" in wire.error("files[0].flush()")["hint"]
    assert (project.folder / "a.txt").read_text() == "kept"


def test_a_plan_keeps_to_the_rules_for_files(project):
    (project.folder / ".env").write_text("A=1")
    wire = configure(project, workspace={**WRITABLE, "hide": [".env"], "writable": ["out/**"]}).wire()
    for code in ["open('.env').read()", "open('a.txt', 'w')", "os.mkdir('out/.git')", "open('out/../x', 'w')"]:
        assert "Error" in wire.execute(f"os.mkdir('out')\n{code}", plan=True)["error"]["type"]
    assert plan(wire, "os.mkdir('out')\nos.listdir()")["value"] == ["out", "toolplane.toml"]


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_a_database_is_changed_once_and_not_while_it_is_in_use(project, mode):
    def connect():
        return sqlite3.connect(project.folder / "a.db", isolation_level=None)

    database = connect()
    database.executescript(f"pragma journal_mode = {mode}; create table t (a); insert into t values (1)")
    database.close()
    before = contents(project.folder)
    wire = configure(project).wire()
    code = """
with contextlib.closing(sqlite3.connect('a.db')) as db:
    for n in (2, 3):
        db.execute('insert into t values (?)', [n])
        db.commit()
r = await t.create('a')
with contextlib.closing(sqlite3.connect('a.db')) as db:
    db.execute('insert into t values (?)', [r['number']])
    db.commit()
"""
    planned = plan(wire, code)
    assert planned["files"] == {"a.db": "changed"} and contents(project.folder) == before
    database = connect()
    database.executescript("begin; select * from t")
    assert "database in use" in refusal(wire, planned) and sent(project) == []
    database.close()
    apply(wire, planned)
    apply(wire, plan(wire, code, resume=planned["run"]))
    database = connect()
    assert database.execute("select * from t").fetchall() == [(1,), (2,), (3,), (A,)]
    assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
    database.close()


@pytest.mark.parametrize(
    "change",
    [
        "for row in rows: row['p'] *= 2",
        "rows = [{'p': rows[0]['p'] * 2}]",
        "for row in some: row['p'] *= 2",
        "double()",
        "box.rows[0]['p'] *= 2",
        "frame['p'] *= 2\nrows = same.to_dict('records')",
    ],
)
def test_each_stage_starts_from_the_same_variables_and_folder(project, change):
    wire = configure(project, packages={"find_links": [WHEELS], "offline": True}).wire()
    (project.folder / "in").mkdir()
    wire.value(
        "rows = [{'p': 10}]\nsome = rows[:]\ndef double(): rows[0]['p'] *= 2\nbox = types.SimpleNamespace(rows=rows)"
    )
    if "frame" in change:
        wire.value("import pandas\nframe = same = pandas.DataFrame(rows)", timeout_seconds=120)
    assert wire.execute(f"{change}\n1 / 0", plan=True)["status"] == "failure"
    in_stages(wire, f"os.chdir('in')\n{change}\nif await t.create('a'): await t.create('b', more=rows)")
    assert sent(project)[1][1]["more"] == [{"p": 20}]


def test_a_stage_that_ends_leaves_no_database_or_log_open(project):
    database = sqlite3.connect(project.folder / "a.db")
    database.executescript("pragma journal_mode = wal; create table t (a)")
    database.close()
    code = """import logging
logging.basicConfig(filename='run.log', format='%(message)s')
db = sqlite3.connect('a.db')
logging.warning('before')
r = await t.create('a')
db.execute('insert into t values (?)', [r['number']])
db.commit()
db.close()
logging.warning('after')"""
    in_stages(configure(project).wire(), code)
    database = sqlite3.connect(project.folder / "a.db")
    assert database.execute("select a from t").fetchall() == [(A,)]
    database.close()
    assert (project.folder / "run.log").read_text() == "before\nafter\n"


@pytest.mark.parametrize("mode", ["w", "a"])
def test_a_later_stage_does_not_write_over_an_edit(project, mode):
    wire = configure(project).wire()
    code = f"with open('a.md', '{mode}') as f: f.write('draft')\nif await t.create('a'): print('ok')"
    first = plan(wire, code)
    apply(wire, first)
    (project.folder / "a.md").write_text("draft, and mine")
    assert "has been edited since" in wire.error(code, plan=True, resume=first["run"])["message"]


def test_a_later_stage_does_not_save_another_token_than_was_sent(project):
    wire = configure(project).wire()
    code = "import secrets\nword = secrets.token_hex()\nr = await t.create('a', more=word)\nPath('a').write_text(f'{r} {word}')"
    first = plan(wire, code)
    apply(wire, first)
    assert "has sent another" in wire.error(code, plan=True, resume=first["run"])["message"]


def test_a_later_stage_does_not_replace_a_key_that_a_call_has_read(project):
    wire = configure(project).wire()
    code = "Path('key').write_text(os.urandom(8).hex())\nif await t.publish('key'): await t.create('b')"
    first = plan(wire, code)
    apply(wire, first)
    error = wire.error(code, plan=True, resume=first["run"])
    assert "other content" in error["message"] and "resume=" not in error["hint"]


def test_notes_say_what_a_plan_cannot_see(project):
    wire = configure(project).wire()
    (project.folder / "a").write_text("old")
    assert "Files were read after" in plan(wire, "await t.create('a')\nopen('a').read()")["notes"][0]
    assert "end the stage" in wire.error("await t.create('a')\nopen('b')", plan=True)["hint"]
    stages = in_stages(wire, "os.mkdir(f'd{time.time_ns()}')\nif await t.create('a'): await t.create('b')")
    assert "no longer makes" in " ".join(stages[1]["notes"])


def test_a_job_whose_last_stage_has_no_calls_is_finished(project):
    wire = configure(project, history={"refuse_repeats": True}).wire()
    code = "if await t.create('a'): print('ok')"
    in_stages(wire, code)
    project.run("run", "-e", code)
    wire.value(code)
    assert titles(project) == ["a"] * 3
