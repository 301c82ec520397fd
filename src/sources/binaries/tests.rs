//! Helps, and the command lines that are spelt by them. No program is run.

use serde_json::{Value, json};

use super::argv::Spelling;
use super::binary::Binary;
use super::help::{Flag, Help};
use super::run::Launcher;
use crate::config::Config;
use crate::sources::SourceContext;

const CLAP: &str = "\
tool 1.2.0
Builds things quickly

Usage: tool [OPTIONS] <COMMAND>

Commands:
  build, b   Compile the project
             and its dependencies
  dry-run    Only pretend
  help       Print this message

Options:
  -o, --output <FILE>
          Where to write
      --color=WHEN      When to colour
      --arg name value  Set a variable
      --keep_going      Ignore failures
  -depth N              How far to go
  -h, --help            Print help
";

const COBRA: &str = "\
Work with a forge.

Usage:
  forge [command]

Aliases:
  fg

Available Commands:
  pr         Manage pull requests
  completion Generate a script

Use \"forge [command] --help\" for more.
";

const ARGPARSE: &str = "\
usage: app [-h] {init,sync} ...

Keeps folders alike.

positional arguments:
  {init,sync}
    sync       Copy what changed
";

const GIT: &str = "\
usage: git <command> [<args>]

These are common Git commands used in various situations:

start a working area
   clone     Clone a repository

examine the history
   diff      Show changes
";

fn words(line: &str) -> Vec<String> {
    line.split_whitespace().map(Into::into).collect()
}

fn binary(program: &str, help: &str) -> Binary {
    let launcher = Launcher::new(&Config::empty(), &SourceContext::default());
    let binary = Binary::new(program, program, Vec::new(), launcher);
    binary.learn_help(&[], String::new(), help.as_bytes());
    binary
}

/// The command line of a call, or why it has none.
fn spell(binary: &Binary, positional: &str, keywords: &Value) -> Result<Vec<String>, String> {
    let positional = positional.split_whitespace().map(Value::from).collect();
    let keywords = keywords.as_object().unwrap().clone();
    Spelling::parse(positional, keywords)
        .and_then(|spelling| spelling.arguments(binary))
        .map_err(|fault| fault.message)
}

#[test]
fn each_style_of_help_gives_its_summary_usage_and_subcommands() {
    for (text, summary, usage, subcommands) in [
        (
            CLAP,
            "Builds things quickly",
            "tool [OPTIONS] <COMMAND>",
            json!({"build": "Compile the project", "dry-run": "Only pretend"}),
        ),
        (
            COBRA,
            "Work with a forge.",
            "forge [command]",
            json!({"pr": "Manage pull requests", "completion": "Generate a script"}),
        ),
        (
            ARGPARSE,
            "Keeps folders alike.",
            "app [-h] {init,sync} ...",
            json!({"sync": "Copy what changed", "init": ""}),
        ),
        (
            GIT,
            "",
            "git <command> [<args>]",
            json!({"clone": "Clone a repository", "diff": "Show changes"}),
        ),
        ("usage: app {fast,slow}", "", "app {fast,slow}", json!({})),
        ("\x1b[1mUsage:\x1b[0m l\x08ls\x08s", "", "ls", json!({})),
    ] {
        let help = Help::parse(text);
        assert_eq!(help.summary, summary, "{text}");
        assert_eq!(help.usage, usage, "{text}");
        assert_eq!(json!(help.subcommands), subcommands, "{text}");
    }
}

#[test]
fn a_flags_line_says_how_it_takes_values() {
    let written = |flag: &Flag| match flag {
        _ if flag.takes_two_values => format!("{} A B: {}", flag.name, flag.description),
        _ if flag.joins_value => format!("{}=A: {}", flag.name, flag.description),
        _ if flag.takes_value => format!("{} A: {}", flag.name, flag.description),
        _ => format!("{}: {}", flag.name, flag.description),
    };
    for (line, expected) in [
        ("  -q, --quiet  Say less", &["--quiet: Say less"][..]),
        ("  -v...\tSay more", &["-v: Say more"]),
        ("  --[no-]tags  Fetch tags", &["--tags: Fetch tags"]),
        ("  -n N, --lines N  How many", &["--lines A: How many"]),
        ("  --color[=WHEN]  Colour", &["--color=A: Colour"]),
        ("  --arg name value  Set", &["--arg A B: Set"]),
        ("  --out <FILE>\n      Where", &["--out A: Where"]),
        ("  --all  First\n  --all  Again", &["--all: First"]),
        ("  -h, --help  Print help", &[]),
        ("  --  End of options", &[]),
    ] {
        let flags = Help::parse(line).flags;
        assert_eq!(
            Vec::from_iter(flags.iter().map(written)),
            expected,
            "{line}"
        );
    }
}

#[test]
fn a_call_is_spelt_as_the_help_spells_it() {
    let tool = binary("tool", CLAP);
    for (positional, keywords, expected) in [
        ("", json!({"v": true, "quiet": false, "output": null}), "-v"),
        (
            "",
            json!({"max_count": 3, "from_": "a"}),
            "--max-count 3 --from a",
        ),
        (
            "",
            json!({"keep_going": true, "depth": 2}),
            "--keep_going -depth 2",
        ),
        ("", json!({"color": "never"}), "--color=never"),
        ("", json!({"output": ["a", "b"]}), "--output a --output b"),
        ("", json!({"arg": ["a", 1, "b", 2]}), "--arg a 1 --arg b 2"),
        ("", json!({"size": [[3, 4]]}), "--size 3 4"),
        ("", json!({"-Wall": true}), "-Wall"),
        ("dry_run my_file", json!({}), "dry-run my_file"),
        ("", json!({"_subcommand": ["not_listed"]}), "not-listed"),
        (
            "build",
            json!({"_": ["x"], "j": 2, "_global": {"C": "dir"}}),
            "-C dir build -j 2 x",
        ),
        ("build -- x", json!({"v": true}), "build -- x -v"),
        ("", json!({"_stdin": "a", "_cwd": "b", "_timeout": 1}), ""),
    ] {
        assert_eq!(spell(&tool, positional, &keywords), Ok(words(expected)));
    }
}

#[test]
fn gits_long_flags_are_joined_and_stand_ahead_of_paths() {
    let spelt = spell(
        &binary("git", ""),
        "log -- a.txt",
        &json!({"max_count": 3, "n": 1}),
    );
    assert_eq!(spelt, Ok(words("log --max-count=3 -n 1 -- a.txt")));
}

#[test]
fn a_call_that_cannot_be_spelt_says_why() {
    let tool = binary("tool", CLAP);
    for (keywords, expected) in [
        (
            json!({"_env": {}}),
            r#""_env" is neither a flag nor a special keyword"#,
        ),
        (
            json!({"_timeout": -1}),
            "_timeout must be a positive number of seconds",
        ),
        (json!({"_global": "-C"}), "_global must be a dict of flags"),
        (json!({"_stdin_base64": "?"}), "_stdin is damaged"),
        (json!({"arg": ["a"]}), "--arg takes two values each time"),
        (
            json!({"_": "a\0b"}),
            "an argument cannot hold a NUL character; pass such data as `_stdin`",
        ),
        (
            json!({"_": "x".repeat(2 << 20)}),
            "the command line is longer than the limit of 2 MB",
        ),
    ] {
        assert_eq!(spell(&tool, "", &keywords), Err(expected.to_owned()));
    }
}

#[test]
fn help_is_asked_only_of_what_is_known_to_be_a_subcommand() {
    for (program, help, line, expected) in [
        ("sh", "", "", true),
        ("sh", "", "deploy.sh", false),
        ("tool", CLAP, "build", true),
        ("tool", CLAP, "build all", false),
        ("forge", COBRA, "pr list", true),
        ("forge", COBRA, "other list", false),
        ("git", "", "log", true),
        ("git", "", "stash drop", false),
    ] {
        let is_request = binary(program, help).is_help_request(&words(line));
        assert_eq!(is_request, expected, "{program} {line}");
    }
}

#[test]
fn what_the_helps_say_becomes_capabilities() {
    let forge = binary("forge", COBRA);
    let below = "Commands:\n  list  List them\n\nFlags:\n  --base-ref REF  Filter";
    forge.learn_help(&words("pr"), String::new(), below.as_bytes());

    let commands = forge.known_commands();
    assert_eq!(
        Vec::from_iter(
            commands
                .iter()
                .map(|command| (&*command.name, &*command.description))
        ),
        [
            ("", "Work with a forge.\n\nUsage: forge [command]"),
            ("completion", "Generate a script"),
            ("pr", "Manage pull requests"),
            ("pr list", "List them"),
        ]
    );
    assert_eq!(
        commands[2].input()["properties"],
        json!({"base_ref": {"type": "string", "description": "Filter"}})
    );
}

#[test]
fn a_well_known_program_is_described_in_our_words() {
    for (program, help, expected) in [
        (
            "jq",
            "A processor of things",
            "Filter, query and transform JSON.",
        ),
        ("rare", "A processor of things", "A processor of things"),
        ("rare", "rare 1.0", "Run rare."),
    ] {
        assert_eq!(
            binary(program, help).known_commands()[0].description,
            expected
        );
    }
}
