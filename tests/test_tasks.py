"""Servers that run a call as a task, or that want their user to visit a page first."""

import itertools
import sys
import threading

import pytest
from mcp import types

from support import ERAS, FIXTURES, NODE, TOOLS, npm_server


def answering(project, content=None, then=lambda: None):
    async def accept(context, params):
        agent.asked.append(params)
        then()
        return types.ElicitResult(action="accept", content=content)

    agent = project.agent(elicitation_callback=accept)
    agent.asked = []
    return agent


def login_server(project, era):
    args = [FIXTURES / "login_server.py", era, project.root / "visited", project.root / "times"]
    return project.configure({"s": {"command": sys.executable, "args": args}})


@pytest.mark.parametrize("transport", ["stdio", "streamableHttp", "sse"])
def test_a_tool_that_needs_a_task_works_and_can_ask(project, transport):
    server = npm_server("everything")
    if transport != "stdio":
        listening = project.listen(NODE, *server["args"], transport)
        server = {"url": listening.url + ("/sse" if transport == "sse" else "/mcp")}
    agent = answering(project.configure({"s": server}), {"interpretation": "snake"})
    assert "# Research Report: python (snake)" in agent.value("await s.simulate_research_query('python', True)")
    assert any("Analyzing content" in message for message in agent.progress)


@pytest.mark.parametrize("transport", ["stdio", "http"])
def test_tasks_of_the_newer_era_give_results_and_errors(project, transport):
    server = {"command": TOOLS / "task-server/bin/python", "args": [FIXTURES / "task_server.py"]}
    if transport == "http":
        server = {"url": project.listen(server["command"], *server["args"], "PORT").url + "/mcp"}
    wire = project.configure({"s": server}).wire()
    assert wire.value("await asyncio.gather(s.double(10**20), s.double(2, seconds=1))") == [2 * 10**20, 4]
    assert "no negative numbers" in wire.error("await s.double(-1)")["message"]
    run = wire.execute("await s.double(1, seconds=60)", timeout_seconds=1)["run"]
    assert wire.error("await s.double(1, seconds=60)", resume=run)["type"] == "ResumeError"


def test_a_newer_tasks_question_is_answered_once(project):
    agent = answering(login_server(project, "2026-07-28"), {})
    assert agent.value("await s.task()") == {"action": "accept", "content": {}} and len(agent.asked) == 1


@pytest.mark.parametrize("era", ERAS)
def test_a_login_page_is_shown_once_and_the_server_is_polled_with_pauses(project, era):
    log_in_slowly = threading.Timer(2, (project.root / "visited").touch)
    agent = answering(login_server(project, era), then=log_in_slowly.start)
    assert agent.value("await s.mail()") == "sent"
    assert [question.url.partition("?")[0] for question in agent.asked] == ["https://login.example/"]
    times = list(map(float, (project.root / "times").read_text().split()))
    assert all(later - earlier > 0.2 for earlier, later in itertools.pairwise(times[1:]))


@pytest.mark.parametrize("era", ERAS)
def test_the_page_is_in_the_message_if_it_cannot_be_shown_or_is_not_visited(project, era):
    login_server(project, era)
    for agent in (project.wire(), answering(project)):
        agent.value("dir(s)")
        assert "open https://login.example/?state=" in agent.error("await s.mail()", timeout_seconds=3)["message"]
