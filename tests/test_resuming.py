"""Resumed runs whose code has changed, judged by what the servers have received."""

import contextlib
import json
import sqlite3
import sys

import pytest

from support import FIXTURES, faulty, lines, posix_only, toml


@pytest.fixture
def sent(project):
    """The writes that the server itself has seen."""
    log = project.root / "log"
    project.configure({"s": faulty(f"log={log}")})
    return lambda: [entry["arguments"] for entry in lines(log) if isinstance(entry, dict) and entry["call"] == "act"]


def notes(outcome):
    return "\n".join(outcome.get("notes", []))


def history(project):
    return contextlib.closing(sqlite3.connect(project.state / "history.db", isolation_level=None))


def let_time_pass(project):
    with history(project) as database:
        database.execute("UPDATE runs SET started_ms = started_ms - 300000")


LOOPS = {
    "call_many": "await call_many(one, range(12), return_exceptions=True)",
    "gather": "await asyncio.gather(*map(one, range(12)), return_exceptions=True)",
    "while": "todo = list(range(12))\nwhile todo:\n    with contextlib.suppress(KeyError): await one(todo.pop())",
}
VALUES = {
    "uuid": "str(uuid.uuid4())",
    "part of a uuid": "'job-' + uuid.uuid4().hex[:10]",
    "hash of a uuid": "hashlib.md5(uuid.uuid4().bytes).hexdigest()",
    "letters": "''.join(random.choice(string.ascii_letters) for _ in range(12))",
    "float": "random.random()",
    "token": "secrets.token_urlsafe(9)",
    "name with a time": "f'job-{i}-{time.time_ns()}'",
}


@pytest.mark.parametrize("backend", ["pyodide", "local_unsafe"])
def test_skipped_items_are_sent_once_with_values_of_their_own(project, sent, backend):
    project.config.write_text(project.config.read_text() + f"toolplane.default_backend = '{backend}'")
    wire = project.wire("--unsafe")
    for loop in LOOPS.values():
        for name, value in VALUES.items():
            code = f"""import secrets
async def one(i):
    if i in skipped: raise KeyError(i)
    key = {value}
    await s.act(item=i, id=key)
    if i in unattached: raise KeyError(i)
    await s.act(item=i, parent=key)
{loop}
assert not skipped"""
            before = len(sent())
            run = wire.execute(code, inputs={"skipped": [0, 5, 6], "unattached": [3, 9]})["run"]
            outcome = wire.execute(code, inputs={"skipped": [], "unattached": []}, resume=run)
            assert outcome["status"] == "success" and "held" not in notes(outcome), (name, loop, outcome)
            made, attached = (sorted((c["item"], c[k]) for c in sent()[before:] if k in c) for k in ("id", "parent"))
            assert [item for item, _ in made] == list(range(12)), (name, loop)
            assert made == attached and len({key for _, key in made}) == 12, (name, loop)


def test_a_resumed_run_draws_what_its_items_drew_before(project, sent):
    wire = project.wire()
    code = """
chosen = random.sample(range(1000), 6)
keys = {n: str(uuid.uuid4()) for n in chosen[start:]}
for n, key in keys.items(): await s.act(n=n, key=key)
assert not start
keys"""
    run = wire.execute(code, inputs={"start": 2})["run"]
    keys = wire.value(code, inputs={"start": 0}, resume=run)
    assert keys == {str(call["n"]): call["key"] for call in sent()} and len(sent()) == 6


@pytest.mark.parametrize("draw", ["str(uuid.uuid4())", "random.randrange(10**9, 10**10)", "new_id()"])
@pytest.mark.parametrize("head", ["if True:", "for n in range(3):"])
def test_a_draw_that_is_put_ahead_of_another_does_not_send_that_ones_value(project, sent, draw, head):
    wire = project.wire()
    start = f"new_id = lambda: uuid.uuid4().hex\nn = 0\n{head}\n"
    old = f"    await s.act(kind='invoice', n=n, id={draw})\n"
    run = wire.execute(start + old + "1 / 0")["run"]
    before = sent()
    error = wire.error(start + f"    await s.act(folder='new', key={draw})\n" + old, resume=run)
    assert error["type"] == "ResumeError" and sent() == before


def test_a_replayed_call_with_another_token_gets_a_note(project, sent):
    wire = project.wire()
    code = "import secrets\npassword = secrets.token_hex()\nawait s.act(user='ada', word=password)\n"
    run = wire.execute(code + "1 / 0")["run"]
    assert sent()[0]["word"] in notes(wire.execute(code + "password", resume=run)) and len(sent()) == 1


@pytest.mark.parametrize(
    "code",
    [
        "for name in names:\n    with contextlib.suppress(ResumeError): await s.act(to=name, text='GREETING', _key=KEY)",
        "for name in names:\n    with contextlib.suppress(ResumeError): await s.act(text=f'GREETING {name}', _key=KEY)",
        "await call_many(s.act, [{'text': f'GREETING, {name}!', '_key': KEY} for name in names], return_exceptions=True)",
    ],
)
def test_mended_text_is_held_and_named_and_a_key_goes_on_from_it(project, sent, code):
    wire = project.wire()
    names = ["Ada", "Grace", "Edsger", "Barbara", "Niklaus"]

    def run(greeting, count, key="None", **more):
        return wire.execute(
            code.replace("GREETING", greeting).replace("KEY", key), inputs={"names": names[:count]}, **more
        )

    first = run("Helo", 3)
    second = run("Good morning", 4, resume=first["run"])
    assert second["status"] == "success" and "3 calls were held back" in notes(second)
    assert all(name in notes(second) for name in names[:3]) and "_key=" in notes(second)
    third = run("Good morning", 5, "name", resume=second["run"])
    assert "4 calls were replayed" in notes(third) and "held" not in notes(third)
    assert [sum(name in json.dumps(call) for call in sent()) for name in names] == [1] * 5
    assert not any("_key" in call for call in sent())


def test_again_on_a_whole_loop_repeats_no_finished_call(project, sent):
    wire = project.wire()
    run = wire.execute("for n in range(2, 8): await s.act(n=n, at=time.time())\n1 / 0")["run"]
    wire.value("for n in range(10): await s.act(n=n, at=time.time(), _again=True)", resume=run)
    assert sorted(call["n"] for call in sent()) == list(range(10))


def test_a_call_that_is_like_another_by_chance_waits_for_that_one(project, sent):
    wire = project.wire()
    rows = [{"id": 1, "sum": 70}, {"id": 2, "sum": 50}, {"id": 3, "sum": 70}]
    run = wire.execute("await call_many(s.act, rows)\n1 / 0", inputs={"rows": rows[1:]})["run"]
    wire.value("await call_many(s.act, rows)", inputs={"rows": rows}, resume=run)
    assert sent() == [*rows[1:], rows[0]]


def test_a_tools_own_parameters_win_over_ours(project):
    tools = project.root / "tools.json"
    tools.write_text(json.dumps([{"name": "put", "inputSchema": {"properties": {"_key": {}, "_again": {}}}}]))
    wire = project.configure({"s": faulty(f"tools={tools}")}).wire()
    assert wire.value("await s.put(_key='k', _again=True)")["arguments"] == {"_key": "k", "_again": True}


class Shop:
    def __init__(self, project, **keys):
        self.orders, self.log = project.root / "orders.json", project.root / "shop.log"
        self.orders.write_text(json.dumps([{"id": n, "sum": 21 - n, "status": "pending"} for n in range(1, 21)]))
        server = {"command": sys.executable, "args": [FIXTURES / "shop.py", self.orders, self.log], **keys}
        self.wire = project.configure({"shop": server, "s": faulty()}).wire()

    def seen(self, tool):
        return [entry[-1] for entry in lines(self.log) if entry[0] == tool]

    def pay(self, number):
        orders = json.loads(self.orders.read_text())
        orders[number - 1]["status"] = "paid"
        self.orders.write_text(json.dumps(orders))


def test_a_read_after_the_last_finished_write_goes_to_the_source(project):
    wire = Shop(project).wire
    run = wire.execute("await shop.cancel(1)\nlen(await shop.pending()) / 0")["run"]
    assert wire.value("await shop.cancel(1)\nawait shop.cancel(2)\nlen(await shop.pending())", resume=run) == 18


CANCEL = "for order in await shop.pending({}):\n    assert order['id'] != bad\n    await shop.cancel(order['id'])"


def test_an_old_read_that_only_the_runs_own_writes_have_changed_holds(project):
    shop = Shop(project)
    run = shop.wire.execute(CANCEL.format(""), inputs={"bad": 8})["run"]
    run = shop.wire.execute(CANCEL.format(""), inputs={"bad": 12}, resume=run)["run"]
    let_time_pass(project)
    outcome = shop.wire.execute(CANCEL.format(""), inputs={"bad": 0}, resume=run)
    assert outcome["status"] == "success" and "mcp:shop/pending {} (5 min old)" in notes(outcome)
    assert shop.seen("cancel") == list(range(1, 21)) and len(shop.seen("pending")) == 2


def test_an_old_read_that_others_have_changed_stops_the_run_whatever_it_catches(project):
    shop = Shop(project)
    run = shop.wire.execute(CANCEL.format(""), inputs={"bad": 8})["run"]
    # Its sum is the id of an order that was cancelled.
    shop.pay(18)
    let_time_pass(project)
    code = "await call_many(shop.cancel, [order['id'] for order in await shop.pending()], return_exceptions=True)"
    error = shop.wire.error(code, resume=run)
    assert error["type"] == "ResumeError" and '"id":18' in error["message"] and "_again=True" in error["hint"]
    assert shop.seen("cancel") == list(range(1, 8))
    shop.wire.value(CANCEL.format("_again=True"), inputs={"bad": 0}, resume=run)
    assert shop.seen("cancel") == [n for n in range(1, 21) if n != 18]


def test_a_write_that_the_failed_run_took_back_is_not_built_on(project):
    shop = Shop(project)
    code = (
        "await shop.lock(7{})\ntry:\n    assert is_mended\n    await shop.cancel(7)\nfinally:\n    await shop.unlock(7)"
    )
    run = shop.wire.execute(code.format(""), inputs={"is_mended": False})["run"]
    error = shop.wire.error(code.format(""), inputs={"is_mended": True}, resume=run)
    assert "undone" in error["message"] and shop.seen("cancel") == []
    shop.wire.value(code.format(", _again=True"), inputs={"is_mended": True}, resume=run)
    assert [tool for tool, _ in lines(shop.log)] == ["lock", "unlock", "lock", "cancel", "unlock"]


def test_a_finished_write_that_the_code_no_longer_comes_to_is_named(project):
    shop = Shop(project)
    code = "for order in await shop.pending({}):\n    await shop.cancel(order['id'])\n    assert order['id'] != bad"
    run = shop.wire.execute(code.format(""), inputs={"bad": 3})["run"]
    outcome = shop.wire.execute(code.format("_again=True"), inputs={"bad": 0}, resume=run)
    assert f'3 finished writes of {run}; the last is mcp:shop/cancel {{"id":3}}' in notes(outcome)


def test_a_call_that_only_looks_finished_and_a_batch_of_another_size_are_told(project, sent):
    wire = project.wire()
    code = "for n in range(first, 4):\n    assert n != bad\n    await s.act(add=1)"
    run = wire.execute(code, inputs={"first": 0, "bad": 3})["run"]
    assert "was made for another" in notes(wire.execute(code, inputs={"first": 3, "bad": -1}, resume=run))
    code = "for at in range(0, 6, size):\n    assert at != 4\n    await s.act(rows=list('abcdef'[at : at + size]){})"
    run = wire.execute(code.format(""), inputs={"size": 2})["run"]
    for key in ("", ", _key='abcdef'[at]"):
        assert "batches as before" in wire.error(code.format(key), inputs={"size": 3}, resume=run)["hint"]
    assert f'resume="{run}"' in wire.error("for for", resume=run)["hint"]


def test_a_resumed_run_repeats_nothing_of_another_failed_run_either(project, sent):
    wire = project.wire()
    code = "for n in (1, 2, 3):\n    assert n != bad\n    await s.act(n=n)"
    first = wire.execute(code, inputs={"bad": 3})["run"]
    second = wire.execute(code, inputs={"bad": 2})["run"]
    assert first in wire.error(code, inputs={"bad": 0}, resume=second)["message"]
    wire.value(code, inputs={"bad": 0}, resume=first)
    assert [call["n"] for call in sent()] == [1, 2, 1, 3]


def test_a_stateful_server_is_replayed_only_while_it_is_as_it_was_left(project):
    shop = Shop(project, stateful=True)
    code = "await s.act()\nawait shop.navigate('a'{0})\nassert is_mended\nawait shop.click({1})"
    failing, mended = {"is_mended": False}, {"is_mended": True}
    run = shop.wire.execute(code.format("", ""), inputs=failing)["run"]
    assert shop.wire.value(code.format("", ""), inputs=mended, resume=run) == "a"

    run = shop.wire.execute(code.format("", ""), inputs=failing)["run"]
    shop.wire.value("await shop.navigate('b')")
    for wire in (shop.wire, project.wire()):
        assert "stateful" in wire.error(code.format("", ""), inputs=mended, resume=run)["message"]
    assert shop.wire.value(code.format(", _again=True", "_again=True"), inputs=mended, resume=run) == "a"

    run = shop.wire.execute("await shop.navigate('a')\nawait shop.navigate('b')\n1 / 0")["run"]
    assert "ahead of" in shop.wire.error("await shop.navigate('a')\nawait shop.click()", resume=run)["message"]
    assert shop.seen("click") == ["a", "a"]


def test_another_runs_write_in_between_gets_a_note(project, sent):
    wire = project.wire()
    wire.value("await s.act(n='before')")
    run = wire.execute("await s.act(n=1)\n1 / 0")["run"]
    wire.value("await s.read()")
    assert "in between" not in notes(wire.execute("await s.act(n=1)", resume=run))
    other = project.json("run", "-e", "await s.act(n='other')")["run"]
    assert f"written to mcp:s in between ({other})" in notes(wire.execute("await s.act(n=1)", resume=run))


def test_known_browsers_are_added_and_imported_as_stateful(project):
    project.run("init")
    project.run("mcp", "add", "web", "--", "npx", "-y", "@playwright/mcp@latest")
    servers = {"shell": {"command": "npx @wonderwhy-er/desktop-commander"}, "time": {"command": "mcp-server-time"}}
    (project.root / "theirs.json").write_text(json.dumps({"mcpServers": servers}))
    project.run("mcp", "import", "--from", project.root / "theirs.json")
    tables = project.config.read_text().split("\n[mcp.servers.")[1:]
    assert {table.split("]")[0] for table in tables if "stateful = true" in table} == {"web", "shell"}


COMMENT = "await s.act(text='hello', key=str(uuid.uuid4()){})\n"


def test_a_forgotten_resume_gets_a_note(project, sent):
    wire = project.wire()
    run = wire.execute(COMMENT.format("") + "1 / 0")["run"]
    assert "notes" not in wire.execute(COMMENT.format(""), session="other")
    wire.value("await s.read()")
    assert f"repeated 1 write that {run} had made" in notes(wire.execute(COMMENT.format("")))
    assert "notes" not in wire.execute(COMMENT.format(""))
    run = project.json("run", "-e", COMMENT.format("") + "1 / 0", code=1)["run"]
    assert f"`--resume {run}`" in project.run("run", "-e", COMMENT.format("")).stderr


def test_a_forgotten_resume_can_be_refused(project, sent):
    project.config.write_text(project.config.read_text() + f"history = {toml({'refuse_repeats': True})}")
    wire = project.wire()
    run = wire.execute(COMMENT.format("") + "1 / 0")["run"]
    for _ in range(2):
        error = wire.error(COMMENT.format(""))
        assert error["type"] == "ResumeError" and f'resume="{run}"' in error["hint"]
    wire.error(COMMENT.format("") + "1 / 0", resume="last")
    assert len(sent()) == 1
    wire.value(COMMENT.format(", _again=True"))
    assert len(sent()) == 2


@posix_only
def test_a_write_says_what_it_waits_for_when_the_history_stays_locked(project, sent):
    agent = project.agent()
    agent.value("await s.act(n=1)")
    with history(project) as other:
        other.execute("BEGIN IMMEDIATE")
        assert "has it locked" in notes(agent.execute("await s.act(n=2)", timeout_seconds=3))
        error = agent.error("await call_many(s.act, [{'n': n} for n in range(50)])", timeout_seconds=600)
    assert "was not sent" in error["message"] and "suspended" in error["hint"] and len(sent()) == 1
    assert any("has it locked" in message for message in agent.progress)


def test_a_result_that_cannot_be_read_is_not_called_too_large(project, sent):
    wire = project.wire()
    run = wire.execute("await s.act(n=1)\n1 / 0")["run"]
    with history(project) as database:
        database.execute("UPDATE calls SET result = 7")
    error = wire.error("await s.act(n=1, _again=True)", resume=run)
    assert "could not be read: cannot use the history" in error["message"] and len(sent()) == 1


def test_a_chain_of_format_1_resumes_with_its_uuids_and_random_values(project, sent):
    project.state.mkdir(parents=True)
    with history(project) as database:
        database.executescript((FIXTURES / "stored-v1/chain.sql").read_text())
    project.config.write_text(project.config.read_text() + "history.max_age_days = 100000")
    [last, first] = project.json("runs")
    outcome = project.json("run", "--resume", last["run"], "-e", first["code"].replace("!= 2", "!= 9"))
    assert "5 calls were replayed" in outcome["notes"][0] and [call["n"] for call in sent()] == [4, 5]
