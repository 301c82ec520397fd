"""Runs Debian's clang on a command line that was meant for Chromium's. usage: compile.py COMPILER ARGUMENT..."""

import os
import re
import resource
import sys

#: Warnings, but not `-Wl,`; and what only Chromium's build of clang knows.
UNKNOWN = re.compile(r"-W(?!l,)|-fsanitize|-fno-lifetime-dse$|-fdiagnostics-show-inlining-chain$")

compiler, *arguments = sys.argv[1:]
# Only here: V8's own tools, which the build also runs, reserve far more address space than they use.
resource.setrlimit(resource.RLIMIT_AS, (6 << 30, 6 << 30))
kept = ["-O2" if argument == "-O3" else argument for argument in arguments if not UNKNOWN.match(argument)]
os.execv(compiler, [compiler, "-w", *kept])
