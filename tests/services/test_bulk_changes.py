"""A plan of 240 changes against real Gitea and PostgreSQL, from the SDK and from real Claude Code and Codex."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from clients.test_clients import ask_claude, ask_codex, client, codex_settings, model  # noqa: F401
from planning import CAREFUL, answering, apply, at_terminal, plan
from test_manual import README, blocks

from support import Wire, eventually

CODE = """
repo = {'owner': 'ada', 'repo': 'app'}
async def take_over(id, title):
    issue = await gitea.issue_create_issue(**repo, title=title)
    await gitea.issue_create_comment(**repo, index=issue['number'], body=f"Was ticket {id}, now #{issue['number']}")
    await db.execute_sql(sql=f"update tickets set issue = {issue['number']} where id = {id}")
found = await db.execute_sql(sql='select id, title from tickets where issue is null order by id')
await call_many(take_over, found['data']['statements'][0]['rows'], concurrency=4)
None
"""


@pytest.fixture
def services(project, gitea, postgres):
    """It gives what the two have, past toolplane: for each ticket that has an issue, its title and its comments."""
    gitea.api.post("/user/repos", json={"name": "app"})
    postgres.sql(
        "create table tickets as select id, 'Ticket ' || id as title, null::int as issue from generate_series(1, 80) id"
    )
    effects = {"sql": {"mcp:db/execute_sql": "sql"}}
    project.configure({"db": postgres.table}, openapi={"gitea": gitea.table}, policy=CAREFUL, effects=effects)

    def pages(path):
        return [item for page in (1, 2, 3) for item in gitea.api.get(path, params={"page": page, "limit": 50}).json()]

    def look():
        issues = {issue["number"]: issue["title"] for issue in pages("/repos/ada/app/issues")}
        comments = sorted(comment["body"] for comment in pages("/repos/ada/app/issues/comments"))
        rows = postgres.sql("select id, issue from tickets where issue is not null").split()
        return issues, comments, [tuple(map(int, row.split("|"))) for row in rows]

    return look


UNTOUCHED = ({}, [], [])


def check_applied(look):
    issues, comments, rows = look()
    assert len(rows) == 80 and issues == {number: f"Ticket {id}" for id, number in rows}
    assert comments == sorted(f"Was ticket {id}, now #{number}" for id, number in rows)


def check_question(question):
    for tool in ("api:gitea/issueCreateIssue", "api:gitea/issueCreateComment", "mcp:db/execute_sql"):
        assert f"80 × {tool} (write)" in question


def test_from_the_sdk_with_the_question_that_the_readme_shows(project, services):
    agent = answering(project, {})
    planned = plan(agent, CODE)
    assert sum(planned["changes"].values()) == 240 and "partial" not in planned and services() == UNTOUCHED
    apply(agent, planned)
    [question] = agent.asked
    assert question.startswith(blocks("console", README)[0])
    check_applied(services)


def scripted(project, applies):
    return model(
        project, ("execute_code", {"code": CODE, "plan": True}), *[("execute_code", {"apply": "RUN"})] * applies
    )


@pytest.mark.parametrize("name", ["claude", "codex", "codex with full access"])
def test_from_a_client_that_shows_no_question(project, services, client, name):  # noqa: F811
    client("toolplane", "install", name.split()[0])
    url = scripted(project, applies=2)
    # There Codex says yes by itself to a form that has no fields.
    settings = ['sandbox_mode="danger-full-access"'] if "full" in name else []
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(ask_claude if name == "claude" else ask_codex, client, url, *settings)
        eventually(
            lambda: answer.done() or [run["status"] for run in project.json("runs")][:2] == ["running", "failure"], 120
        )
        assert services() == UNTOUCHED
        check_question(at_terminal(project, "approve", "last", typed="y\n").stdout)
    assert "toolplane approve run_" in answer.result() and "The plan is applied" in answer.result()
    check_applied(services)


def test_from_claude_code_with_a_question(project, services, client):  # noqa: F811
    client("toolplane", "install", "claude")
    # A hook answers in the place of the person at its dialog.
    yes = json.dumps({"hookSpecificOutput": {"hookEventName": "Elicitation", "action": "accept", "content": {}}})
    hook = {"type": "command", "command": f"cat >>{project.root}/asked; echo '{yes}'"}
    (project.home / ".claude").mkdir(exist_ok=True)
    (project.home / ".claude/settings.json").write_text(json.dumps({"hooks": {"Elicitation": [{"hooks": [hook]}]}}))
    assert "The plan is applied" in ask_claude(client, scripted(project, applies=1))
    check_question(json.loads((project.root / "asked").read_text())["message"])
    check_applied(services)


def test_from_codex_with_a_question(project, services, client):  # noqa: F811
    """Its app server is what its own interface is built on."""
    client("toolplane", "install", "codex")
    words = codex_settings(scripted(project, applies=1))
    process = project.spawn("codex", *words, "app-server", stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    wire = Wire(process)
    wire.send("initialize", {"clientInfo": {"name": "test", "version": "1"}})
    wire.write({"method": "initialized"})
    start = wire.send("thread/start", {"approvalPolicy": "on-request"})
    asked = []
    for message in map(json.loads, process.stdout):
        if message.get("id") == start and "result" in message:
            wire.send(
                "turn/start",
                {"threadId": message["result"]["thread"]["id"], "input": [{"type": "text", "text": "Go."}]},
            )
        elif message.get("method") == "mcpServer/elicitation/request":
            assert services() == UNTOUCHED
            asked.append(message["params"]["message"])
            wire.write({"id": message["id"], "result": {"action": "accept", "content": {}}})
        elif message.get("method") == "turn/completed":
            break
    [question] = asked
    check_question(question)
    check_applied(services)
