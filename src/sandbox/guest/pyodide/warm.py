"""Runs before the memory snapshot is taken, so that no worker pays for these imports."""

import gc

for _name in [
    "base64",
    "collections",
    "copy",
    "csv",
    "datetime",
    "decimal",
    "fractions",
    "functools",
    "glob",
    "hashlib",
    "html",
    "itertools",
    "math",
    "operator",
    "pathlib",
    "pprint",
    "re",
    "shutil",
    "statistics",
    "string",
    "tempfile",
    "textwrap",
    "unicodedata",
    "urllib.parse",
    "zoneinfo",
    "_strptime",
    "encodings.ascii",
    "encodings.latin_1",
    "encodings.utf_8_sig",
    "encodings.cp437",
]:
    __import__(_name)

# The collector would otherwise walk all of this again and again while a large result is parsed.
gc.collect()
gc.freeze()
