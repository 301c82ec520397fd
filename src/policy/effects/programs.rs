//! What is known of the effects of programs and their subcommands.

use crate::catalog::{Declared, Effect};
use crate::policy::commands::Rule;
use crate::policy::guards::{self, git_config_only_reads, is_among};
use crate::policy::invocation::{Invocation, canonical_word};

const PROGRAMS: &str = "basename cat cut df diff dirname du echo fd grep head jq ls pwd realpath rg sort stat tail tr uname wc which";
const GIT: &str = "annotate blame cat-file check-attr check-ignore cherry count-objects describe diff diff-files diff-index \
    diff-tree for-each-ref grep log ls-files ls-remote ls-tree merge-base name-rev range-diff rev-list rev-parse shortlog \
    show show-branch show-ref status version whatchanged";
const LISTING_OPTIONS: &str = "-a -r -l -v -vv --all --remotes --list --verbose --show-current --format --sort --contains --merged --no-merged";

const DESTROYING_PROGRAMS: &str =
    "dd dropdb dropuser kill killall pkill rm rmdir shred truncate unlink";
/// They mean the same in any program that has them.
const DESTROYING_SUBCOMMANDS: &str = "delete destroy drop prune purge remove rm rmi uninstall";
/// Each is written as for `cli.deny`, and so covers other orders and abbreviations.
const DESTROYING_LINES: &str = "find -delete, gh api -X DELETE, gh api --method DELETE, gh pr close -d, gh pr close --delete-branch, \
    gh pr merge -d, gh pr merge --delete-branch, gh repo sync --force, git branch -d, git branch -D, git branch -M, git branch -C, \
    git branch -f, git branch --delete, git branch --force, git checkout -B, git checkout -f, git checkout --force, git checkout-index, \
    git clean, git filter-branch, git gc --prune, git push -d, git push -f, git push --delete, git push --force-with-lease, \
    git push --mirror, git push --prune, git reflog expire, git reset --hard, git restore, git stash clear, git submodule deinit, \
    git switch -C, git switch -f, git switch --discard-changes, git switch --force, git tag -d, git tag -f, git tag --delete, \
    git tag --force, git update-ref, rsync --delete-after, rsync --delete-before, rsync --delete-during, rsync --delete-excluded, \
    rsync --remove-source-files, tar --delete, tar --remove-files";

impl Invocation<'_> {
    pub fn declared(self) -> Declared {
        if only_reads(self) {
            Declared::exactly(Effect::Read)
        } else if destroys(self) {
            Declared::exactly(Effect::Destroy)
        } else {
            Declared::NOTHING
        }
    }
}

fn destroys(call: Invocation) -> bool {
    let program = call.program();
    let is_own = |line: &&str| line.split(' ').next() == Some(&program);
    let mut lines = DESTROYING_LINES.split(", ").filter(is_own);
    if is_among(&program, DESTROYING_PROGRAMS) || lines.any(|line| Rule::new(line).may_match(call))
    {
        return true;
    }
    if program != "git" {
        // An option's value may stand among the subcommands, as in `kubectl -n test delete`.
        let words = call.args.iter().filter(|arg| !arg.starts_with('-'));
        let mut parts = words
            .take(5)
            .flat_map(|word| word.split('-').take(1).chain(word.rsplit('-').take(1)));
        return parts.any(|part| is_among(part, DESTROYING_SUBCOMMANDS));
    }
    let words = call.certain_words();
    let Some((at, subcommand)) = words.first() else {
        return false;
    };
    let rest = &call.args[at + 1..];
    let mut operands = rest.iter().filter(|arg| !arg.starts_with('-'));
    match *subcommand {
        "push" => operands.any(|reference| reference.starts_with([':', '+'])),
        // Given a file, it overwrites that. A name alone does not show whether it is a branch's.
        "checkout" if call.may_have("-b") => false,
        "checkout" => operands.next().is_some() || call.may_have("-p"),
        "notes" | "reflog" | "remote" | "stash" | "worktree" => operands
            .next()
            .is_some_and(|word| is_among(word, DESTROYING_SUBCOMMANDS)),
        other => is_among(other, DESTROYING_SUBCOMMANDS),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_reads_writes_or_destroys_by_what_is_known_of_it() {
        let reads = "git log, git branch -a, gh pr list, rg delete, find . -name x";
        let writes = "git commit -m delete, git push origin main, git switch main, git checkout -b new, git stash, \
            git reset HEAD, gh issue create, gh api user, touch list, kubectl get pods";
        let destroys = "/bin/rm a, git -C a clean -fd, git push -uf, git push --force, git push origin :old, git reset --hard, \
            git checkout -- a, git checkout a.txt, git stash drop, git branch -D a, git rm a, gh repo delete a, \
            gh api -XDELETE a, gh api a --method=delete, find . -delete, kubectl -n a delete pod, aws ec2 delete-volume";
        for (lines, expected) in [
            (reads, Effect::Read),
            (writes, Effect::Write),
            (destroys, Effect::Destroy),
        ] {
            for line in lines.split(", ") {
                let words = Vec::from_iter(line.split(' ').map(String::from));
                let call = Invocation {
                    binary: &words[0],
                    args: &words[1..],
                };
                assert_eq!(call.declared().effect, expected, "{line}");
            }
        }
    }
}
