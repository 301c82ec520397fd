"""Host helpers, and the runtime inside other programs."""

import asyncio
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest
from toolplane import Toolplane, ToolplaneError

from support import BINARY, FIXTURES, ROOT, faulty, posix_only


def test_host_helpers(project):
    (project.folder / "README.md").write_text("one\ntwo\n")
    (project.folder / "broken.py").write_text("import no_such_sdk")
    wire = project.configure(python={"repo": {"path": FIXTURES / "helpers.py"}, "broken": {"path": "broken.py"}}).wire()
    assert wire.value(
        "await repo.read_text(path='README.md'), await call_tool('py:repo/stats', {'path': 'README.md'})"
    ) == ["one\ntwo\n", {"lines": 2}]
    stubs = wire.schemas("repo")
    assert (
        "path: str,  # Relative to the project." in stubs
        and 'encoding: Literal["utf-8", "latin-1"] = "utf-8"' in stubs
        and "lines: int" in stubs
    )
    assert wire.search(tags=["python"]).count("[py:repo/") == 4
    pid = wire.value("await repo.pid()")
    assert "FileNotFoundError" in wire.error("await repo.read_text('missing')")["message"]
    assert "No module named 'no_such_sdk'" in wire.error("await broken.anything()")["message"]
    assert wire.value("await repo.pid()") == pid
    assert "exit status: 7" in wire.error("await repo.crash()")["message"]
    assert wire.value("await repo.pid()") != pid


def test_a_helper_inside_a_writable_workspace_is_refused(project):
    shutil.copy(FIXTURES / "helpers.py", project.folder)
    project.configure(python={"repo": {"path": "helpers.py"}}, workspace={"path": ".", "access": "write"})
    assert "inside the writable workspace" in project.run("config", "check", code=2).stderr


def test_the_rust_example(project):
    server = faulty()
    command = [BINARY.parent / "examples/embed", server["command"], *server["args"]]
    printed = subprocess.run(
        command, cwd=project.folder, env=project.env, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert printed[0] == "await crm.customer(id: int)  # Look a customer up. [py:crm/customer]"
    assert "    id: int,  # The customer's number." in printed and "extra [mcp:extra]: ready, 9 capabilities" in printed
    assert printed[-2:] == ['[{"id":7,"name":"Ada","card":null},"git"]', "PermissionError: customer 0 is off limits"]


def test_the_rust_library_plans_inspects_and_applies(project):
    printed = subprocess.check_output([BINARY.parent / "examples/plan"], cwd=project.folder, env=project.env, text=True)
    shown = [f'write py:mail/send {{"to":"{name}"}}' for name in ("Ada", "Grace")]
    assert printed.splitlines() == [*shown, "sent to Ada", "sent to Grace", "Success"]


def test_the_python_example(project):
    env = {**project.env, "PYTHONPATH": str(ROOT / "python"), "TOOLPLANE_BINARY": str(BINARY)}
    printed = subprocess.run(
        [sys.executable, "-W", "error", ROOT / "examples/library.py"],
        env=env,
        capture_output=True,
        text=True,
        check=True,
    )
    assert (printed.stdout, printed.stderr) == (
        "await add(x: int, y: int) -> int  # Add two numbers. (write) [py:host/add]\n5\n",
        "",
    )


@pytest.fixture
def inside(project, monkeypatch):
    for name, value in {**project.env, "TOOLPLANE_BINARY": str(BINARY)}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(project.folder)
    return project


def test_every_kind_of_source_can_be_registered(inside):
    from fastmcp_app import app

    async def read_text(path: str) -> str:
        return f"{path} read by {os.getpid()}"

    async def main():
        async with Toolplane(ambient_cli=False) as runtime:
            runtime.register_python_namespace("repo", {"read_text": read_text, "boom": lambda: 1 / 0})
            await runtime.register_mcp_config({"mcpServers": {"s": faulty()}})
            await runtime.register_mcp("demo", app)
            runtime.register_cli("vcs", "git", description="Version control.", tags={"scm"})
            code = "await repo.read_text(path), (await s.echo())['tool'], await demo.multiply(2, 3), await demo_multiply(a=1, b=1), (await vcs.version())['ok']"
            result = await runtime.execute(code, backend="pyodide-deno", inputs={"path": "a"}, packages=[])
            assert (result.ok, result.value) == (True, [f"a read by {os.getpid()}", "echo", 6, 1, True]), result
            assert "ZeroDivisionError" in (await runtime.execute("await repo.boom()")).error.message
            assert (await runtime.execute("await cli('ls')()")).error.type == "PermissionError"
            assert "Version control." in await runtime.search("", tags={"scm"})
            assert "async def multiply(a: int, b: int) -> int" in await runtime.get_schema(["demo.multiply"])
            with pytest.raises(ToolplaneError, match="cannot read the value"):
                await runtime.execute("sys.set_int_max_str_digits(0)\n10**5000")
            with pytest.raises(ToolplaneError, match="already taken"):
                runtime.register_python_namespace("repo", {"boom": read_text})
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(runtime.execute("await asyncio.sleep(40)"), 0.3)
            assert (await runtime.execute("path, 2**70")).value == ["a", 2**70]
        with pytest.raises(ToolplaneError, match="closed|ended"):
            await runtime.execute("1")

    asyncio.run(main())


def test_binaries_are_ambient_by_default_and_a_config_decides_for_itself(inside):
    runtime = Toolplane()
    assert [asyncio.run(runtime.execute("await echo('hi').text()")).value for _ in range(2)] == ["hi", "hi"]
    configured = asyncio.run(Toolplane.from_config(inside.configure({"s": faulty()}).config))
    assert asyncio.run(configured.execute("await s.echo()\nawait cli('echo')()")).calls == {"mcp:s/echo": 1}
    with pytest.raises(ToolplaneError, match="cannot read"):
        asyncio.run(Toolplane.from_config("missing.toml"))


def test_functions_get_what_their_hints_promise_and_return_exact_values(inside):
    def kinds(
        paths: tuple[Path, ...], days: dict[str, date], many: Sequence[date], one: None | Path, pair: tuple[Path, int]
    ):
        return [isinstance(value, Path | date) for value in (paths[1], days["a"], many[0], one, *pair)]

    def broken():
        yield 1
        raise RuntimeError("db down")

    async def rows():
        yield Decimal("12345678901234567.89")
        yield Decimal(2**53 + 1)

    async def main():
        async with Toolplane(ambient_cli=False) as runtime:
            runtime.register_python_namespace("f", {"kinds": kinds, "broken": broken, "rows": rows})
            code = "await f.kinds(['a', 'b'], {'a': '2026-01-02'}, ['2026-01-02'], 'c', ['d', 1]), await f.rows()"
            assert (await runtime.execute(code)).value == [[True] * 5 + [False], ["12345678901234567.89", 2**53 + 1]]
            assert "db down" in (await runtime.execute("await f.broken()")).error.message
            with pytest.raises(ToolplaneError, match="wrong kind") as refusal:
                await runtime.register_mcp_config({"mcpServers": {"s": {"url": "http://a", "headers": "Bearer hush"}}})
            assert "hush" not in str(refusal.value)

    asyncio.run(main())


@posix_only
def test_closing_waits_for_no_forked_child(inside):
    script = """import os, toolplane
runtime, (reading, writing) = toolplane.Toolplane(), os.pipe()
if os.fork() == 0:
    os.close(writing)
    os.read(reading, 1)
    os._exit(0)
runtime.close()"""
    subprocess.run([sys.executable, "-c", script], env={**os.environ, "PYTHONPATH": str(ROOT / "python")}, check=True)
