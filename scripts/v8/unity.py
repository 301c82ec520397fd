"""Answers V8's build when it asks which C++ files to compile together, and writes the files that include them."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="*")
    parser.add_argument("--generate", action="store_true")
    parser.add_argument("--compute-filenames", action="store_true")
    parser.add_argument("--cluster-size", type=int)
    parser.add_argument("--small-cluster-size", type=int)
    parser.add_argument("--small-cluster-dirs", action="append", default=[])
    for text in ("output-dir", "prefix", "strip-prefix", "include-prefix"):
        parser.add_argument(f"--{text}", default="")
    return parser.parse_args()


def batches(asked: argparse.Namespace) -> Iterator[list[str]]:
    by_folder = defaultdict(list)
    for file in sorted(asked.files):
        by_folder[str(PurePosixPath(file).parent)].append(file)
    for folder, files in sorted(by_folder.items()):
        if asked.prefix == "v8_initializers" and folder.endswith("/interpreter"):
            size = 1  # These define the same names.
        elif any(map(folder.endswith, asked.small_cluster_dirs)):
            size = asked.small_cluster_size
        else:
            size = asked.cluster_size
        while files:
            yield files[:size]
            files = files[size:]


def main(asked: argparse.Namespace) -> None:
    for index, batch in enumerate(batches(asked)):
        path = Path(asked.output_dir) / f"{asked.prefix}-unity-{index}.cc"
        includes = [f'#include "{asked.include_prefix}{file.removeprefix(asked.strip_prefix)}"' for file in batch]
        if asked.compute_filenames:
            print(path.name)
        elif not path.is_file() or path.read_text().splitlines() != includes:
            path.write_text("\n".join(includes) + "\n")


main(options())
