"""The docstring examples of the installed NumPy and pandas give on Pyodide what they give on CPython.

They are read at test time, and show what the changes to NumPy's integers would break. `TOOLPLANE_DOCSTRINGS` names
other packages to go through, such as "scipy sklearn".
"""

import json
import os
import re
import subprocess
import textwrap

import pytest
from differential import Native, Sandboxed, agree

from support import FIXTURES, TOOLS

PRELUDE = """import warnings, numpy as np, pandas as pd
warnings.simplefilter("ignore")
np.set_printoptions(precision=8, threshold=1000, edgeitems=3, linewidth=75, suppress=False, formatter=None, legacy=False)
np.seterr(all="ignore")
np.random.seed(0)
"""
SEPARATOR = "\x1e"
#: These draw, download, or show the machine itself: its clock, its memory, its files or its build. Resizing
#: a global array in place depends on the version of Python.
NOT_COMPARABLE = re.compile(
    r"plt\.|\.plot\b|\.hist\(|boxplot|matplotlib|https?://|clipboard|datasets\.fetch|scipy import datasets|"
    r"np\.empty|empty_like|ndarray\(|masked_all|default_rng\(\)|SeedSequence\(\)|RandomState\(\)|now\(|today\(|'now'|'today'|"
    r"\ba\.resize\(|timeit|\bid\(|\.ids\(|PCG64\(\)|nbytes|\.flags\b|getsizeof|memory_usage|\.info\(|show_(config|runtime|versions)|get_include|__array_interface__|\.ctypes\b"
)
#: The docstrings in which the two differ, by the entry of the manual's list that explains it.
KNOWN = {
    "Some arrays and positions that a library makes stay int32": """
        numpy.lib.recfunctions.find_duplicates numpy.ma.clump_masked numpy.ma.clump_unmasked
        numpy.ma.default_fill_value numpy.ma.diff numpy.ma.left_shift numpy.ma.MaskedArray.ptp
        numpy.ogrid numpy.vectorize pandas.CategoricalIndex.join
        pandas.CategoricalIndex.slice_indexer pandas.CategoricalIndex.slice_locs pandas.CategoricalIndex.sort_values
        pandas.DatetimeIndex.reindex pandas.IntervalIndex.get_loc pandas.MultiIndex.get_loc
        pandas.MultiIndex.get_loc_level pandas.MultiIndex.slice_locs pandas.MultiIndex.sortlevel
        pandas.api.typing.DataFrameGroupBy.indices""",
    "There are no floating-point flags": "numpy.errstate numpy.geterr numpy.geterrcall numpy.seterrcall",
    "What depends on the processor can differ": """
        numpy.argpartition numpy.linalg.eigh numpy.linalg.eigvalsh numpy.linalg.inv numpy.matrix.partition
        numpy.partition""",
}


def program(statements):
    """One snippet that runs each statement, whether or not the one before it raised."""
    handler = f"except Exception as error:\n    print('raised', type(error).__name__)\nprint({SEPARATOR!r})\n"
    # Indenting would change a string of several lines, so the statements come through ast.unparse, which has none.
    return PRELUDE + "".join(f"try:\n{textwrap.indent(code or 'pass', '    ')}\n{handler}" for code in statements)


def outputs(side, statements):
    outcome = side.run(program(statements))
    if outcome["raised"]:
        return [f"failed: {outcome['why']}"] * len(statements)
    return re.sub(r"0x[0-9a-fA-F]+", "0x", outcome["stdout"]).split(SEPARATOR)[:-1]


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("package", os.environ.get("TOOLPLANE_DOCSTRINGS", "numpy pandas").split())
def test_the_examples_agree(project, package):
    command = [TOOLS / "native/bin/python", FIXTURES / "docstring_examples.py", package]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    found = {name: codes for name, codes in found.items() if not NOT_COMPARABLE.search("\n".join(codes))}
    sandboxed, native = Sandboxed(project), Native(project)
    differences = {}
    for name, statements in found.items():
        for code, ours, theirs in zip(
            statements, outputs(sandboxed, statements), outputs(native, statements), strict=True
        ):
            if not agree(ours, theirs, tolerance=1e-6):
                differences.setdefault(
                    name, f"{code}\n  ours:   {ours.strip()[:300]}\n  theirs: {theirs.strip()[:300]}"
                )
    print(
        f"{package}: {sum(map(len, found.values()))} statements of {len(found)} docstrings, {len(differences)} differ"
    )
    assert len(found) > 100
    known = {name for names in KNOWN.values() for name in names.split() if name.startswith(package)}
    assert not differences.keys() - known, "\n".join(
        f"{name}: {differences[name]}" for name in differences.keys() - known
    )
    assert not known - differences.keys(), "these no longer differ, so take them out of KNOWN"
