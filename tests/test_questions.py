"""Questions in a run that is no plan: how many there are, and what a yes or a no covers."""

import pytest
from planning import CAREFUL, answering, configure, sent, titles

from support import faulty, lines

ONE = "async def one(n):\n    await t.titles()\n    return await t.create(str(n))\n"
TOGETHER = [
    "await asyncio.gather(*(t.create(str(n)) for n in range(100)), return_exceptions=True)",
    "await call_many(t.create, [{'title': str(n)} for n in range(100)], return_exceptions=True)",
    "await call_many('t.create', map(str, range(100)), return_exceptions=True, concurrency=1)",
    ONE + "await call_many(one, range(100), return_exceptions=True)",
]


@pytest.mark.parametrize("code", TOGETHER)
def test_calls_that_belong_together_are_one_question_and_one_no_ends_them_all(project, code):
    agent = answering(configure(project, policy=CAREFUL), "decline", {})
    *start, call = code.split("\n")
    code = "\n".join([*start, f"sum('declined' in str(result) for result in {call})"])
    assert agent.value(code) == 100 and sent(project) == []
    agent.value(code)
    assert len(agent.asked) == 2 and "100" in agent.asked[1]
    assert sorted(map(int, titles(project))) == list(range(100))


def test_the_question_shows_an_item_that_comes_late_in_its_batch(project):
    agent = answering(configure(project, policy=CAREFUL), "decline")
    agent.error("await call_many(t.create, ['usual'] * 99 + ['odd'])")
    assert '"usual" (99 times), "odd"' in agent.asked[0]


def test_a_yes_to_a_batch_covers_no_other_call(project):
    agent = answering(configure(project, policy=CAREFUL), {}, "decline")
    code = "async def one(n):\n    await (t.create if n < 50 else t.delete)(str(n))\nawait call_many(one, range(60))"
    assert "declined" in agent.error(code)["message"] and {tool for tool, _ in sent(project)} == {"create"}


def test_a_yes_for_the_rest_of_the_run_ends_with_it(project):
    agent = answering(configure(project, policy=CAREFUL), {"rest_of_run": True}, "decline")
    agent.error("for n in 'abc':\n    await t.create(n)\nawait t.comment(1, 'd')")
    agent.error("await t.create('e')")
    assert titles(project) == list("abc") and len(agent.asked) == 3


@pytest.mark.parametrize("effects", [{}, {"sql": {"mcp:s/act": "sql"}}])
@pytest.mark.parametrize("box", ["remember", "rest_of_run"])
def test_no_lasting_yes_covers_a_stronger_effect(project, effects, box):
    log = project.root / "log"
    project.configure({"s": faulty(f"log={log}")}, policy={"ask": ["mcp:s/*"]}, effects=effects)
    agent = answering(project, {box: True}, "decline")
    agent.error("for sql in ['select 1', 'select 2', 'drop table t']:\n    await s.act(sql=sql)")
    assert [entry["arguments"]["sql"] for entry in lines(log) if "call" in entry] == ["select 1", "select 2"]


def test_the_agent_is_told_to_plan(project):
    loop = "for n in 'abc':\n    await t.create(n)"
    assert "plan=true" in configure(project, policy=CAREFUL).wire().error(loop)["hint"]
    assert "plan=true" in answering(project, {}).execute(loop)["notes"][0]
