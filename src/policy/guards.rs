//! Options and subcommands of well-known binaries that run another program, write a file of the caller's choosing, or
//! print a secret. An allowlist is no sandbox: this table closes the known doors, not all of them.

use super::invocation::{Invocation, canonical_word, spells};

const RUNS: &str = "can run another program";
const WRITES: &str = "can write a file of the caller's choosing";
const REVEALS: &str = "prints a secret";

/// Program, subcommand (empty for any), options (empty for the subcommand itself), and why.
const GUARDS: &[(&str, &str, &str, &str)] = &[
    (
        "git",
        "",
        "--ext-diff --upload-pack --receive-pack --exec --open-files-in-pager",
        RUNS,
    ),
    (
        "git",
        "",
        "--output --output-directory --unsafe-paths --separate-git-dir --index-output",
        WRITES,
    ),
    ("git", "rebase", "-x", RUNS),
    ("git", "grep", "-O", RUNS),
    ("git", "clone", "-u -c --config --template", RUNS),
    ("git", "init", "--template", RUNS),
    ("git", "help", "-w -i --web --info", RUNS),
    ("git", "read-tree", "--index", WRITES),
    ("git", "archive", "-o", WRITES),
    ("git", "format-patch", "-o", WRITES),
    ("git", "apply", "--build-fake-ancestor", WRITES),
    ("git", "fast-export", "--export-marks", WRITES),
    ("git", "repack", "--expire-to --filter-to", WRITES),
    ("git", "gc", "--expire-to", WRITES),
    ("git", "bundle create", "", WRITES),
    ("git", "bisect run", "", RUNS),
    ("git", "bisect visualize", "", RUNS),
    ("git", "bisect view", "", RUNS),
    ("git", "submodule foreach", "", RUNS),
    ("rg", "", "--pre --hostname-bin", RUNS),
    ("find", "", "-exec -execdir -ok -okdir", RUNS),
    ("find", "", "-fprint -fprint0 -fprintf -fls", WRITES),
    ("fd", "", "-x -X --exec --exec-batch", RUNS),
    ("sort", "", "--compress-program", RUNS),
    ("sort", "", "-o --output", WRITES),
    (
        "tar",
        "",
        "--to-command --checkpoint-action --use-compress-program -I --info-script --new-volume-script -F --rsh-command --rmt-command",
        RUNS,
    ),
    // bsdtar takes any long option after this one.
    ("tar", "", "-W", RUNS),
    (
        "tar",
        "",
        "-P --absolute-names --absolute-paths --insecure --index-file --volno-file --listed-incremental -g",
        WRITES,
    ),
    ("gh", "alias", "", RUNS),
    ("gh", "extension", "", RUNS),
    ("gh", "config set", "", RUNS),
    ("gh", "codespace", "", RUNS),
    ("gh", "repo clone", "--", RUNS),
    ("gh", "repo fork", "--", RUNS),
    ("gh", "gist clone", "--", RUNS),
    ("gh", "release download", "-O -D --output --dir", WRITES),
    ("gh", "run download", "-D --dir", WRITES),
    ("gh", "auth token", "", REVEALS),
    ("gh", "auth git-credential", "", REVEALS),
    ("gh", "auth status", "-t --show-token", REVEALS),
    ("gh", "config get oauth_token", "", REVEALS),
];

/// git's options that only count ahead of the subcommand. Another git directory brings its own config and hooks.
const GIT_GLOBAL: [(&str, &str); 6] = [
    ("-c", RUNS),
    ("--config-env", RUNS),
    ("--exec-path", RUNS),
    ("--git-dir", RUNS),
    ("--bare", RUNS),
    ("--work-tree", WRITES),
];

/// Any other word may be an alias, an extension, or plumbing that gets around a rule (`send-pack` around `push`).
const GIT_COMMANDS: &str = "add am annotate apply archive bisect blame branch bundle cat-file check-attr check-ignore \
    check-mailmap check-ref-format checkout cherry cherry-pick clean clone commit commit-tree config count-objects describe \
    diff diff-files diff-index diff-tree fast-export fetch for-each-ref format-patch fsck gc grep hash-object help init log \
    ls-files ls-remote ls-tree merge merge-base merge-tree mktag mktree mv name-rev notes patch-id prune pull push range-diff \
    read-tree rebase reflog remote repack replace reset restore rev-list rev-parse revert rm shortlog show show-branch \
    show-ref sparse-checkout stage stash status stripspace submodule switch symbolic-ref tag update-index update-ref var \
    verify-commit verify-tag version whatchanged worktree write-tree";
const GH_COMMANDS: &str = "alias api attestation auth browse cache codespace completion config extension gist gpg-key help \
    issue label org pr project release repo ruleset run search secret ssh-key status variable version workflow";

/// Real options that are also the start of a guarded one.
fn is_own_option(program: &str, arg: &str) -> bool {
    match program {
        "git" => arg == "--index" || is_among(arg, "--output --filter"),
        "tar" => arg == "--list" || arg.split('=').next() == Some("--checkpoint"),
        _ => false,
    }
}

pub fn is_interpreter(program: &str) -> bool {
    let name = program.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
    "sh bash zsh fish pwsh powershell cmd python node deno bun ruby perl php awk"
        .split(' ')
        .any(|known| known == name)
}

/// Whether allowing all of a program allows any other.
pub fn runs_anything(program: &str) -> bool {
    is_interpreter(program)
        || "env xargs sudo ssh make npm npx uv uvx cargo docker"
            .split(' ')
            .any(|known| known == program)
}

pub struct Danger {
    /// As `allow_options` names it.
    pub name: String,
    pub why: &'static str,
    pub is_only_unknown: bool,
}

fn danger(name: &str, why: &'static str) -> Danger {
    Danger {
        name: name.to_owned(),
        why,
        is_only_unknown: false,
    }
}

pub fn dangers(call: Invocation) -> Vec<Danger> {
    let program = match call.program().as_str() {
        // The names under which other systems have tar.
        "bsdtar" | "gtar" => "tar".to_owned(),
        other => other.to_owned(),
    };
    let args = normalized(&program, call.args);
    let has = |option: &str| match program.as_str() {
        // These abbreviate nothing, so `--pretty` is not on its way to anything.
        "rg" | "find" => args.iter().any(|arg| arg.split('=').next() == Some(option)),
        _ if option == "--" => args.iter().any(|arg| arg == "--"),
        _ => args.iter().any(|arg| {
            let name = arg.split('=').next().unwrap_or(arg);
            name == option || (spells(arg, option) && !is_own_option(&program, arg))
        }),
    };
    let mut found = Vec::new();
    for (_, subcommand, options, why) in GUARDS.iter().filter(|guard| guard.0 == program) {
        if call.may_start_with(&subcommand.split_whitespace().collect::<Vec<_>>()) {
            found.extend(options.is_empty().then(|| danger(subcommand, why)));
            found.extend(
                options
                    .split_whitespace()
                    .filter(|option| has(option))
                    .map(|option| danger(option, why)),
            );
        }
    }
    match program.as_str() {
        "git" => found.extend(
            git_dangers(call)
                .into_iter()
                .chain(unknown_subcommand(call, GIT_COMMANDS)),
        ),
        "gh" => found.extend(
            unknown_subcommand(call, GH_COMMANDS)
                .into_iter()
                .chain(environment_in_jq(call.args)),
        ),
        "tar" => found.extend(remote_archive(call.args)),
        _ => {}
    }
    found
}

/// tar's first argument may be a cluster without its dash, and in a cluster the rest after `f` or `C` is a value.
fn normalized(program: &str, args: &[String]) -> Vec<String> {
    let tar_cluster = |(at, arg): (usize, &String)| match arg.strip_prefix('-') {
        None if at == 0 => format!("-{arg}"),
        Some(cluster) if !cluster.starts_with('-') => arg[..cluster
            .find(['f', 'C', 'T', 'X'])
            .map_or(arg.len(), |end| end + 2)]
            .to_owned(),
        _ => arg.clone(),
    };
    if program == "tar" {
        args.iter().enumerate().map(tar_cluster).collect()
    } else {
        args.to_vec()
    }
}

/// For `host:file` tar starts a remote shell.
fn remote_archive(args: &[String]) -> Option<Danger> {
    let is_remote = |arg: &String| {
        let name = if arg.starts_with("--") {
            arg.strip_prefix("--f")?.split_once('=')?.1
        } else {
            arg
        };
        name.split_once(':')
            .filter(|(host, _)| host.len() > usize::from(cfg!(windows)) && !host.contains('/'))
            .map(drop)
    };
    let remote = args.iter().any(|arg| is_remote(arg).is_some()) && !forces_local(args);
    remote.then(|| {
        danger(
            "host:file",
            "starts a remote shell (pass force_local=True for a local name with a colon)",
        )
    })
}

/// Only where `--force-local` can be neither a member's name nor another option's value.
fn forces_local(args: &[String]) -> bool {
    const PLAIN: [&str; 8] = [
        "--list",
        "--extract",
        "--create",
        "--verbose",
        "--gzip",
        "--bzip2",
        "--xz",
        "--zstd",
    ];
    let is_plain = |cluster: &str| cluster.chars().all(|letter| "txcvzjJ".contains(letter));
    let Some(at) = args
        .iter()
        .take_while(|arg| *arg != "--")
        .position(|arg| arg == "--force-local")
    else {
        return false;
    };
    // In the old style, the letters of the first argument take their values from the next ones.
    let old_values = if args[0].starts_with('-') {
        0
    } else {
        args[0]
            .chars()
            .filter(|letter| !is_plain(&letter.to_string()))
            .count()
    };
    let takes_nothing = |before: &str| {
        before.strip_prefix('-').is_none_or(is_plain)
            || PLAIN.contains(&before)
            || before.starts_with("--") && before.contains('=')
    };
    at == 0 || at > old_values && takes_nothing(&args[at - 1])
}

/// gh's `--jq` can read its token from `env` or `$ENV`, and encode it.
fn environment_in_jq(args: &[String]) -> Option<Danger> {
    let is_in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let reads = |filter: &str| {
        let is_alone = |at: usize| {
            !filter[..at].ends_with(|c| is_in_name(c) || ".$\"".contains(c))
                && !filter[at + 3..].starts_with(is_in_name)
        };
        filter.contains("$ENV") || filter.match_indices("env").any(|(at, _)| is_alone(at))
    };
    let mut filters = args
        .iter()
        .enumerate()
        .filter(|(_, arg)| spells(arg, "--jq") || spells(arg, "-q"))
        .filter_map(|(at, arg)| {
            let attached = arg
                .split_once('q')
                .map(|(_, rest)| rest)
                .filter(|rest| !rest.is_empty());
            attached.or(args.get(at + 1).map(String::as_str))
        });
    filters.any(reads).then(|| danger("--jq env", REVEALS))
}

pub fn is_among(word: &str, list: &str) -> bool {
    let name = word.split('=').next().unwrap_or(word).as_bytes();
    let mut known = list.as_bytes().split(|byte| *byte == b' ');
    known.any(|known| known == name)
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

fn git_dangers(call: Invocation) -> Vec<Danger> {
    let first = call.certain_words().first().copied();
    let (global, rest) = call
        .args
        .split_at(first.map_or(call.args.len(), |(at, _)| at));
    let is_given = |option: &str| global.iter().any(|arg| arg.starts_with(option));
    let mut found: Vec<Danger> = GIT_GLOBAL
        .iter()
        .filter(|(option, _)| is_given(option))
        .map(|(option, why)| danger(option, why))
        .collect();
    if first.is_some_and(|(_, word)| word == "config") && !git_config_only_reads(&rest[1..]) {
        found.push(danger("config", "can set a program for git to run"));
    }
    let in_git_folder = |arg: &String| {
        arg.split(['/', '\\'])
            .any(|part| part.eq_ignore_ascii_case(".git"))
    };
    if let Some((_, word @ ("mv" | "worktree"))) = first.filter(|_| rest.iter().any(in_git_folder))
    {
        found.push(danger(
            &format!("{word} .git"),
            "can set a program for git to run",
        ));
    }
    found
}

fn unknown_subcommand(call: Invocation, known: &str) -> Option<Danger> {
    let is_known = |word: &str| {
        known
            .split(' ')
            .any(|known| known == word || known == canonical_word(&call.program(), word))
    };
    // Behind an unknown option, any word may be the subcommand.
    let word = match call.certain_words().first() {
        Some((_, word)) => Some(*word).filter(|word| !is_known(word)),
        None => call
            .args
            .iter()
            .map(String::as_str)
            .find(|arg| !arg.starts_with('-') && !is_known(arg)),
    }?;
    let why = if word.contains(' ') {
        "is one argument with a space in it (pass each word on its own, and flags as keywords)"
    } else {
        "is not one of its everyday subcommands, so it may be an alias or run another program"
    };
    Some(Danger {
        is_only_unknown: true,
        ..danger(word, why)
    })
}
