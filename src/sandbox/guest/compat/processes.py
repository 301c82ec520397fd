"""`subprocess` under Pyodide. A process is one call of an allowed binary, under the same policy as any other.

The host takes a binary's input whole and gives its output whole, so a process starts once its input is complete, and
nothing can be read before it has ended.
"""

import asyncio
import inspect
import io
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from types import GenericAlias
from typing import Any, NoReturn

from ..api import host_paths, stand_ins
from ..api.capabilities import CommandCall, start_command
from ..core import hooks, host
from ..core.errors import PlanEnds, with_hint
from ..core.frames import OrderConfigure, OrderRun

#: The host sets these for every binary, to the effect that a snippet would want of them.
_HOSTS_VARIABLES = {"PATH", "PAGER", "GIT_PAGER", "GH_PAGER", "NO_COLOR", "GIT_TERMINAL_PROMPT"}
_SHELL_SYNTAX = set("|&;<>()$`*?~\n")
_PARAMETERS = inspect.signature(subprocess.Popen).parameters
_BEYOND_US = {"user", "group", "extra_groups", "umask", "preexec_fn", "pass_fds"}
_which_in_folders = shutil.which

#: Whether /workspace is a folder of the user's, and not an empty scratch folder.
has_own_workspace = False
#: What `os.environ` held before the first snippet.
first_environment: dict[str, str] = {}
_unfinished: list["Popen"] = []


def which(cmd: Any, mode: int = os.F_OK | os.X_OK, path: Any = None) -> str | None:
    """The path on the host of a binary that is allowed, or None."""
    if path is not None and path != os.environ.get("PATH"):
        return _which_in_folders(os.fsdecode(cmd), mode, path)
    name = os.fsdecode(cmd)
    found: str | None = host.ask({"kind": "which", "binary": _binary_name(name)})
    return found


def _binary_name(program: str) -> str:
    """Rules know a binary by its name, so the path that `which` gives for it is turned back into that."""
    name = os.path.basename(program.replace("\\", "/"))
    for candidate in {name, os.path.splitext(name)[0]} - {program}:
        if host.ask({"kind": "which", "binary": candidate}) == program:
            return candidate
    return program


def refuse_shell(command: Any, *_: Any, **__: Any) -> NoReturn:
    line = os.fsdecode(command) if isinstance(command, str | bytes) else " ".join(map(str, command))
    if line.split()[:1] in (["pip"], ["pip3"]):
        hint = "There is no pip here; importing a package installs it."
    elif _SHELL_SYNTAX.isdisjoint(line) and line.count('"') % 2 == line.count("'") % 2 == 0 and "\\" not in line:
        hint = f"Call an allowed binary with a list: subprocess.run({shlex.split(line)!r:.300}, capture_output=True, text=True)."
    else:
        hint = (
            "Call an allowed binary with a list of arguments, as in subprocess.run(['git', 'status']). For a pipe, "
            "pass one's stdout as the next one's `input`; for wildcards, use glob.glob."
        )
    raise with_hint(OSError("the sandbox has no shell"), hint)


def _check_environment(env: Mapping[Any, Any] | None) -> None:
    """A variable such as GIT_SSH_COMMAND runs any program, so none is passed on. Ignoring one could change a result."""
    given = os.environ if env is None else {os.fsdecode(name): os.fsdecode(value) for name, value in env.items()}
    known = first_environment if env is None else os.environ
    changed = sorted(name for name in given.keys() - _HOSTS_VARIABLES if given[name] != known.get(name))
    step = "Use the binary's own options, or ask the user to set it in `env` under [cli]."
    if env is not None and changed:
        raise with_hint(PermissionError(f"a snippet cannot set {', '.join(changed)} for a binary"), step)
    if env is not None and os.environ.keys() - given.keys():
        host.current.get().note(
            "`env` takes no variable away: a binary always gets the environment that [cli] gives it."
        )
    # Libraries set variables for themselves as they load.
    changed = [name for name in changed if not name.startswith(("LD_", "KMP_", "OPENBLAS_", "MPL"))]
    if changed:
        host.current.get().note(f"A binary does not see os.environ, so it ran without {', '.join(changed)}. {step}")


def _check_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name not in _PARAMETERS:
            raise TypeError(f"Popen.__init__() got an unexpected keyword argument {name!r}")
        if name in _BEYOND_US and value not in (_PARAMETERS[name].default, []):
            host.current.get().note(f"A binary runs on the host as toolplane's user, so `{name}` had no effect.")


def _is_sandboxs_own(word: str) -> bool:
    return word.startswith("/tmp/") and not (host_paths.alias and word.startswith(host_paths.alias))


def _folder_for(cwd: Any, arguments: list[str]) -> str | None:
    """The `_cwd` of the call. None is the project's folder, where other calls of a binary run too."""
    if cwd is not None:
        folder = os.fsdecode(cwd)
        return os.path.abspath(folder) if has_own_workspace or (folder != "." and os.path.isdir(folder)) else folder
    names_scratch_file = any(
        word.strip("./") and not os.path.isabs(word) and os.path.exists(word) for word in arguments
    )
    return os.getcwd() if has_own_workspace or names_scratch_file or os.getcwd() != "/workspace" else None


class _Input(io.BytesIO):
    """What is written to a process before it starts."""

    def __init__(self, process: "Popen") -> None:
        super().__init__()
        self._process = process

    def write(self, data: Any) -> int:
        if self._process.has_started:
            error = BrokenPipeError("the process has had all its input")
            raise with_hint(
                error, "A binary cannot be talked to line by line. Pass all its input at once, as `input=`."
            )
        return super().write(data)

    def close(self) -> None:
        if not self.closed and self._process in _unfinished:
            self._process.start()
        super().close()


class _Output(io.RawIOBase):
    """Reading waits for the end of the process."""

    def __init__(self, process: "Popen", stream: str) -> None:
        self._process = process
        self._stream = stream
        self._rest: io.BytesIO | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._rest is None:
            self._process.wait()
            self._rest = io.BytesIO(self._process.output.get(self._stream, b""))
        return self._rest.readinto(buffer)


def _read_all(source: Any) -> bytes:
    """From a descriptor, a file, or another process's output."""
    if isinstance(source, int):
        with open(source, "rb", closefd=False) as file:
            return file.read()
    data: bytes = getattr(source, "buffer", source).read()
    return data


class Popen:
    """Stands in for `subprocess.Popen`, and so serves `run`, `call` and `check_output` too."""

    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]

    def __init__(
        self,
        args: Any,
        bufsize: int = -1,
        executable: Any = None,
        stdin: Any = None,
        stdout: Any = None,
        stderr: Any = None,
        *,
        shell: bool = False,
        cwd: Any = None,
        env: Mapping[Any, Any] | None = None,
        text: bool | None = None,
        universal_newlines: bool | None = None,
        encoding: str | None = None,
        errors: str | None = None,
        **options: Any,
    ) -> None:
        words = [os.fsdecode(word) for word in ([args] if isinstance(args, str | bytes | os.PathLike) else args)]
        if shell or (len(words) == 1 and " " in words[0] and which(words[0]) is None):
            refuse_shell(args)
        if words[0] == sys.executable:
            hint = "Run that code in the snippet itself. There is no pip here; importing a package installs it."
            raise with_hint(OSError("the sandbox cannot start another Python"), hint)
        _check_environment(env)
        _check_options(options)
        self.args = args
        self.pid = 0
        self.returncode: int | None = None
        self.output: dict[str, bytes] = {}
        self._binary = _binary_name(os.fsdecode(executable or words[0]))
        self._options: dict[str, Any] = {"_": words[1:], "_cwd": _folder_for(cwd, words[1:])}
        self._targets = {"stdout": stdout, "stderr": stderr}
        self._call: CommandCall | None = None
        self._typed = _Input(self) if stdin == subprocess.PIPE else None

        def opened(stream: Any) -> Any:
            is_text = text or universal_newlines or encoding or errors
            return io.TextIOWrapper(stream, encoding, errors, write_through=True) if is_text else stream

        self.stdin = self._typed and opened(self._typed)
        self.stdout = opened(io.BufferedReader(_Output(self, "stdout"))) if stdout == subprocess.PIPE else None
        self.stderr = opened(io.BufferedReader(_Output(self, "stderr"))) if stderr == subprocess.PIPE else None
        if stdin not in (None, subprocess.PIPE, subprocess.DEVNULL, sys.stdin):
            self._options["_stdin"] = _read_all(stdin)
        _unfinished.append(self)
        if which(self._binary) is None:
            # The call is refused, and CPython raises for a program that cannot start at this point too.
            self.wait()
        elif self._typed is None:
            self.start()

    @property
    def has_started(self) -> bool:
        return self._call is not None

    def start(self) -> CommandCall:
        if self._call is None:
            if self._typed is not None:
                self._options["_stdin"] = self._typed.getvalue()
            self._call = start_command(self._binary, (), self._options)
            self._call.expect_no_await()
        return self._call

    def _end(self, returncode: int) -> None:
        self.returncode = returncode
        _unfinished.remove(self)

    def _collect(self) -> None:
        try:
            result = stand_ins.require(self.start().result(), "the exit code in")
        except (Exception, PlanEnds):
            self._end(127)
            raise
        self._end(result["exit_code"])
        self.output = {stream: result[stream].encode(errors="surrogateescape") for stream in self._targets}
        if self.returncode and any(_is_sandboxs_own(word) for word in self._options["_"]):
            host.current.get().note(
                "A binary runs on the host, which has another /tmp. Put the file in /workspace, and pass host_path(path)."
            )
        if self._targets["stderr"] == subprocess.STDOUT:
            self.output["stdout"] += self.output.pop("stderr")
        for (stream, data), inherited in zip(self.output.items(), (1, 2), strict=False):
            target = inherited if self._targets[stream] is None else self._targets[stream]
            if data and target not in (subprocess.PIPE, subprocess.DEVNULL):
                with open(target if isinstance(target, int) else target.fileno(), "wb", closefd=False) as file:
                    file.write(data)

    def wait(self, timeout: float | None = None) -> int:
        if self.returncode is None:
            call = self.start()
            deadline = time.monotonic() + (timeout or 0)
            while timeout is not None and not call.is_done():
                if time.monotonic() >= deadline:
                    raise subprocess.TimeoutExpired(self.args, timeout)
                host.wait(deadline - time.monotonic())
            self._collect()
        return self.returncode or 0

    def poll(self) -> int | None:
        if self.returncode is None and self._call is not None:
            host.wait(0)
            if self._call.is_done():
                self._collect()
        return self.returncode

    def communicate(self, input: Any = None, timeout: float | None = None) -> tuple[Any, Any]:
        if self.stdin and not self.stdin.closed:
            if input:
                self.stdin.write(input)
            self.stdin.close()
        self.wait(timeout)
        return self.stdout and self.stdout.read(), self.stderr and self.stderr.read()

    def send_signal(self, number: int) -> None:
        """Any signal ends the process, and what it had printed is lost."""
        if self.poll() is None:
            self._end(-number)
            if self._call is not None:
                self._call.cancel()

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)

    def __enter__(self) -> "Popen":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None and not issubclass(kind, Exception):
            self.kill()
        self.wait()


class _AsyncInput:
    """As much of `asyncio.StreamWriter` as a process's input needs."""

    def __init__(self, stream: _Input) -> None:
        self.write = stream.write
        self.writelines = stream.writelines
        self.close = self.write_eof = stream.close

    async def drain(self) -> None:
        """Nothing is buffered on the way."""

    wait_closed = drain


class _AsyncOutput(asyncio.StreamReader):
    def __init__(self, process: "AsyncProcess", stream: str) -> None:
        super().__init__(sys.maxsize)
        self._process = process
        self._stream = stream

    async def _wait_for_data(self, func_name: str) -> None:
        await self._process.wait()
        self.feed_data(self._process.popen.output.get(self._stream, b""))
        self.feed_eof()


class AsyncProcess:
    """Stands in for `asyncio.subprocess.Process`."""

    def __init__(self, popen: Popen) -> None:
        self.popen = popen
        self.pid = popen.pid
        self.kill = popen.kill
        self.terminate = popen.terminate
        self.send_signal = popen.send_signal
        self.stdin = popen.stdin and _AsyncInput(popen.stdin)
        self.stdout = popen.stdout and _AsyncOutput(self, "stdout")
        self.stderr = popen.stderr and _AsyncOutput(self, "stderr")

    @property
    def returncode(self) -> int | None:
        return self.popen.poll()

    async def wait(self) -> int:
        if self.popen.returncode is None:
            await self.popen.start().until_done()
        return self.popen.wait()

    async def communicate(self, input: bytes | None = None) -> tuple[Any, Any]:
        if self.stdin and input:
            self.stdin.write(input)
        await self.wait()
        return self.stdout and await self.stdout.read(), self.stderr and await self.stderr.read()


async def create_subprocess_exec(program: Any, *args: Any, **options: Any) -> AsyncProcess:
    return AsyncProcess(Popen([program, *args], **options))


def finish() -> None:
    """A process that nobody waited for still runs to its end, and prints what it prints."""
    for process in list(_unfinished):
        process.wait()


def forget_unfinished() -> None:
    """After a failure, their calls end with the run."""
    for process in _unfinished:
        process.returncode = -signal.SIGKILL
    _unfinished.clear()


def _adopt_config(order: OrderConfigure) -> None:
    global has_own_workspace
    has_own_workspace = order["has_own_workspace"]
    first_environment["TZ"] = os.environ.get("TZ", "")


def _note_environment(order: OrderRun) -> None:
    if order["number"] == 1:
        first_environment.update(os.environ)


def install() -> None:
    vars(os).update(system=refuse_shell, popen=refuse_shell)
    vars(shutil).update(which=which)
    vars(subprocess).update(Popen=Popen)
    for module in (asyncio, asyncio.subprocess):
        vars(module).update(create_subprocess_exec=create_subprocess_exec, create_subprocess_shell=refuse_shell)
    hooks.on_configure.append(_adopt_config)
    hooks.on_run.append(_note_environment)
    hooks.after_last_line.append(finish)
    hooks.after_run.append(forget_unfinished)
