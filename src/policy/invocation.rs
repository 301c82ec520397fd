//! A binary's final argument list, and the ways in which it can be read.

use crate::support::process::program_of;
use crate::support::text::command_line;

/// A binary and the arguments that it will get.
#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    pub binary: &'a str,
    pub args: &'a [String],
}

#[derive(Clone, Copy, PartialEq)]
enum Takes {
    Nothing,
    Next,
    Unknown,
}

impl<'a> Invocation<'a> {
    pub fn program(self) -> String {
        program_of(self.binary)
    }

    /// For an option ahead of a subcommand.
    fn takes(self, option: &str) -> Takes {
        const GIT_VALUED: [&str; 8] = [
            "-C",
            "-c",
            "--git-dir",
            "--work-tree",
            "--namespace",
            "--config-env",
            "--attr-source",
            "--shallow-file",
        ];
        const GIT_PLAIN: &str = "-p -P -v -h --paginate --no-pager --bare --version --help --no-replace-objects --no-lazy-fetch \
            --no-advice --no-optional-locks --literal-pathspecs --glob-pathspecs --noglob-pathspecs --icase-pathspecs";
        match (self.program().as_str(), option) {
            _ if option.starts_with("--") && option.contains('=') => Takes::Nothing,
            ("git", _) if GIT_VALUED.contains(&option) => Takes::Next,
            ("git", _) if GIT_PLAIN.split(' ').any(|plain| plain == option) => Takes::Nothing,
            ("gh", "-R" | "--repo") => Takes::Next,
            _ => Takes::Unknown,
        }
    }

    /// The leading words that are subcommands under every reading, each with its position.
    pub(super) fn certain_words(self) -> Vec<(usize, &'a str)> {
        let (mut words, mut at) = (Vec::new(), 0);
        while let Some(arg) = self.args.get(at) {
            match arg.starts_with('-').then(|| self.takes(arg)) {
                None => words.push((at, arg.as_str())),
                // git's own options end at its subcommand.
                Some(_) if !words.is_empty() && self.program() == "git" => break,
                Some(Takes::Nothing) => {}
                Some(Takes::Next) => at += 1,
                Some(Takes::Unknown) => break,
            }
            at += 1;
        }
        words
    }

    /// Whether some reading has these as its leading subcommands.
    pub(super) fn may_start_with(self, words: &[&str]) -> bool {
        let program = self.program();
        // For each position, how many of the words some reading has matched on arriving there.
        let mut reached = vec![std::collections::BTreeSet::new(); self.args.len() + 2];
        reached[0].insert(0);
        for (at, arg) in self.args.iter().enumerate() {
            for matched in std::mem::take(&mut reached[at]) {
                if matched == words.len() {
                    return true;
                }
                if arg.starts_with(['-', '+']) || arg.is_empty() {
                    let takes = if matched > 0 && program == "git" {
                        Takes::Unknown
                    } else {
                        self.takes(arg)
                    };
                    reached[at + 1].extend((takes != Takes::Next).then_some(matched));
                    reached[at + 2].extend((takes != Takes::Nothing).then_some(matched));
                } else if canonical_word(&program, &arg.to_lowercase())
                    == canonical_word(&program, &words[matched].to_lowercase())
                {
                    reached[at + 1].insert(matched + 1);
                }
            }
        }
        reached.iter().any(|matched| matched.contains(&words.len()))
    }

    /// Whether an argument may be this option: abbreviated, with a value attached, or in a cluster such as `-xf`.
    pub(super) fn may_have(self, option: &str) -> bool {
        self.args.iter().any(|arg| spells(arg, option))
    }

    pub fn display(self) -> String {
        command_line(std::iter::once(self.binary).chain(self.args.iter().map(String::as_str)))
    }
}

pub(super) fn spells(arg: &str, option: &str) -> bool {
    let name = arg.split('=').next().unwrap_or(arg);
    match (option.strip_prefix("--"), arg.strip_prefix('-')) {
        (Some(long), _) => name
            .strip_prefix("--")
            .is_some_and(|start| !start.is_empty() && long.starts_with(start)),
        (None, Some(cluster)) if option.len() == 2 && !cluster.starts_with('-') => cluster
            .chars()
            .take_while(char::is_ascii_alphanumeric)
            .any(|letter| option.ends_with(letter)),
        _ => name == option,
    }
}

/// Built-in second names of a subcommand.
pub fn canonical_word<'a>(program: &str, word: &'a str) -> &'a str {
    match (program, word) {
        ("git", "stage") => "add",
        ("git", "annotate") => "blame",
        ("git", "whatchanged") => "log",
        ("git", "rm") => "remove",
        ("gh", "ls") => "list",
        ("gh", "new") => "create",
        ("gh", "co") => "checkout",
        ("gh", "remove") => "delete",
        ("gh", "ext" | "extensions") => "extension",
        ("gh", "cs") => "codespace",
        _ => word,
    }
}
