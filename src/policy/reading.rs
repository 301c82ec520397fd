//! Which commands are known to only read, for `read_only` and for `resume`.

use super::commands::Invocation;
use super::guards;

const PROGRAMS: &str = "basename cat cut df diff dirname du echo fd grep head jq ls pwd realpath rg sort stat tail tr uname wc which";
const GIT: &str = "annotate blame cat-file check-attr check-ignore cherry count-objects describe diff diff-files diff-index \
    diff-tree for-each-ref grep log ls-files ls-remote ls-tree merge-base name-rev range-diff rev-list rev-parse shortlog \
    show show-branch show-ref status version whatchanged";
const LISTING_OPTIONS: &str = "-a -r -l -v -vv --all --remotes --list --verbose --show-current --format --sort --contains --merged --no-merged";

fn is_among(word: &str, list: &str) -> bool {
    list.split(' ')
        .any(|known| known == word.split('=').next().unwrap_or(word))
}

pub fn git_config_only_reads(args: &[String]) -> bool {
    const READS: &str = "--get --get-all --get-regexp --list -l";
    let (options, words): (Vec<&String>, Vec<&String>) =
        args.iter().partition(|arg| arg.starts_with('-'));
    let harmless = options.iter().all(|option| {
        is_among(option, READS) || is_among(option, "--global --local --show-origin --name-only -z")
    });
    // git stops reading options at the first word, so `config name --get` sets a value.
    let options_lead = args
        .iter()
        .skip_while(|arg| arg.starts_with('-'))
        .all(|arg| !arg.starts_with('-'));
    let reads = options.iter().any(|option| is_among(option, READS))
        || matches!(&words[..], [key] if key.contains('.'));
    harmless
        && ((options_lead && reads)
            || args
                .first()
                .is_some_and(|first| is_among(first, "get list")))
}

pub fn only_reads(call: Invocation) -> bool {
    let words = call.certain_words();
    let word = |at: usize| {
        words.get(at).map_or("", |(_, word)| {
            guards::canonical_word(&call.program(), word)
        })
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
