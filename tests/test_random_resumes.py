"""Whole programs made at random, which fail and are resumed. The server's log is the judge."""

import collections
import json
import os
import random
import textwrap

import pytest

from support import faulty

PROGRAMS = int(os.environ.get("TOOLPLANE_TEST_PROGRAMS", "100"))
#: Each calls `{one}` for each of `{items}`, or has its steps in place of `{steps}`.
LOOPS = [
    "for x in {items}:\n{steps}",
    "for place, x in enumerate({items}):\n{steps}",
    "for x in {items}:\n    await {one}(x)",
    "[await {one}(x) for x in {items}]",
    "todo = list({items})\nwhile todo:\n    x = todo.pop()\n{steps}",
    "await asyncio.gather(*({one}(x) for x in {items}))",
    "await asyncio.gather(*map({one}, {items}), return_exceptions=True)",
    "await call_many({one}, [(x,) for x in {items}], concurrency=3)",
    "await call_many({one}, [(x,) for x in {items}], return_exceptions=True)",
]
#: The items for the numbers `n`, and how a call names item `x`.
ITEMS = [
    ("n", "x"),
    ("n", "f'item {x}'"),
    ("f'user{n}@example.com'", "x"),
    ("{'id': n, 'state': 'open'}", "x['id']"),
    ("(n, 'task')", "f'{x[1]}-{x[0]}'"),
]
EXTRAS = [
    "key=str(uuid.uuid4())",
    "request=f'req-{uuid.uuid4().hex[:12]}'",
    "roll=random.random()",
    "token=secrets.token_hex(8)",
    "at=time.time()",
    "stamp=time.time_ns()",
    "when=datetime.datetime.now().isoformat()",
    "note=f'sent at {datetime.datetime.now():%H:%M:%S}'",
    "batch=batch",
    "urgent=number(x) % 2 == 0",
    "text='The same for all'",
]
START = """import datetime, secrets
batch = str(uuid.uuid4())
def number(x): return int(re.search('[0-9]+', str(x))[0])
"""


class Block:
    """One loop, whose writes have its name."""

    def __init__(self, chance, name):
        self.name, self.size = name, chance.randint(1, 12)
        item, naming = chance.choice(ITEMS)
        extras = "".join(f", {extra}" for extra in chance.sample(EXTRAS, chance.randint(0, 3)))
        self.attaches = chance.random() < 0.3
        steps = [f"if number(x) in plan['{name}']['raises']: raise KeyError(x)"]
        if chance.random() < 0.4:
            steps.append(f"seen = await s.read(block='{name}', item={naming})")
        if chance.random() < 0.2:
            steps.append("await asyncio.sleep(os.urandom(1)[0] / 100_000)")
        steps.append(f"own = {chance.choice(['str(uuid.uuid4())', 'secrets.token_hex(6)'])}")
        own = ", id=own" if self.attaches else ""
        steps.append(f"await s.act(block='{name}', item={naming}{own}{extras})")
        steps.append(f"if number(x) in plan['{name}']['raises_later']: raise KeyError(x)")
        if self.attaches:
            steps.append(f"await s.act(block='{name}', item={naming}, parent=own)")
        steps = "\n".join(steps)
        if chance.random() < 0.4:
            steps = f"try:\n{textwrap.indent(steps, '    ')}\nexcept Exception:\n    pass"
        steps = textwrap.indent(steps, "    ")
        items = f"[{item} for n in plan['{name}']['order']]"
        loop = chance.choice(LOOPS).format(items=items, one=f"do_{name}", steps=steps)
        self.code = loop if "do_" not in loop else f"async def do_{name}(x):\n{steps}\n{loop}"

    def plan(self, chance, is_last):
        """Which items a run takes, in which order, and which of them raise."""
        order = list(range(self.size))
        if chance.random() < 0.3:
            chance.shuffle(order)
        if is_last:
            return {"order": order, "raises": [], "raises_later": []}
        some = [[n for n in order if chance.random() < share] for share in (0.85, 0.15, 0.08)]
        return dict(zip(("order", "raises", "raises_later"), some, strict=True))

    def expected(self):
        steps = ["make", "attach"] if self.attaches else ["make"]
        return {(self.name, n, step) for n in range(self.size) for step in steps}


def identity(call):
    number = int("".join(filter(str.isdigit, str(call["item"]))))
    return call["block"], number, "attach" if "parent" in call else "make"


@pytest.mark.parametrize("seed", [1, 2])
def test_no_item_is_sent_twice_and_nearly_all_programs_finish(project, seed):
    log = project.root / "log"
    wire = project.configure({"s": faulty(f"log={log}")}).wire()
    wire.value("await s.read()")
    received = project.enter_context(log.open())
    unfinished = []
    for program in range(PROGRAMS):
        chance = random.Random(f"{seed}/{program}")
        blocks = [Block(chance, name) for name in "abc"[: chance.randint(1, 3)]]
        code = START + "\n".join(block.code for block in blocks) + "\nassert is_last"
        run, failures = None, chance.randint(1, 2)
        for attempt in range(failures + 1):
            is_last = attempt == failures
            plan = {block.name: block.plan(chance, is_last) for block in blocks}
            outcome = wire.execute(code, inputs={"plan": plan, "is_last": is_last}, resume=run)
            run = outcome["run"]

        entries = map(json.loads, received.readlines())
        calls = [entry["arguments"] for entry in entries if isinstance(entry, dict) and entry["call"] == "act"]
        counts = collections.Counter(map(identity, calls))
        told = f"program {program}:\n{code}\n{json.dumps(outcome, indent=1)}"
        assert max(counts.values(), default=1) == 1, told
        ids = {identity(call)[:2]: call["id"] for call in calls if "id" in call}
        assert all(call["parent"] == ids[identity(call)[:2]] for call in calls if "parent" in call), told
        own_values = [call[name] for call in calls for name in ("id", "key", "request", "token") if name in call]
        assert len(set(own_values)) == len(own_values), told
        if set(counts) != set().union(*(block.expected() for block in blocks)):
            assert "ResumeError" in json.dumps(outcome), told
            unfinished.append(told)
    assert len(unfinished) <= PROGRAMS // 100, f"{len(unfinished)} needed help:\n" + "\n\n".join(unfinished[:4])
