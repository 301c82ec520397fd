//! The workspace's boundary.

use super::workspace::{Intent, Workspace};
use crate::config::Config;

/// A workspace whose config has an accent in its name, which is written as one character.
fn admits(path: &str) -> bool {
    let root = tempfile::tempdir().unwrap();
    for folder in [".git", "sub"] {
        std::fs::create_dir(root.path().join(folder)).unwrap();
    }
    let file = root.path().join("caf\u{e9}.toml");
    std::fs::write(&file, "").unwrap();
    let config = Config::parse("workspace = { path = '.', access = 'write' }", &file).unwrap();
    Workspace::new(&config).admit(path, Intent::Relink).is_ok()
}

#[test]
fn no_spelling_of_windows_or_macos_reaches_what_is_protected() {
    let case = [
        ".GIT/hook",
        "sub/ToolPlane.TOML",
        ".g\u{131}t",
        ".v\u{17f}code",
    ];
    let trailing = [".git.", ".mcp.json . .", "sub/.claude "];
    let streams = [
        "toolplane.toml::$DATA",
        ".git::$INDEX_ALLOCATION",
        ".mcp.json:x",
    ];
    let unicode = [
        "cafe\u{301}.toml",
        "CAF\u{c9}.toml",
        ".g\u{200d}it",
        "\u{feff}.codex",
    ];
    for path in [&case[..], &trailing, &streams, &unicode, &["GIT~1"]].concat() {
        assert!(!admits(path), "{path}");
    }
    for path in [
        "sub/new.txt",
        ".gitignore",
        "cafe.toml",
        "toolplane.toml.bak",
    ] {
        assert!(admits(path), "{path}");
    }
}

/// Elsewhere these are plain names of a new file in the workspace.
#[test]
fn backslashes_drives_and_short_names_count_on_windows() {
    let separators = [r".git\hook", r"sub\..\..\out", r"sub\.mcp.json", r"\out"];
    let drives = [r"C:\out", "C:out", r"\\?\C:\out", r"\\.\NUL"];
    for path in [&separators[..], &drives, &["TOOLPL~1.TOM", "MCP~1.JSO"]].concat() {
        assert_eq!(admits(path), !cfg!(windows), "{path}");
    }
}

#[cfg(unix)]
#[test]
fn nothing_leads_out_or_to_what_is_protected() {
    let outer = tempfile::tempdir().unwrap();
    let root = outer.path().join("root");
    for folder in ["sub", ".git", "settings", "conf"] {
        std::fs::create_dir_all(root.join(folder)).unwrap();
    }
    for file in ["../outside", "a", ".git/config", "conf/custom.toml"] {
        std::fs::write(root.join(file), "").unwrap();
    }
    for (target, link) in [
        ("..", "up"),
        ("/", "top"),
        ("sub", "inner"),
        (".git", "repo"),
        (".git/config", "alias"),
        ("settings", ".claude"),
    ] {
        std::os::unix::fs::symlink(target, root.join(link)).unwrap();
    }
    std::fs::hard_link(outer.path().join("outside"), root.join("twin")).unwrap();
    let config = Config::parse(
        "workspace = { path = '..', access = 'write' }",
        &root.join("conf/custom.toml"),
    )
    .unwrap();
    let workspace = Workspace::new(&config);
    let admit = |path, intent| {
        workspace
            .admit(path, intent)
            .map(|(_, real)| real)
            .map_err(|error| error.kind())
    };

    assert_eq!(admit("inner/new", Intent::Relink), Ok("sub/new".into()));
    assert_eq!(admit("a", Intent::Write), Ok("a".into()));
    assert_eq!(admit("alias", Intent::Read), Ok(".git/config".into()));
    for path in [
        "../outside",
        "sub/../../outside",
        "/etc",
        "up/outside",
        "top/etc",
    ] {
        assert_eq!(
            admit(path, Intent::Read),
            Err(std::io::ErrorKind::PermissionDenied),
            "{path}"
        );
    }
    for path in [
        "",
        "up/new",
        ".git/hook",
        "repo/hook",
        "sub/.GIT",
        "sub/.mcp.json",
        "toolplane.toml.",
        "settings/x",
        "conf",
        "CONF",
        ".g\u{200c}it",
    ] {
        assert_eq!(
            admit(path, Intent::Relink),
            Err(std::io::ErrorKind::PermissionDenied),
            "{path}"
        );
    }
    for path in ["alias", "twin", "conf/custom.toml"] {
        assert_eq!(
            admit(path, Intent::Write),
            Err(std::io::ErrorKind::PermissionDenied),
            "{path}"
        );
    }
}
