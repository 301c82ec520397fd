"""Applying a plan: one question, once, and only while the plan still holds. The tracker's log is the judge."""

import asyncio
import contextlib
import json
import sqlite3
import subprocess

import pytest
from planning import (
    CAREFUL,
    answering,
    apply,
    at_terminal,
    configure,
    contents,
    fail_at,
    make_older,
    plan,
    refusal,
    sent,
    titles,
    tracker,
)
from test_http import TOKENS, Stateless
from toolplane import Toolplane

from support import BINARY, ERAS, FIXTURES, eventually, posix_only

FIVE = "for title in 'abcde':\n    await t.create(title)"


@pytest.mark.parametrize("era", ERAS)
def test_a_plan_is_one_question_which_the_host_writes(project, era):
    agent = answering(configure(project, policy=CAREFUL), {}, mode=era)
    code = """
print('Only a harmless look')
async def one(n):
    issue = await t.create(f'issue {n}', more={'team': 'core'})
    await t.comment(issue['number'], 'Noted')
await call_many(one, range(40))
await t.delete('old')
Path('report.txt').write_text('done')
"""
    planned = plan(agent, code)
    assert agent.asked == []
    apply(agent, planned)
    [question] = agent.asked
    parts = ["1 × mcp:t/delete (destroy)", "40 × mcp:t/create", 'same in all: more.team = "core"', "title differs"]
    places = [question.index(part) for part in [*parts, "report.txt: new", f"toolplane approve {planned['run']}"]]
    assert places == sorted(places) and "harmless" not in question and len(sent(project)) == 81
    agent.value("await t.create('later')")
    assert len(agent.asked) == 2
    assert "plan=true" in agent.ask("list_tools")["tools"][2]["description"]


@posix_only
@pytest.mark.parametrize("answer", [None, "decline"])
def test_without_the_clients_yes_the_user_approves_at_a_terminal(project, answer):
    configure(project, policy=CAREFUL)
    (project.folder / "a.txt").write_text("same\nold\n")
    agent = answering(project, answer) if answer else project.agent()
    planned = plan(agent, f"{FIVE}\nPath('a.txt').write_text('same\\nnew\\n')")
    run = planned["run"]
    assert f"toolplane approve {run}" in apply(agent, planned, "failure")["error"]["hint"]
    assert "still waiting" in apply(agent, planned, "timeout", timeout_seconds=0.5)["notes"][0]
    assert run in project.run("approve").stdout and run in project.run("reject").stdout
    assert "needs a terminal" in project.run("approve", run, input="y\n", code=1).stderr
    assert at_terminal(project, "approve", run, typed="n\n").returncode == 1 and sent(project) == []

    waiting = project.wire()
    request = waiting.start(None, apply=run)
    shown = at_terminal(project, "approve", run, typed="y\n").stdout
    assert '5     write   mcp:t/create  title="e"' in shown and "    -old\n    +new\n" in shown
    assert waiting.outcome(request)["status"] == "success" and titles(project) == list("abcde")
    assert project.json("approve") == []


def test_a_rejected_plan_is_never_applied(project):
    wire = configure(project).wire()
    planned = plan(wire, FIVE)
    project.run("reject", planned["run"])
    assert "rejected" in refusal(wire, planned)
    assert "rejected" in project.run("apply", planned["run"], "--yes", code=1).stderr and sent(project) == []


@posix_only
def test_the_commands_plan_apply_and_approve(project):
    configure(project, policy=CAREFUL)
    (project.folder / "job.py").write_text(FIVE)
    shown = project.run("run", "--plan", "job.py")
    assert "5 × mcp:t/create (write)" in shown.stdout and "toolplane apply run_" in shown.stderr
    assert "--yes" in project.run("apply", "last", code=1).stderr
    assert at_terminal(project, "apply", "last", typed="n\n").returncode == 1 and sent(project) == []
    assert at_terminal(project, "apply", "last", typed="y\n").returncode == 0 and len(sent(project)) == 5
    project.run("apply", project.json("run", "--plan", "job.py")["run"], "--yes")
    project.run("run", "job.py", "--approve", "mcp:t/create")
    for glob in ("mcp:t/create", "effect:write"):
        assert "--plan" in project.run("run", "-e", "await t.delete('a')", "--approve", glob, code=1).stderr
    assert titles(project) == list("abcde") * 3


@pytest.mark.parametrize("how", ["error", "body"])
def test_it_stops_at_a_failure_and_goes_on_from_there_without_a_second_question(project, how):
    agent = answering(configure(project, {"max_concurrency": 1}, policy=CAREFUL), {})
    planned = plan(agent, "await call_many(t.create, list('abcde'))\nPath('end').touch()")
    fail_at(project, "c", how)
    assert "call 3" in refusal(agent, planned) and titles(project) == ["a", "b"]
    assert not (project.folder / "end").exists()
    (project.root / "fault").unlink()
    assert apply(agent, planned)["changes"] == {"mcp:t/create": 3}
    assert titles(project) == list("abcde") and len(agent.asked) == 1


@posix_only
@pytest.mark.parametrize("tool", ["comment", "label"])
def test_after_a_kill_only_an_idempotent_call_is_sent_again(project, tool):
    code = f"for title in 'abc':\n    with contextlib.suppress(ResumeError):\n        await t.{tool}(1, title)"
    planned = plan(configure(project).wire(), code)
    fail_at(project, "b", "kill")
    project.run("apply", planned["run"], "--yes", code=-9)
    wire = project.wire()
    if tool == "comment":
        assert apply(wire, planned, "failure")["error"]["type"] == "ResumeError" and titles(project) == ["a", "b"]
        first, planned = planned, plan(wire, code, resume=planned["run"])
        assert "takes its place" in refusal(wire, first)
    apply(wire, planned)
    assert titles(project) == list("abc" if tool == "comment" else "abbc")


def test_a_timeout_leaves_no_call_unknown(project):
    wire = configure(project, {"rate_limit": "2/s"}).wire()
    planned = plan(wire, "await call_many(t.create, list('abcdef'))")
    assert "goes on" in apply(wire, planned, "timeout", timeout_seconds=1)["error"]["hint"]
    apply(wire, planned, background=True)
    assert sorted(titles(project)) == list("abcdef")


def test_two_applies_at_once_send_nothing_twice(project):
    planned = plan(configure(project).wire(), "for n in range(200):\n    await t.create(str(n))")
    applies = [project.spawn(BINARY, "apply", planned["run"], "--yes") for _ in range(3)]
    assert sorted(map(subprocess.Popen.wait, applies)) == [0, 1, 1]
    assert titles(project) == [str(n) for n in range(200)]


def test_policy_is_judged_again_ahead_of_the_first_call_and_with_each_real_value(project):
    code = "r = await t.create('a')\nawait t.comment(1, r['user']['login'])\nawait t.delete('a')"
    rule = {"match": "mcp:t/comment", "when": "args.title != 'x'", "then": "deny"}
    planned = plan(configure(project, policy={"rules": [rule]}).wire(), code)
    assert "not allowed" in refusal(configure(project, policy={"deny": ["effect:destroy"]}).wire(), planned)
    assert sent(project) == []
    assert "call 2" in refusal(configure(project, policy={"rules": [rule]}).wire(), planned)
    agent = answering(configure(project, policy={**CAREFUL, "rules": [{**rule, "then": "ask"}]}), {}, "decline")
    assert "declined" in refusal(agent, planned) and titles(project) == ["a"]
    assert "Apply this plan" in agent.asked[0] and "o'ada" in agent.asked[1]


def test_a_result_that_lacks_what_the_plan_takes_stops_it(project):
    wire = configure(project).wire()
    planned = plan(wire, "r = await t.create('a')\nawait t.comment(r['id'], 'b')")
    assert "<id of call 1>, but there is no such part" in refusal(wire, planned)
    apply(wire, plan(wire, "r = await t.create('a')\nawait t.comment(r['number'], 'b')", resume=planned["run"]))
    assert titles(project) == ["a", "b"]


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda project: make_older(project, 25 * 60), "more than a day"),
        (lambda project: (project.folder / "a.txt").write_text("edit"), "`a.txt` has changed"),
        (lambda project: (project.folder / "new.txt").write_text("mine"), "`new.txt` has changed"),
        (lambda project: (project.folder / "empty/late").touch(), "`empty` has changed"),
        (lambda project: configure(project, {"env": {"DATABASE": "live"}}), "elsewhere"),
        (lambda project: configure(project, workspace={"path": "."}), "read-only"),
    ],
)
def test_a_stale_plan_is_refused_with_nothing_sent(project, spoil, said):
    (project.folder / "a.txt").write_text("mine")
    (project.folder / "empty").mkdir()
    code = f"{FIVE}\nPath('a.txt').write_text('b')\nPath('new.txt').touch()\nos.rmdir('empty')"
    planned = plan(configure(project).wire(), code)
    spoil(project)
    assert said in refusal(project.wire(), planned) and sent(project) == []


@posix_only
def test_an_old_read_is_made_again_and_its_change_needs_a_new_yes(project):
    agent = answering(configure(project), "decline")
    agent.value("await t.create('a')")
    code = "for title in await t.titles():\n    await t.delete(title)"
    planned = plan(agent, code)
    at_terminal(project, "approve", planned["run"], typed="y\n")
    with (project.root / "log").open("a") as log:
        print(json.dumps(["create", {"title": "late"}]), file=log)
    make_older(project, 6)
    assert '"late" is new' in project.run("apply", planned["run"], "--yes", code=1).stderr
    assert "said no" in refusal(agent, planned) and '"late" is new' in agent.asked[0]
    assert '"late" is new' in at_terminal(project, "approve", planned["run"], typed="y\n").stdout
    apply(agent, planned)

    unchanged = plan(agent, code)
    make_older(project, 6)
    apply(agent, unchanged)
    assert titles(project) == ["a", "late", "a", "late"] and len(agent.asked) == 1


def test_a_second_plan_of_the_same_work_notices_the_first(project):
    wire = configure(project).wire()
    first, second = (plan(wire, "if not await t.titles():\n    await t.create('a')") for _ in range(2))
    apply(wire, first)
    assert "has changed since" in refusal(wire, second) and titles(project) == ["a"]


def test_a_forgotten_resume_after_a_stage_is_noticed(project):
    configure(project, history={"refuse_repeats": True})
    code = "if await t.create('a'):\n    await t.create('b')"
    project.run("apply", project.json("run", "--plan", "-e", code)["run"], "--yes")
    assert project.json("run", "--plan", "-e", code, code=1)["error"]["type"] == "ResumeError"


def test_a_secret_is_sent_as_it_is_and_is_not_in_the_record(project):
    secret = "planned-secret-5f3a9c"
    wire = configure(project, {"env": {"API_TOKEN": secret}}).wire()
    planned = plan(wire, "await t.create(key)\nPath('a').write_text(key)", inputs={"key": secret})
    assert secret not in json.dumps(planned) + project.run("approve", planned["run"], code=1).stdout
    assert not any(secret.encode() in path.read_bytes() for path in project.state.glob("history.db*"))
    project.run("apply", planned["run"], "--yes")
    assert titles(project) == [secret] == [(project.folder / "a").read_text()]


def test_a_plan_belongs_to_its_caller(project):
    server = configure(project, http={"tokens": TOKENS}).http()
    own, other = (Stateless(server, name) for name in list(TOKENS)[:2])
    planned = plan(own, FIVE)
    assert "no plan" in refusal(other, planned)
    assert "no plan" in project.run("apply", planned["run"], "--yes", code=1).stderr and sent(project) == []
    apply(own, planned)


def test_the_python_library_plans_inspects_and_applies(project, monkeypatch):
    async def main():
        async with await Toolplane.from_config(project.config) as workbench:
            planned = await workbench.execute("await t.create('a', more=10**30)", plan=True)
            assert planned.ok and planned.changes == {"mcp:t/create": 1}
            shown = await workbench.inspect(planned.run)
            assert shown.calls[0]["arguments"] == {"title": "a", "more": 10**30} and shown.state == "waiting"
            assert (await workbench.apply(planned.run)).error.type == "PermissionError"
            assert (await workbench.apply(planned.run, approved=True)).ok

    project.configure({"t": tracker(project)}, policy=CAREFUL)
    for name, value in {**project.env, "TOOLPLANE_BINARY": str(BINARY)}.items():
        monkeypatch.setenv(name, value)
    asyncio.run(main())
    assert sent(project) == [["create", {"title": "a", "more": 10**30}]]


@pytest.mark.parametrize(("more", "effects"), [(", sql=sql", {}), ("", {"sql": {"mcp:t/create": "title"}})])
def test_nothing_goes_on_from_inside_a_transaction(project, more, effects):
    wire = configure(project, effects=effects).wire()
    code = f"for sql in ['begin', 'update a', 'update b', 'commit']: await t.create(sql{more})"
    planned = plan(wire, code)
    fail_at(project, "update b", "error")
    apply(wire, planned, "failure")
    (project.root / "fault").unlink()
    assert "inside an SQL transaction" in refusal(wire, planned)
    assert "inside an SQL transaction" in wire.error(code, resume=planned["run"])["message"]
    assert titles(project) == ["begin", "update a"]


def test_the_user_sees_a_rare_statement_and_what_a_call_will_find_in_a_file(project):
    configure(project)
    code = """
Path('a').write_text('passing')
for n in range(40): await t.delete(str(n), sql='drop table t' if n == 20 else f'delete from t where id = {n}')
Path('a').write_text('final')"""
    shown = project.run("run", "--plan", "-e", code).stdout
    assert "1 × mcp:t/delete (destroy), with DROP" in shown and "+passing" in shown and "+final" in shown


def test_a_rejection_stops_an_apply_that_is_under_way(project):
    wire = configure(project, {"rate_limit": "2/s"}).wire()
    planned = plan(wire, "for n in range(200): await t.create(str(n))")
    request = wire.start(None, apply=planned["run"])
    eventually(lambda: sent(project))
    project.run("reject", planned["run"])
    assert "rejected" in wire.outcome(request)["error"]["message"] and len(sent(project)) < 200


def test_a_stored_plan_of_format_1_goes_on_where_it_stopped(project):
    # A new plan shows how this project and its server are known here.
    configure(project).run("run", "--plan", "-e", "await t.create('x')")
    path = project.state / "history.db"
    with contextlib.closing(sqlite3.connect(path)) as history:
        here = history.execute("select project, started_ms, about from runs, plans").fetchone()
    for file in project.state.glob("history.db*"):
        file.unlink()
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as history:
        history.executescript((FIXTURES / "stored-v1/plan.sql").read_text())
        history.execute("update runs set project = ?, started_ms = ?", here[:2])
        for field in ("$.workspace", "$.destinations"):
            history.execute("update plans set about = json_set(about, ?, json_extract(?, ?))", [field, here[2], field])
    for name, text in {"old.txt": "old\n", "gone.txt": "old\n", "log.txt": "old\nnew\n"}.items():
        (project.folder / name).write_text(text, newline="")
    project.run("apply", "last", "--yes")
    assert sent(project) == [["comment", {"number": 3904355907, "title": "on a"}]]
    assert contents(project.folder) == {"log.txt": b"old\nnew\n", "d": False, "d/old.txt": b"old\n"}
