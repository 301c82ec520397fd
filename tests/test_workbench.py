"""Sessions, packages, pictures, files, artifacts, and output that never floods."""

import base64
import json
import sys
import zipfile

import psutil
import pytest
from mcp.shared.exceptions import MCPError

from support import ERAS, WHEELS, eventually, faulty, lab, lines, workers

PACKAGES = {"find_links": [WHEELS], "offline": True, "allow": ["openpyxl", "et_xmlfile"]}


def test_fetch_group_plot_write_and_survive_a_timeout(project):
    (project.folder / "in.csv").write_text("name,score\nAda,3\nGrace,5\n")
    agent = project.configure({"lab": lab()}, packages=PACKAGES, workspace={"path": ".", "access": "write"}).agent()
    slow = {"timeout_seconds": 400}
    assert agent.value("rows = await lab.rows(20000)\nlen(rows)") == 20000
    totals = agent.value(
        "frame = pandas.DataFrame(rows)\ntotals = frame.groupby('region')['amount'].sum()\ntotals", **slow
    )
    assert totals == {"r0": 240000, "r1": 245000, "r2": 250000, "r3": 255000}
    for code in (
        "totals.plot.bar().figure",
        "import matplotlib.pyplot as plt\nplt.plot([1, 2])\nplt.show()",
        "from PIL import Image\nImage.effect_noise((4000, 3000), 90)",
    ):
        outcome = agent.execute(code, **slow)
        assert outcome["status"] == "success" and "stderr" not in outcome, outcome
        [image] = outcome["images"]
        assert (
            base64.b64decode(image["data"])[:2] == {"image/png": b"\x89P", "image/jpeg": b"\xff\xd8"}[image["mimeType"]]
            and len(image["data"]) < 1.5e6
        )
    outcome = agent.execute("import openpyxl\npandas.read_csv('in.csv').to_excel('out.xlsx', index=False)", **slow)
    assert (
        outcome["files_written"] == ["out.xlsx"]
        and "xl/worksheets/sheet1.xml" in zipfile.ZipFile(project.folder / "out.xlsx").namelist()
    )
    assert agent.value("pandas.read_excel('out.xlsx')") == [{"name": "Ada", "score": 3}, {"name": "Grace", "score": 5}]
    assert agent.value(
        "numpy.int64(1), numpy.array([[1.5, numpy.nan]]), pandas.NaT, pandas.Timestamp('2026-01-02')"
    ) == [1, [[1.5, None]], None, "2026-01-02T00:00:00"]
    labelled = (
        "pandas.Series([7, 7, 9]).value_counts(), pandas.DataFrame({'g': ['a', 'a']}).groupby('g').agg({'g': 'count'})"
    )
    assert agent.value(labelled, packages=["json"]) == [{"7": 2, "9": 1}, [{"g": "a", "g.1": 2}]]
    drawings = [
        "plt.plot([1]); plt.savefig('a.png')",
        "plt.bar([1], [2]); None",
        "f, a = plt.subplots(); a.plot([1]); plt.show(); f",
    ]
    assert [len(agent.execute(code).get("images", [])) for code in drawings] == [0, 1, 1]
    timed_out = agent.execute("n = 0\nwhile True: n += 1", timeout_seconds=1)
    assert timed_out["status"] == "timeout" and "line 2" in timed_out["error"]["traceback"]
    assert agent.value("len(frame)") == 20000
    saved = project.run("run", "--timeout", "400", "-e", "from PIL import Image\nImage.new('RGB', (2, 2))").stderr
    with open(saved.removeprefix("image: ").strip(), "rb") as file:
        assert file.read(4) == b"\x89PNG"


def test_a_flood_of_output_is_cut_saved_and_not_kept_in_memory(project):
    wire = project.wire()
    wire.value("1")
    before = peak_mb(wire.pid)
    text = wire.text(
        "execute_code",
        code="print('first')\nfor _ in range(100): print('x' * (1 << 20))\nprint('last')",
        timeout_seconds=300,
    )
    outcome = json.loads(text)
    assert (
        len(text) <= 10000 and outcome["stdout"].startswith("first\nxxx") and outcome["stdout"].endswith("xxx\nlast\n")
    )
    assert peak_mb(wire.pid) - before < 50
    line = outcome["notes"][0].split("all of it: ")[1]
    assert (
        wire.value(f"{line}\nlen(text)", timeout_seconds=300)
        == (100 << 20) + 111
        == outcome["artifacts"][0]["size_bytes"]
    )


def peak_mb(pid):
    if sys.platform != "linux":
        return psutil.Process(pid).memory_info().rss >> 20
    with open(f"/proc/{pid}/status") as status:
        return next(int(line.split()[1]) >> 10 for line in status if line.startswith("VmHWM"))


@pytest.fixture(scope="module")
def wire(shared):
    return shared.configure({"s": faulty(f"log={shared.root / 'log'}")}).wire()


@pytest.mark.parametrize(
    "code",
    [
        "list(range(50000))",
        "'\\x00\"é😀' * 50000",
        "print('a' * 99999); print('b' * 99999, file=sys.stderr); raise ValueError('c' * 99999)",
        "for n in range(900): open(f'file-with-a-long-name-{n}', 'w').close()",
        "for n in range(200): await save_artifact(b'', 'n' * 200)",
    ],
)
def test_every_result_fits(wire, code):
    text = wire.text("execute_code", code=code)
    assert len(text) <= 10000 and json.loads(text)["notes"]


def test_a_cut_value_can_be_read_whole(wire):
    line = wire.execute("[{'n': n} for n in range(9999)]")["notes"][0].split("all of it: ")[1]
    assert wire.value(f"{line}\nvalue[-1]") == {"n": 9998}


def test_sessions_are_separate_and_can_be_reset(wire):
    wire.value("x = 1")
    assert wire.error("x", session="other")["type"] == "NameError"
    assert wire.value("x + y", inputs={"y": 2}) == 3
    wire.value("await reset_session()")
    assert wire.error("x")["type"] == "NameError"


def test_calls_on_one_session_queue_in_order_and_others_run_beside_them(wire):
    wire.value("order = []")
    requests = [wire.start(f"await asyncio.sleep({0.05 * (5 - n)})\norder.append({n})\norder") for n in range(5)]
    assert wire.outcome(requests[-1])["value"] == [0, 1, 2, 3, 4]
    waiting = wire.start("while not os.path.exists('go'): time.sleep(0.02)")
    busy = wire.execute("1", timeout_seconds=0.2)
    assert (busy["status"], "busy" in busy["error"]["message"], "session=" in busy["error"]["hint"]) == (
        "timeout",
        True,
        True,
    )
    wire.value("open('go', 'w').close()", session="other")
    assert wire.outcome(waiting)["status"] == "success"


def test_a_background_task_cannot_call_after_its_run(wire, shared):
    wire.value(
        "async def late():\n    try: await asyncio.sleep(100)\n    except BaseException: await asyncio.sleep(0.1)\n    await s.act(late=True)\ntask = asyncio.create_task(late())\nawait asyncio.sleep(0)"
    )
    assert "has ended" in wire.value("await asyncio.sleep(0.5)\nstr(task.exception())")
    assert "late" not in str(lines(shared.root / "log"))


def test_sessions_are_capped_and_expire(project):
    wire = project.configure(limits={"max_sessions": 2}).wire()
    for name in "abc":
        wire.value("x = 1", session=name)
    assert "limits.max_sessions" in wire.execute("1", session="a")["notes"][0]
    eventually(lambda: len(workers(wire.pid)) == 2)
    wire = project.configure(session={"idle_seconds": 0.2}).wire()
    wire.value("x = 1")
    eventually(lambda: not workers(wire.pid))
    assert "expired" in wire.execute("1")["notes"][0]


@pytest.mark.parametrize("era", ERAS)
def test_artifacts_and_results_are_stored_and_are_resources(project, era):
    agent = project.agent(mode=era)
    outcome = agent.execute(
        "await save_artifact(b'\\xff\\x00', '../../evil.bin', 'why'), await save_result({'a': [1]})"
    )
    (artifact, result), [entry] = outcome["value"], outcome["artifacts"]
    assert entry == {
        "handle": artifact,
        "filename": "../../evil.bin",
        "size_bytes": 2,
        "uri": f"toolplane://artifacts/{artifact}",
        "label": "why",
    }
    code = f"(await load_artifact({artifact!r})).hex(), (await load_artifact('../../evil.bin')).hex(), await load_result({result!r}), await list_artifacts()"
    assert agent.value(code, session="other") == ["ff00", "ff00", {"a": [1]}, [entry]]
    assert entry["uri"] in [resource["uri"] for resource in agent.ask("list_resources")["resources"]]
    assert agent.ask("read_resource", entry["uri"])["contents"][0]["blob"] == "/wA="
    assert agent.ask("read_resource", f"toolplane://results/{result}")["contents"][0]["text"] == '{"a":[1]}'
    with pytest.raises(MCPError, match="unknown or has expired"):
        agent.ask("read_resource", "toolplane://artifacts/..%2Fhistory.db")
    assert not list(project.root.rglob("evil.bin"))


def test_artifacts_have_a_quota_and_an_expiry(project):
    wire = project.configure(artifacts={"max_entries": 1, "max_entry_bytes": 10}, results={"ttl_seconds": 0.2}).wire()
    assert "max_entry_bytes" in wire.error("await save_artifact(b'x' * 11)")["hint"]
    assert "max_entries" in wire.error("await save_artifact('a'); await save_artifact('b')")["hint"]
    assert (
        "expired" in wire.error("handle = await save_result(1)\ntime.sleep(1.2)\nawait load_result(handle)")["message"]
    )


def test_the_workspace_is_read_only_by_default_and_has_a_quota(project):
    (project.folder / "a.txt").write_text("a")
    wire = project.configure(workspace={"path": "."}).wire()
    assert wire.value("os.getcwd(), open('a.txt').read()") == ["/workspace", "a"]
    for mode in ("w", "a", "r+"):
        assert 'workspace.access = "write"' in wire.error(f"open('a.txt', {mode!r}).write('b')")["hint"]
    (project.folder / "a.txt").write_text("changed on the host")
    assert wire.value("open('a.txt').read()") == "changed on the host"
    wire = project.configure(workspace={"path": ".", "access": "write", "max_write_mb": 1}).wire()
    assert "max_write_mb" in wire.error("pathlib.Path('big').write_bytes(bytes(2 << 20))")["hint"]
