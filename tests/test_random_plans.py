"""Programs made at random. Planned and applied, also across kills, each must leave what a plain run of it leaves."""

import collections
import contextlib
import json
import os
import random
import shutil
import textwrap

import pytest
from planning import configure, contents, fail_at, plan, sent

from support import posix_only

PROGRAMS = int(os.environ.get("TOOLPLANE_TEST_PROGRAMS", "25"))
#: Each follows the creation of `r` for the item `x`. A call that a kill has left unknown is caught by `sure`.
#: Without their keys, the comments on one item would be held as duplicates of such a call.
CALLS = [
    "await sure(t.comment(r['number'], f'{x} is #{r[\"number\"]} of {r[\"user\"][\"login\"]}', _key=f'{x} 1'))",
    "await t.label(r['number'], x + ' ' + r['title'])",
    "await sure(t.create(f'{x} child', more=[r['tags'], f'{r}']))",
    "await sure(t.create(f'{x} with a key', more=str(uuid.uuid4())))",
    "await sure(t.delete(f'{x} old'))",
    "if r['tags'][0]:\n    await sure(t.comment(r['number'], f'{x} is even', _key=f'{x} 2'))",
    "await sure(t.comment(r['number'] + 1, f'{x} {r[\"title\"].upper()}', _key=f'{x} 3'))",
    "Path(f'{x}.txt').write_text(x)\nawait sure(t.publish(f'{x}.txt'))",
    "Path(f'{x}.json').write_text(json.dumps(r))",
]
#: These depend on their order, so only a plain loop has them.
FILES = [
    "with open('log.txt', 'a') as log:\n    log.write(x)",
    "Path('count').write_text(str(int(Path('count').read_text()) + 1))",
    "os.makedirs(f'out/{x}')\nos.rename('log.txt', f'out/{x}/log')\nPath('log.txt').write_text('anew')",
    "await sure(t.publish('log.txt', mark=x))",
    "for path in sorted(Path('old').iterdir())[:1]:\n    path.unlink()",
]
LOOPS = [
    "for x in {items}:\n    await {one}(x)",
    "await asyncio.gather(*map({one}, {items}))",
    "await call_many({one}, {items}, concurrency=2)",
]
START = """
async def sure(call):
    with contextlib.suppress(ResumeError):
        await call
"""


def make_program(chance):
    """It also says whether the order of all its calls is certain."""
    blocks, loops = [START], []
    for name in "abc"[: chance.randint(1, 3)]:
        loops.append(chance.choice(LOOPS))
        choices = CALLS + FILES if loops[-1] == LOOPS[0] else CALLS
        steps = ["r = await t.label(int(x, 36), x)", *chance.sample(choices, chance.randint(1, 4))]
        items = [f"{name}{number}" for number in range(chance.randint(1, 4))]
        blocks.append(f"async def do_{name}(x):\n{textwrap.indent(chr(10).join(steps), '    ')}")
        blocks.append(loops[-1].format(items=items, one=f"do_{name}"))
    return "\n".join(blocks), set(loops) == {LOOPS[0]}


def reset(project):
    for path in [*project.folder.iterdir(), project.root / "log", project.root / "fault"]:
        if path.name != "toolplane.toml":
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    (project.folder / "old").mkdir()
    for name in ["log.txt", "count", "old/1", "old/2", "old/3"]:
        (project.folder / name).write_text("0")


def comparable(log):
    """A uuid differs from run to run, and an idempotent call may have been sent again after a kill."""
    entries = [json.dumps([tool, {**it, "more": 0} if "with a key" in it["title"] else it]) for tool, it in log]
    return [entry for at, entry in enumerate(entries) if "label" not in entry or entry not in entries[:at]]


@posix_only
@pytest.mark.parametrize("kills", [False, True])
def test_plan_and_apply_leave_what_a_plain_run_leaves(project, kills):
    # With one call at a time, the only one that a kill leaves unknown has arrived.
    wire = configure(project, {"max_concurrency": 1} if kills else {}).wire()
    seen = collections.Counter()
    for program in range(PROGRAMS):
        chance = random.Random(f"{kills}/{program}")
        code, is_in_order = make_program(chance)
        reset(project)
        wire.value(code)
        expected_log, expected_files = sent(project), contents(project.folder)
        reset(project)
        if kills:
            fail_at(project, chance.choice(expected_log)[1]["title"], "kill")

        run = None
        for _ in range(100):
            before = sent(project), contents(project.folder)
            planned = plan(wire, code, resume=run)
            run, told = planned["run"], f"program {program}:\n{code}\n{planned.get('notes')}"
            assert (sent(project), contents(project.folder)) == before, code
            outcome = None
            while outcome is None:
                with contextlib.suppress(EOFError):
                    outcome = wire.execute(None, apply=run)
                if outcome is None:
                    seen["kills"] += 1
                    wire.process.wait()
                    wire = project.wire()
            error = outcome.get("error", {})
            assert not error or error["type"] == "ResumeError" or "applied already" in error["message"], (code, error)
            if not error and not outcome.get("partial"):
                break
            seen["stages"] += 1
        order = list if is_in_order else sorted
        assert order(comparable(sent(project))) == order(comparable(expected_log)), told
        assert contents(project.folder) == expected_files, told
    assert seen["stages"] > 0 and seen["kills"] == (PROGRAMS if kills else 0)
