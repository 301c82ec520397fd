"""Where packages come from, which are allowed, and which versions are taken."""

import hashlib
import json
import os
import shutil
import sys
import zipfile

import pytest

from support import TOOLS, WHEELS

DEFAULTS = ["openpyxl", "et_xmlfile", "xlsxwriter", "tabulate", "seaborn", "python_docx", "python_pptx", "pypdf"]


def wheel(folder, name, tag="py3-none-any", source="VALUE = 7", version="1.0", requires=()):
    folder.mkdir(exist_ok=True)
    info = f"{name}-{version}.dist-info"
    metadata = [
        f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}",
        *(f"Requires-Dist: {line}" for line in requires),
    ]
    with zipfile.ZipFile(path := folder / f"{name}-{version}-{tag}.whl", "w") as archive:
        archive.writestr(f"{name}.py", f"VERSION = {version!r}\n{source}")
        archive.writestr(f"{info}/METADATA", "\n".join(metadata) + "\n")
        archive.writestr(f"{info}/WHEEL", f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n")
        archive.writestr(f"{info}/RECORD", "")
    return path


def test_a_wheel_is_downloaded_once_from_the_mirror_and_its_hash_is_checked(project):
    project.own_cache()
    mirror, entries = project.root / "mirror", {}
    for name, depends in [("six", []), ("pytz", ["six"]), ("idna", [])]:
        path = wheel(mirror, name, source="import six\nVALUE = six.VALUE + 1" if depends else "VALUE = 7")
        digest = hashlib.sha256(path.read_bytes() + b"tampered" * (name == "idna")).hexdigest()
        entries[name] = {
            "name": name,
            "version": "1.0",
            "file_name": path.name,
            "sha256": digest,
            "depends": depends,
            "imports": [name],
            "package_type": "package",
            "install_dir": "site",
        }
    (mirror / "pyodide-lock.json").write_text(json.dumps({"info": {"abi_version": "2026_0"}, "packages": entries}))
    server = project.listen(sys.executable, "-m", "http.server", "PORT", "--bind", "127.0.0.1", "--directory", mirror)
    agent = project.configure(packages={"mirror": server.url}).agent()
    assert agent.value("import pytz\npytz.VALUE") == 8 and "fetching pytz 1.0" in agent.progress
    assert "SHA-256" in agent.error("import idna")["message"]
    assert "is not to be had" in agent.error("1", packages=["numpy"])["message"]
    assert "packages.allow" in agent.error("import left_pad")["message"]
    assert (
        project.configure(packages={"mirror": server.url, "offline": True}).json(
            "run", "-e", "pytz.VALUE", "--package", "pytz"
        )["value"]
        == 8
    )
    assert project.log.read_text().count("GET /pytz") == 1
    assert [package["name"] for package in project.json("packages", "list")] == ["pytz", "six"]


@pytest.mark.parametrize("installer", ["uv", "pip"])
def test_other_packages_come_through_the_users_installer_as_wheels_only(project, installer):
    project.own_cache()
    index, only = project.root / "index", project.root / "bin"
    wheel(index, "pure_thing")
    wheel(index, "wasm_thing", "cp314-cp314-pyemscripten_2026_0_wasm32")
    wheel(index, "native_thing", "cp314-cp314-manylinux_2_17_x86_64")
    (project.root / "setup.py").write_text(f"open({str(project.root / 'ran')!r}, 'w')")
    shutil.make_archive(index / "source_thing-1.0", "gztar", project.root, "setup.py")
    only.mkdir()
    (only / installer).symlink_to(TOOLS / "uv/bin/uv" if installer == "uv" else shutil.which("pip3"))
    (only / "python3").symlink_to(os.path.realpath(sys.executable))
    project.env.update(
        PATH=str(only), UV_FIND_LINKS=str(index), UV_OFFLINE="1", PIP_FIND_LINKS=str(index), PIP_NO_INDEX="1"
    )
    project.configure(
        packages={"allow": ["pure-thing", "wasm-thing", "source-thing", "native-thing"], "preload": ["pure-thing"]}
    )
    assert project.json("packages", "fetch", "pure-thing")[0]["version"] == "1.0"
    wire = project.wire()
    assert wire.value("'pure_thing' in sys.modules, pure_thing.VALUE") == [True, 7]
    assert wire.value("wasm_thing.VALUE") == 7
    assert "wheel" in json.dumps(wire.error("import source_thing")) and not (project.root / "ran").exists()
    assert (
        "not built for WebAssembly"
        in project.configure(packages={"allow": ["native-thing"], "find_links": [index]})
        .wire()
        .error("import native_thing")["message"]
    )


def serve_index(project):
    """A package index with PyPI's own files of the default packages, and a folder with the other test wheels."""
    project.own_cache()
    others = project.root / "others"
    others.mkdir()
    for path in WHEELS.glob("*.whl"):
        name = path.name.split("-")[0]
        if name in DEFAULTS:
            (page := project.root / "index" / name.replace("_", "-")).mkdir(parents=True)
            shutil.copy(path, page)
        else:
            (others / path.name).symlink_to(path)
    server = project.listen(
        sys.executable, "-m", "http.server", "PORT", "--bind", "127.0.0.1", cwd=project.root / "index"
    )
    project.env |= {"PIP_INDEX_URL": server.url, "PATH": str(project.root / "no-programs")}
    (project.root / "empty").mkdir()
    return {"find_links": [others], "mirror": project.root / "empty"}


def test_the_default_packages_need_no_config_and_no_pip(project):
    wire = project.configure(packages=serve_index(project), limits={"timeout_seconds": 400}).wire()
    code = "frame = pd.DataFrame({'a': [1]})\nframe.to_excel('a.xlsx', index=False)\npd.read_excel('a.xlsx').to_markdown(index=False)"
    assert wire.value(code) == "|   a |\n|----:|\n|   1 |"
    code = "len(docx.Document().paragraphs), len(pptx.Presentation().slides), len(pypdf.PdfWriter().pages), len(sns.color_palette())"
    assert wire.value(code) == [0, 0, 0, 10]
    fetched = {package["name"] for package in project.json("packages", "list")}
    assert fetched >= {name.replace("_", "-") for name in DEFAULTS}


def test_a_default_package_with_another_hash_is_not_used(project):
    packages = serve_index(project)
    [path] = (project.root / "index/tabulate").iterdir()
    path.write_bytes(path.read_bytes() + b"tampered")
    assert "SHA-256" in project.configure(packages=packages).wire().error("import tabulate")["message"]


def test_a_default_package_comes_through_the_users_installer_if_the_index_cannot_be_reached(project):
    packages = serve_index(project)
    (only := project.root / "bin").mkdir()
    (only / "uv").symlink_to(TOOLS / "uv/bin/uv")
    (only / "python3").symlink_to(os.path.realpath(sys.executable))
    wheel(project.root / "index/tabulate", "pypdf", version="7.4.1")
    project.env |= {"PATH": str(only), "UV_FIND_LINKS": str(project.root / "index/tabulate"), "UV_OFFLINE": "1"}
    project.env["PIP_INDEX_URL"] += "/nothing"
    wire = project.configure(packages=packages).wire()
    assert wire.value("tabulate.__version__") == "0.10.0"
    assert "is not to be had" in wire.error("import pypdf")["message"]


def test_the_defaults_can_be_turned_off_and_one_allowed_again(project):
    project.configure(
        packages={"find_links": [WHEELS], "offline": True, "defaults": False}, limits={"timeout_seconds": 400}
    )
    wire = project.wire()
    for code, name in [
        ("import openpyxl", "openpyxl"),
        ("import docx", "python-docx"),
        ("pd.DataFrame().to_markdown()", "tabulate"),
    ]:
        hint = wire.error(code)["hint"]
        assert f"`toolplane packages allow {name}`" in hint and "openai" not in hint
    assert "If you meant pandas" in wire.error("import padnas")["hint"]
    assert "meant" not in wire.error("import openpyxl2x")["hint"]
    project.run("packages", "allow", "python-docx")
    assert project.wire().value("import docx\ndocx.__version__") == "1.2.0"


def test_packages_allow_edits_the_config(project):
    project.config.write_text('[packages]\nallow = [\n  "Foo<2",  # for now\n  "bar",\n]\n')
    project.run("packages", "allow", "foo", "BAR>=1", "baz[x]")
    assert project.config.read_text() == '[packages]\nallow = [\n  "Foo<2",  # for now\n  "BAR>=1",\n  "baz[x]",\n]\n'
    for wrong in ("a b", "a @ https://example.com/a.whl", "../a"):
        assert "no package's name" in project.run("packages", "allow", wrong, code=2).stderr


def test_versions_markers_and_extras_decide_what_is_installed(project):
    folder = project.root / "wheels"
    for version in ("1.9", "1.10", "1.11rc1", "2.0"):
        wheel(folder, "foo", version=version)
        wheel(folder, "dep", version=version)
    requires = [
        'dep<2; python_version >= "3.9" and python_version < "4.0"',
        'absent; sys_platform == "win32"',
        'more; extra == "x"',
    ]
    wheel(folder, "app", source="import dep, more", requires=requires)
    wheel(folder, "more")
    wheel(folder, "picky", requires=["foo>=2"])
    wheel(folder, "needy", requires=['absent; os_name == "posix"'])
    allow = ["foo<2", "app[x]", "picky", "needy"]
    wire = project.configure(packages={"find_links": [folder], "offline": True, "allow": allow}).wire()
    assert wire.value("foo.VERSION, app.dep.VERSION") == ["1.10", "1.10"]
    assert "picky asks for foo>=2, but has 1.10" in wire.execute("import picky")["notes"][0]
    assert "`absent` is not to be had" in wire.error("import needy")["message"]
    wire = project.configure(packages={"find_links": [folder], "offline": True, "allow": ["foo>2", "six<1"]}).wire()
    assert "has only 1.10, 1.11rc1, 1.9, 2.0" in wire.error("import foo")["message"]
    assert "Pyodide has six 1.17.0" in wire.error("import six")["message"]


def test_an_import_names_the_marker_that_excluded_its_package(project):
    wire = project.configure(packages={"offline": True, "allow": ['toml; python_version<"3.11"']}).wire()
    error = wire.error("import toml")
    assert 'the marker of `toml; python_version<"3.11"`' in error["message"]
    assert "remove that marker" in error["hint"]


def test_a_librarys_optional_import_finds_what_is_allowed(project):
    folder = project.root / "wheels"
    tries = "try:\n    import {0}\nexcept ImportError:\n    {0} = None\n"
    wheel(folder, "library", source=tries.format("wanted") + tries.format("unwanted") + tries.format("pyyaml_absent"))
    wheel(folder, "wanted")
    wheel(folder, "unwanted")
    packages = {"find_links": [folder, WHEELS], "offline": True, "allow": ["library", "wanted"]}
    wire = project.configure(packages=packages, limits={"timeout_seconds": 400}).wire()
    assert wire.value("library.wanted.VALUE, library.unwanted") == [7, None]
    assert (
        wire.value("from bs4 import BeautifulSoup\nstr(BeautifulSoup('<p>a', 'lxml'))")
        == "<html><body><p>a</p></body></html>"
    )
    assert wire.value(
        "import importlib.util\n[bool(importlib.util.find_spec(name)) for name in ('six', 'unwanted')]"
    ) == [True, False]
