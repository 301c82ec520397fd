//! Which commands are known to only read, for `read_only` and for `resume`.

use super::guards::{self, git_config_only_reads, is_among};
use super::invocation::{Invocation, canonical_word};

const PROGRAMS: &str = "basename cat cut df diff dirname du echo fd grep head jq ls pwd realpath rg sort stat tail tr uname wc which";
const GIT: &str = "annotate blame cat-file check-attr check-ignore cherry count-objects describe diff diff-files diff-index \
    diff-tree for-each-ref grep log ls-files ls-remote ls-tree merge-base name-rev range-diff rev-list rev-parse shortlog \
    show show-branch show-ref status version whatchanged";
const LISTING_OPTIONS: &str = "-a -r -l -v -vv --all --remotes --list --verbose --show-current --format --sort --contains --merged --no-merged";

impl Invocation<'_> {
    pub fn is_read_only(self) -> bool {
        only_reads(self)
    }
}

fn only_reads(call: Invocation) -> bool {
    let words = call.certain_words();
    let word = |at: usize| {
        words
            .get(at)
            .map_or("", |(_, word)| canonical_word(&call.program(), word))
    };
    let after_first = words
        .first()
        .map_or(&[][..], |(at, _)| &call.args[at + 1..]);
    let known = match call.program().as_str() {
        "git" | "gh" | "tar" if call.args == ["--version"] => true,
        "git" => match word(0) {
            "branch" | "tag" | "remote"
                if after_first.iter().all(|arg| is_among(arg, LISTING_OPTIONS)) =>
            {
                true
            }
            "stash" | "worktree" | "remote" | "reflog" | "notes" => {
                is_among(word(1), "list show get-url")
            }
            "config" => git_config_only_reads(after_first),
            other => is_among(other, GIT),
        },
        "gh" => {
            is_among(word(0), "search status version")
                || (word(0) != "api" && is_among(word(1), "list view status diff checks"))
        }
        "find" => !call.args.iter().any(|arg| arg == "-delete"),
        // tar refuses a second mode, so listing must only come first.
        "tar" => call.args.first().is_some_and(|first| {
            first == "--list"
                || first.trim_start_matches(['-', 'v', 'z']).starts_with('t')
                    && !first.starts_with("--")
        }),
        program => is_among(program, PROGRAMS),
    };
    known && guards::dangers(call).is_empty()
}
