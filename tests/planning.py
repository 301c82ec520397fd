"""What the tests of plans and questions share."""

import json
import os
import sqlite3
import subprocess
import sys

from mcp.types import ElicitResult

from support import BINARY, FIXTURES, lines

CAREFUL = {"ask": ["effect:write"]}
WRITABLE = {"path": ".", "access": "write"}


def tracker(project, **more):
    return {"command": sys.executable, "args": ["-IS", FIXTURES / "tracker.py", project.root, project.folder], **more}


def configure(project, server=None, **tables):
    return project.configure({"t": tracker(project, **(server or {}))}, **{"workspace": WRITABLE, **tables})


def sent(project):
    return lines(project.root / "log")


def titles(project):
    return [arguments["title"] for _, arguments in sent(project)]


def fail_at(project, title, how):
    (project.root / "fault").write_text(json.dumps([title, how]))


def plan(agent, code, **arguments):
    outcome = agent.execute(code, plan=True, **arguments)
    assert outcome["status"] == "planned", json.dumps(outcome, indent=1)
    return outcome


def apply(agent, planned, status="success", **arguments):
    outcome = agent.execute(None, apply=planned["run"], **arguments)
    assert outcome["status"] == status, json.dumps(outcome, indent=1)
    return outcome


def refusal(agent, planned):
    return apply(agent, planned, "failure")["error"]["message"]


def in_stages(agent, code):
    """It returns the plan of each stage."""
    stages = [plan(agent, code)]
    while apply(agent, stages[-1]).get("partial"):
        stages.append(plan(agent, code, resume=stages[-1]["run"]))
    return stages


def make_older(project, minutes):
    with sqlite3.connect(project.state / "history.db") as history:
        history.execute("update runs set started_ms = started_ms - ?", [minutes * 60_000])
    history.close()


def answering(project, *answers, **options):
    """An agent whose user gives these answers, and the last from then on. A dict is a yes. Its `asked` has the questions."""
    asked = []

    async def answer(context, params):
        given = answers[min(len(asked), len(answers) - 1)]
        asked.append(params.message)
        return ElicitResult(action=given) if isinstance(given, str) else ElicitResult(action="accept", content=given)

    agent = project.agent(elicitation_callback=answer, **options)
    agent.asked = asked
    return agent


def at_terminal(project, *words, typed):
    """Runs a command whose input is a terminal."""
    ours, theirs = os.openpty()
    os.write(ours, typed.encode())
    try:
        options = {"cwd": project.folder, "env": project.env, "capture_output": True, "text": True}
        return subprocess.run([BINARY, *words], stdin=theirs, **options)
    finally:
        os.close(ours)
        os.close(theirs)


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.name != "toolplane.toml")
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in paths}
