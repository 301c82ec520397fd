"""Copies the wheels that an archive holds into a folder: extract_wheels.py ARCHIVE FOLDER."""

import sys
import zipfile
from pathlib import Path

with zipfile.ZipFile(sys.argv[1]) as archive:
    for name in archive.namelist():
        if name.endswith(".whl"):
            Path(sys.argv[2], Path(name).name).write_bytes(archive.read(name))
