"""Runs in the sandbox: loads one module of CPython's tests, and runs one case for each call."""

import asyncio
import concurrent.futures
import contextvars
import importlib
import os
import subprocess
import sys
import tempfile
import unittest

#: In the order in which unittest runs them.
cases = []


class Result(unittest.TestResult):
    """One for the whole module, since unittest keeps in it which class and module are set up."""

    # With this, a suite leaves its class set up for the next case.
    _testRunEntered = True

    def addError(self, test, error):
        # A case that ran out of time may have left anything half done, so the run has to fail.
        if type(error[1]).__name__ == "Interrupt":
            raise error[1]
        super().addError(test, error)


result = Result()


def lift_skips():
    """CPython skips on Emscripten just the cases that would show a difference."""
    from test import support
    from test.support import threading_helper

    support.is_emscripten = False
    support.is_wasm32 = False
    # Whole modules, such as asyncio's, are skipped without this.
    support.has_socket_support = True
    threading_helper.can_start_thread = True
    # The helpers of the thread pool's tests name it, and Pyodide has no other interpreters.
    concurrent.futures.InterpreterPoolExecutor = None
    # It would ask the module `resource`, which Pyodide lacks.
    support.skip_if_unlimited_stack_size = lambda test: test
    # These are the cases that need a network, a screen, gigabytes or minutes.
    support.use_resources = {}
    support.verbose = 0
    support.SHORT_TIMEOUT = 5
    support.LONG_TIMEOUT = 5


def start_the_hosts_python():
    """The tests of subprocess start another Python, which the sandbox refuses. The host's is an allowed binary."""
    from test import support

    support.has_subprocess_support = True
    start = subprocess.Popen.__init__

    def start_on_host(process, args, *more, **options):
        if isinstance(args, list | tuple) and args and args[0] == sys.executable:
            args = ["python3", *args[1:]]
        start(process, args, *more, **options)

    subprocess.Popen.__init__ = start_on_host


def use_the_snippets_loop():
    """unittest would make an `asyncio.Runner`, which refuses to start since a snippet's loop always runs."""
    loop = asyncio.get_running_loop()

    class Runner:
        def get_loop(self):
            return loop

        def run(self, coroutine, context):
            return loop.run_until_complete(loop.create_task(coroutine, context=context))

        def close(self):
            pass

    def set_up(case):
        case._asyncioRunner = Runner()
        # The context that it got when it was loaded belongs to a run that is over.
        case._asyncioTestContext = contextvars.copy_context()

    unittest.IsolatedAsyncioTestCase._setupAsyncioRunner = set_up


def use_one_zoneinfo():
    """The tests want the module both in Python and in C, and Pyodide has only the latter."""
    import zoneinfo

    from test.test_zoneinfo import _support

    _support.get_modules = lambda: (zoneinfo, zoneinfo)


def flatten(suite):
    for test in suite:
        if isinstance(test, unittest.TestSuite):
            yield from flatten(test)
        else:
            yield test


def failing_with(error):
    def fail():
        raise AssertionError(repr(error)) from error

    return unittest.FunctionTestCase(fail)


def load(module, folder):
    """The names of the module's cases. They work in `folder`, temporary files included."""
    global home
    home = os.path.abspath(folder)
    os.mkdir(home)
    os.chdir(home)
    os.environ["TMPDIR"] = home
    tempfile.tempdir = None
    lift_skips()
    if module.startswith("test_asyncio"):
        use_the_snippets_loop()
    if module.startswith("test_zoneinfo"):
        use_one_zoneinfo()
    # Elsewhere a case that starts Python would test the host's, so it stays skipped.
    if module in ("test_subprocess", "test_popen", "test_shutil"):
        start_the_hosts_python()
    try:
        tests = importlib.import_module(f"test.{module}")
    except Exception as error:
        # A module that skips itself counts as a failure too, so that the list has to say why.
        cases.append(failing_with(error))
        return ["import"]
    cases.extend(flatten(unittest.TestLoader().loadTestsFromModule(tests)))
    return [case.id().removeprefix("test.").removeprefix(f"{module}.").replace(" ", "_") for case in cases]


def run(number):
    """How the case ended, and why."""
    started = result.testsRun
    unittest.TestSuite([cases[number]]).run(result)
    os.chdir(home)
    # A case does not start if its class could not be set up, and then shares the outcome of that.
    problems = [text for _, text in result.errors + result.failures]
    problems += ["It passed, and CPython expects it to fail." for _ in result.unexpectedSuccesses]
    skips = [reason for test, reason in result.skipped if not hasattr(test, "test_case")]
    for outcomes in (result.errors, result.failures, result.unexpectedSuccesses, result.skipped):
        outcomes.clear()
    if problems:
        result.last = "failed", problems[0][-2000:].encode(errors="replace").decode()
    elif skips:
        result.last = "skipped", skips[0]
    elif result.testsRun > started:
        result.last = "passed", ""
    return result.last
