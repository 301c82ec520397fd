"""Workers that start from a snapshot of the project's imports, and files that arrive with their `open`."""

import shutil
import time

import pytest

from support import WHEELS, eventually, faulty, stop

IMPORTS = "import pandas, matplotlib.pyplot, scipy.linalg"
#: Only a worker from such a snapshot has anything hidden.
IS_PRELOADED = "bool(sys.modules['_toolplane.pyodide.preloaded']._hidden)"


def configure(project, **packages):
    packages = {"find_links": [WHEELS], "offline": True, **packages}
    return project.configure({"s": faulty()}, packages=packages, workspace={"path": ".", "access": "write"})


def warm(project, code):
    """A server whose new sessions start from a snapshot of what the code imports."""
    wire = project.wire()
    wire.value(code, timeout_seconds=300)
    names = map(str, range(10**6))
    eventually(lambda: wire.value(IS_PRELOADED, session=next(names)) or time.sleep(1), 120)
    stop(wire.process)
    return project.wire()


@pytest.fixture(scope="module")
def wire(shared):
    return warm(configure(shared), IMPORTS)


def test_nothing_shows_until_it_is_imported(wire, shared):
    (shared.folder / "secrets.py").write_text("own = 1")
    (shared.folder / "cycler.py").write_text("own = 2")
    visible = "[name for name in ('numpy', 'pandas', 'matplotlib') if name in sys.modules]"
    assert wire.value(f"{IS_PRELOADED}, {visible}", session="a") == [True, []]
    assert wire.value("import secrets, cycler\nsecrets.own, cycler.own", session="a") == [1, 2]
    assert wire.value(f"importlib.util.find_spec('numpy').name\nimport pandas\n{visible}", session="a") == [
        "numpy",
        "pandas",
    ]
    for name in ("secrets.py", "cycler.py"):
        (shared.folder / name).unlink()


def test_the_libraries_work_and_others_load_beside_them(wire, shared):
    (shared.folder / "matplotlibrc").write_text("lines.linewidth: 7")
    code = """import lxml.etree, pandas as pd, matplotlib.pyplot as plt, scipy.linalg, scipy.optimize, pickle
frame = pickle.loads(pickle.dumps(pd.DataFrame({"k": list("aab"), "n": [2**40, 1, 2]})))
frame.plot.bar()
root = scipy.optimize.brentq(lambda x: x * x - 4, 0, 3)
frame.groupby("k").n.sum(), scipy.linalg.det([[2, 0], [0, 3]]), round(root, 6), plt.rcParams["lines.linewidth"]"""
    outcome = wire.execute(code, session="b", timeout_seconds=300)
    assert (outcome.get("value"), len(outcome.get("images", ()))) == ([{"a": 2**40 + 1, "b": 2}, 6, 2, 7], 1), outcome
    (shared.folder / "matplotlibrc").unlink()


def test_settings_from_before_the_import_count_as_they_would(wire, shared):
    (shared.folder / "matplotlibrc").write_text("lines.linewidth: 4\ntimezone: Europe/Paris")
    code = """warnings.simplefilter("error")
import matplotlib, numpy
zone = matplotlib.rcParams["timezone"]
matplotlib.rc_file_defaults()
zone, matplotlib.rcParams["lines.linewidth"], len(numpy.polyfit([1, 1, 1], [1, 2, 3], 2))"""
    assert wire.value(code, session="settings") == ["Europe/Paris", 4, 3]
    (shared.folder / "matplotlibrc").unlink()


def test_a_library_that_was_never_imported_can_be_reached_safely(wire):
    assert wire.value("gc.unfreeze()\ngc.collect()\nlen(repr(object.__subclasses__())) > 1000", session="c") is True


def test_sessions_share_no_random_state_and_no_change(wire):
    code = """import numpy, pandas
was = hasattr(pandas, "planted")
pandas.planted = True
was, numpy.random.rand(), random.random(), tempfile.mktemp(), pandas.Series(range(10**6)).sample(1).item()"""
    first, second = (wire.value(code, session=name) for name in "de")
    assert [one == other for one, other in zip(first, second, strict=True)] == [True] + [False] * 4 and not first[0]


def test_doctor_gets_pandas_ready_and_a_bad_cache_costs_only_time(project):
    cache = project.own_cache()
    assert "compiling" in configure(project).run("doctor").stderr
    code = f"was = {IS_PRELOADED}\nimport pandas\nwas, pandas.Series([1, 2]).sum()"
    assert project.json("run", "-e", code)["value"] == [True, 3]
    [snapshot] = (cache / "imports/snapshots").iterdir()
    wire = project.wire()
    wire.value("kept = 1")
    with snapshot.open("r+b") as file:
        file.seek(30 << 20)
        file.write(b"damaged" * 1000)
    outcome = wire.execute(code)
    assert outcome["value"] == [False, 3] and "variables were lost" in outcome["notes"][0]
    stop(wire.process)
    # This is what a failed try leaves.
    snapshot.write_bytes(bytes(4))
    project.run("doctor")
    wire = project.wire()
    assert wire.value(code) == [True, 3]
    shutil.rmtree(cache / "packages")
    error = wire.error("import numpy.polynomial.laguerre, numpy.testing")
    assert "deleted from toolplane's cache" in error["hint"]
    assert wire.value("import numpy.testing\n1", session="new") == 1
    stop(wire.process)
    shutil.rmtree(cache / "packages")
    assert project.json("run", "-e", code)["value"] == [False, 3]


def test_the_first_start_shows_progress(project):
    project.env["XDG_CACHE_HOME"] = str(project.root / "cache")
    agent = project.agent()
    assert agent.value("1") == 1 and agent.progress[0].startswith("preparing Python")


def test_an_open_file_is_never_read_stale(project):
    (project.root / "edit.py").write_text("def write(text): open('a.txt', 'w').write(text)")
    (project.folder / "a.txt").write_text("first")
    wire = project.configure(python={"edit": {"path": "../edit.py"}}, workspace={"path": ".", "access": "write"}).wire()
    code = """seen = []
for n in range(50):
    with open("a.txt") as file:
        await edit.write(f"by a tool {n}")
        seen.append(file.read() == f"by a tool {n}")
    with open("a.txt") as file:
        Path("a.txt").write_text(f"own {n}")
        seen.append(file.read() == f"own {n}" and os.stat("a.txt").st_size == len(f"own {n}"))
held = open("a.txt")
all(seen)"""
    assert wire.value(code) is True
    (project.folder / "a.txt").write_text("between runs")
    assert wire.value("held.read()") == "between runs"
    polling = wire.start("Path('ready').touch()\nwhile Path('a.txt').read_text() != 'while busy': pass\n'seen'")
    eventually((project.folder / "ready").exists)
    (project.folder / "a.txt").write_text("while busy")
    assert wire.outcome(polling)["value"] == "seen"
