"""What the workspace hides, and what writing to it costs."""

import contextlib
import os
import sqlite3

import pytest
from test_backends import configure

from support import faulty, toml

READ_EVERYTHING = """
seen = []
for folder, _, names in os.walk('.'):
    for name in names:
        with contextlib.suppress(OSError), open(os.path.join(folder, name), 'rb') as file:
            if file.read(1):
                seen.append(os.path.join(folder, name))
sorted(seen)
"""


def add_tables(project, **tables):
    with project.config.open("a") as config:
        config.writelines(f"{name} = {toml(table)}\n" for name, table in tables.items())


@pytest.mark.parametrize("backend", ["pyodide", "bwrap", "docker"])
def test_our_own_files_inside_the_workspace_are_hidden(project, backend):
    folder = project.folder
    project.own_cache().parent.rename(folder / "cache")
    project.env |= {"XDG_CACHE_HOME": str(folder / "cache"), "XDG_STATE_HOME": str(folder / "state"), "KEPT": "kept"}
    add_tables(configure(project, backend), store={"url": "${KEPT}"}, audit={"enabled": True, "path": "audit.jsonl"})
    (folder / "kept").mkdir()
    (folder / "kept/mine.txt").write_text("the user's own")
    (folder / "alias").symlink_to("kept/v1")
    (folder / "log").symlink_to("audit.jsonl")
    wire = project.wire()

    # The store and the log are first written when the worker is already running.
    handle = wire.value("import contextlib\nawait s.echo()\nawait save_artifact('private')")
    [artifact] = (folder / "kept/v1").glob(f"*/{handle}")
    snapshot = next((folder / "cache/toolplane/snapshots").iterdir())
    private = [artifact, snapshot, folder / "state/toolplane/history.db", folder / "audit.jsonl", folder / "log"]
    private.append(folder / "alias" / artifact.parent.name / handle)
    assert wire.value(READ_EVERYTHING) == ["./kept/mine.txt", "./toolplane.toml"]
    for path in private:
        assert path.stat().st_size > 0
        inputs = {"path": str(path.relative_to(folder))}
        read = wire.execute("open(path, 'rb').read().hex()", inputs=inputs)
        if backend == "pyodide":
            assert read["error"]["type"] == "PermissionError", read
        else:
            assert read["value"] == "" or read["error"]["type"] in ("PermissionError", "FileNotFoundError"), read
        for code in ("open(path, 'w')", "os.rename('kept/mine.txt', path)"):
            assert wire.error(code, inputs=inputs)["type"] == "PermissionError", (code, path)
    if backend == "pyodide":
        assert wire.value("[os.listdir(name) for name in ('.', 'cache', 'kept', 'state')]") == [
            ["cache", "kept", "state", "toolplane.toml"],
            [],
            ["mine.txt"],
            [],
        ]


def test_a_store_at_the_top_of_the_workspace_is_hidden_and_gives_away_no_names(project):
    wire = project.configure(workspace={"path": ".", "access": "write"}, store={"url": "."}).wire()
    wire.value("await save_artifact('private')")
    [owner] = (project.folder / "v1").iterdir()
    ask = "import _toolplane.core.host as h\nh.ask({'kind': 'file', 'operation': {'do': 'stat', 'path': path}})"
    for name in (owner.name, "missing"):
        assert wire.value(ask, inputs={"path": f"/workspace/v1/{name}"}) == {"errno": "EACCES"}
    assert wire.error("open('v1/planted', 'w')")["type"] == "PermissionError"
    assert wire.value("open('a', 'w').close()\nos.listdir()") == ["a", "toolplane.toml"]


@pytest.fixture(scope="module")
def one_megabyte(shared):
    return shared.configure(workspace={"path": ".", "access": "write", "max_write_mb": 1}).wire()


WRITE = "def write(name, kb): pathlib.Path(name).write_bytes(bytes(kb << 10))\n"


@pytest.mark.parametrize(
    "code",
    [
        "for _ in range(9): write('a', 300); os.remove('a')",
        "for _ in range(9): write('a', 300)\nos.remove('a')",
        "for _ in range(9): write('a', 300); os.truncate('a', 1)\nos.remove('a')",
        "for _ in range(9): write('new', 300); os.replace('new', 'a')\nos.remove('a')",
        "for _ in range(9): os.mkdir('d'); write('d/a', 300); os.rename('d', 'e'); shutil.rmtree('e')",
        "for _ in range(300): os.mkdir('d'); os.rmdir('d')",
    ],
)
def test_deleting_gives_the_space_back(one_megabyte, code):
    one_megabyte.value(WRITE + code)
    # With its entry, this file takes the whole quota.
    one_megabyte.value("write('all', 1020)\nos.remove('all')")


@pytest.mark.parametrize(
    "code",
    [
        "os.remove('users')",
        "os.truncate('users', 0)",
        "os.replace('ours', 'users')",
        "import _toolplane.core.host as h\nh.ask({'kind': 'file', 'operation': {'do': 'rename', 'path': '/workspace/ours', 'to': '/workspace/ours'}})",
    ],
)
def test_only_what_was_spent_comes_back(project, code):
    (project.folder / "users").write_bytes(bytes(5 << 20))
    wire = project.configure(workspace={"path": ".", "access": "write", "max_write_mb": 1}).wire()
    wire.value(f"{WRITE}write('ours', 600)\n{code}")
    assert "max_write_mb" in wire.error("write('more', 600)")["hint"]


def test_reading_through_a_folder_gives_each_file_as_it_is_now(project):
    folder = project.folder
    expected = {f"{number:03}.txt": str(number) * (number % 7) * 300 for number in range(400)}
    expected["200.txt"] = "large" * 40_000
    for name, text in expected.items():
        (folder / name).write_text(text)
    (project.root / "outside").write_text("not for snippets")
    (folder / "100a.txt").symlink_to(project.root / "outside")
    (folder / "150a.txt").symlink_to("001.txt")
    expected["150a.txt"] = expected["001.txt"]
    wire = project.configure(
        {"s": faulty()}, workspace={"path": ".", "access": "write"}, audit={"enabled": True, "path": "250a.txt"}
    ).wire()
    # Each hidden name follows files that are read ahead. Every tenth file is changed just before its turn.
    code = """import contextlib
await s.echo()
seen = {}
for name in sorted({'100a.txt', '250a.txt', *(name for name in os.listdir() if name.endswith('.txt'))}):
    if name.endswith('9.txt'):
        pathlib.Path(name).write_text('new')
    with contextlib.suppress(OSError), open(name) as file:
        seen[name] = file.read()
[name for name in {*seen, *expected} if seen.get(name) != expected.get(name)]"""
    expected |= {name: "new" for name in expected if name.endswith("9.txt")}
    assert wire.value(code, inputs={"expected": expected}) == []


def test_a_database_that_was_replaced_is_left_alone(project):
    client = project.configure({}, workspace={"path": ".", "access": "write"}).wire()
    client.value("old = sqlite3.connect('db')\nold.execute('create table old(a)').close()")
    with contextlib.closing(sqlite3.connect(project.folder / "new")) as new:
        new.execute("create table new(a)")
    wanted = (project.folder / "new").read_bytes()
    (project.folder / "new").replace(project.folder / "db")
    assert "readonly" in client.error("old.execute('insert into old values(1)')\nold.commit()")["message"]
    assert (project.folder / "db").read_bytes() == wanted
    assert not (project.folder / "db-journal").exists()


@pytest.mark.parametrize("backend", ["pyodide", "remote"])
def test_a_listing_has_the_links_that_cannot_be_followed_and_notes_what_it_lacks(project, backend):
    folder = project.folder / "tree"
    folder.mkdir()
    (project.root / "outside").write_text("secret")
    for name, target in {"dangling": "absent", "out": project.root / "outside", "up": ".."}.items():
        (folder / name).symlink_to(target)
    wire = configure(project, backend).wire()
    code = "[(e.name, e.is_symlink(), e.is_file(), os.path.islink(e)) for e in os.scandir('./tree')], os.readlink('tree/dangling')"
    assert wire.value(code) == [[[name, True, False, True] for name in ("dangling", "out", "up")], "absent"]
    assert wire.value("[folder for folder, *_ in os.walk('tree')], os.path.exists('x\\udfff')") == [["tree"], False]
    assert wire.error("open('tree/out')")["type"] == "PermissionError"
    wire.value("shutil.rmtree('tree')")
    assert not folder.exists() and (project.root / "outside").exists() and project.config.exists()
    (project.folder / os.fsdecode(b"caf\xe9")).touch()
    assert "not UTF-8" in wire.execute("os.listdir()")["notes"][0]


@pytest.mark.parametrize("backend", ["pyodide", "remote"])
def test_removing_a_tree_leaves_what_its_links_lead_to(project, backend):
    (project.folder / "keep").mkdir()
    (project.folder / "keep/data").write_text("precious")
    tree = project.folder / "tree"
    tree.mkdir()
    for number in range(20):
        (tree / f"folder{number}").symlink_to("../keep")
    (tree / "file").symlink_to("../keep/data")
    wire = configure(project, backend).wire()
    code = """[(e.is_symlink(), e.is_dir(), os.path.isdir('./tree/folder9')) for e in os.scandir('./tree')][:2], \\
    Path('tree/file').is_symlink(), Path('tree/folder0/data').is_symlink(), str(Path('tree/file').resolve()), Path('tree/file').read_text()"""
    assert wire.value(code) == [
        [[True, False, True], [True, True, True]],
        True,
        False,
        "/workspace/keep/data",
        "precious",
    ]
    wire.value("shutil.rmtree('tree')")
    assert not tree.exists() and (project.folder / "keep/data").read_text() == "precious"
