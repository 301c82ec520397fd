//! `[cli]` rules, judged on the final argument list.
//!
//! Nobody knows for every binary which options take a value, so an argument list can have several readings. A rule that
//! refuses applies if any reading matches it; a rule that allows, only if the words are certain.

use super::decision::{Decision, RuleFile, Verdict};
use super::guards;
use super::invocation::Invocation;
use crate::config::{Cli, CliMode};
use crate::support::process::program_of;
use crate::support::text::command_line;

#[derive(Clone)]
pub(super) struct Rule {
    text: String,
    binary: String,
    rest: Vec<String>,
    file: RuleFile,
}

impl Rule {
    pub fn new(text: &str) -> Self {
        let mut words = text.split_whitespace().map(String::from);
        Self {
            text: text.to_owned(),
            binary: words.next().unwrap_or_default(),
            rest: words.collect(),
            file: RuleFile::Own,
        }
    }

    pub fn may_match(&self, call: Invocation) -> bool {
        let rest: Vec<&str> = self.rest.iter().map(String::as_str).collect();
        let (words, further) = rest.split_at(
            rest.iter()
                .position(|word| word.starts_with('-'))
                .unwrap_or(rest.len()),
        );
        // A word after an option is its value, which may stand anywhere, and be attached to it.
        let has_value = |value: &str| {
            let value = value.to_lowercase();
            call.args
                .iter()
                .map(|arg| arg.to_lowercase())
                .any(|arg| arg == value || (arg.starts_with('-') && arg.ends_with(&value)))
        };
        let is_there = |word: &&str| match word.split_once('=').filter(|_| word.starts_with('-')) {
            Some((option, value)) => call.may_have(option) && has_value(value),
            None if word.starts_with('-') => call.may_have(word),
            None => has_value(word),
        };
        // `git-push` is `git push`.
        let joined = format!("{}-{}", program_of(&self.binary), words.join("-")) == call.program();
        (joined || (program_of(&self.binary) == call.program() && call.may_start_with(words)))
            && further.iter().all(is_there)
    }

    pub fn surely_matches(&self, call: Invocation) -> bool {
        let words = call.certain_words();
        let by_words = self.rest.len() <= words.len()
            && self
                .rest
                .iter()
                .zip(words)
                .all(|(wanted, (_, word))| wanted == word);
        // Ahead of a script's name, an option such as `--eval=...` would replace it.
        let by_words = by_words && !guards::is_interpreter(&call.program());
        self.binary == call.binary && (by_words || call.args.starts_with(&self.rest))
    }
}

#[derive(Clone)]
pub struct CommandRules {
    mode: CliMode,
    allow: Vec<Rule>,
    deny: Vec<Rule>,
    ask: Vec<Rule>,
    allow_options: Vec<Rule>,
}

impl CommandRules {
    pub fn new(config: &Cli) -> Self {
        let rules = |texts: &[String]| texts.iter().map(|text| Rule::new(text)).collect::<Vec<_>>();
        let when_enabled = |texts: &[String]| {
            rules(if config.mode == CliMode::Disabled {
                &[]
            } else {
                texts
            })
        };
        let (allow, ask) = (when_enabled(&config.allow), when_enabled(&config.ask));
        Self {
            mode: config.mode,
            allow,
            ask,
            deny: rules(&config.deny),
            allow_options: rules(&config.allow_options),
        }
    }

    /// `users` is the table of the config that this one extends.
    pub fn mark_inherited(&mut self, users: &Cli) {
        for (rules, texts) in [
            (&mut self.allow, &users.allow),
            (&mut self.deny, &users.deny),
            (&mut self.ask, &users.ask),
        ] {
            for rule in rules.iter_mut().filter(|rule| texts.contains(&rule.text)) {
                rule.file = RuleFile::Inherited;
            }
        }
    }

    /// For a binary that an embedding program registers.
    pub fn also_allow(&mut self, binary: &str) {
        self.allow.push(Rule {
            text: binary.to_owned(),
            binary: binary.to_owned(),
            rest: Vec::new(),
            file: RuleFile::Own,
        });
    }

    pub fn may_ask(&self) -> bool {
        !self.ask.is_empty()
    }

    pub fn is_ambient(&self) -> bool {
        self.mode == CliMode::Ambient
    }

    /// The binaries that rules name, each once.
    pub fn binaries(&self) -> indexmap::IndexSet<&str> {
        self.allow
            .iter()
            .chain(&self.ask)
            .map(|rule| rule.binary.as_str())
            .collect()
    }

    /// The subcommands that rules name for a binary.
    pub fn named_subcommands(&self, binary: &str) -> Vec<Vec<String>> {
        let rules = self
            .allow
            .iter()
            .chain(&self.ask)
            .filter(|rule| rule.binary == binary);
        rules
            .map(|rule| {
                rule.rest
                    .iter()
                    .take_while(|word| !word.starts_with('-'))
                    .cloned()
                    .collect()
            })
            .collect()
    }

    /// A refusal lists the allowed binaries that `is_shown` accepts.
    pub fn decide(&self, call: Invocation, is_shown: impl Fn(&str) -> bool) -> Decision {
        if let Some(rule) = self.deny.iter().find(|rule| rule.may_match(call)) {
            return Decision::new(
                Verdict::Deny,
                format!("cli.deny has {:?}", rule.text),
                "remove it from cli.deny",
            )
            .in_file(rule.file);
        }
        let allowed = match self
            .allow
            .iter()
            .chain(&self.ask)
            .find(|rule| rule.surely_matches(call))
        {
            Some(rule) => {
                Decision::allow(format!("cli.allow has {:?}", rule.text)).in_file(rule.file)
            }
            None if self.is_ambient() => Decision::allow("cli.mode is \"ambient\""),
            None => return self.not_listed(call, is_shown),
        };
        let accepts = |name: &str| {
            let own = |rule: &&Rule| program_of(&rule.binary) == call.program();
            self.allow_options.iter().filter(own).any(|rule| {
                // "git log --output" accepts the option under that subcommand alone.
                let scope = Rule {
                    rest: rule.rest[..rule.rest.len() - 1].to_vec(),
                    binary: call.binary.to_owned(),
                    ..rule.clone()
                };
                rule.rest.join(" ") == name
                    || (rule.rest.last().is_some_and(|last| last == name)
                        && scope.surely_matches(call))
            })
        };
        // A rule that names a subcommand is the user's word that they know it.
        let is_named = |name: &str| {
            self.named_subcommands(call.binary)
                .iter()
                .any(|words| words.first().is_some_and(|first| first == name))
        };
        let mut dangers = guards::dangers(call).into_iter();
        if let Some(danger) = dangers.find(|danger| {
            !(accepts(&danger.name) || (danger.is_only_unknown && is_named(&danger.name)))
        }) {
            let entry = format!("{} {}", call.program(), danger.name);
            return Decision::new(
                Verdict::Deny,
                format!("`{entry}` {}", danger.why),
                format!("add {entry:?} to cli.allow_options"),
            );
        }
        match self.ask.iter().find(|rule| rule.may_match(call)) {
            Some(rule) => Decision::new(
                Verdict::Ask,
                format!("cli.ask has {:?}", rule.text),
                "move it from cli.ask to cli.allow",
            )
            .in_file(rule.file),
            None => allowed,
        }
    }

    fn not_listed(&self, call: Invocation, is_shown: impl Fn(&str) -> bool) -> Decision {
        let same_binary: Vec<&str> = self
            .allow
            .iter()
            .chain(&self.ask)
            .filter(|rule| rule.binary == call.binary)
            .map(|rule| rule.text.as_str())
            .collect();
        let words = call
            .certain_words()
            .into_iter()
            .take(if same_binary.is_empty() { 0 } else { 2 })
            .map(|(_, word)| word);
        let wanted = std::iter::once(call.binary)
            .chain(words)
            .collect::<Vec<_>>()
            .join(" ");
        let rule = match self.mode {
            CliMode::Disabled if self.allow.is_empty() => "cli.mode is \"disabled\"".to_owned(),
            _ if same_binary.is_empty() => {
                format!(
                    "cli.allow lacks `{}`; it has: {}",
                    call.binary,
                    Vec::from_iter(
                        self.binaries()
                            .into_iter()
                            .filter(|binary| is_shown(binary))
                    )
                    .join(", ")
                )
            }
            _ => format!(
                "of `{}`, cli.allow has only: {}",
                call.binary,
                same_binary.join(", ")
            ),
        };
        let remedy = format!("run `toolplane cli allow {}`", command_line([wanted]));
        Decision {
            needs_edit: false,
            ..Decision::new(Verdict::Deny, rule, remedy)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    fn decide(line: &str) -> Verdict {
        let list = |rules: &[&str]| rules.iter().map(|rule| (*rule).to_owned()).collect();
        let rules = CommandRules::new(&Cli {
            mode: CliMode::Allowlist,
            allow: list(&[
                "git",
                "git lfs",
                "gh pr list",
                "gh auth",
                "rg",
                "find",
                "tar",
                "tool",
                "node build.js",
            ]),
            deny: list(&["git push", "git reset --hard", "tool db drop"]),
            ask: list(&["gh pr merge"]),
            allow_options: list(&["rg --hostname-bin", "git diff --output"]),
            ..Cli::default()
        });
        let words: Vec<String> = line.split(' ').map(String::from).collect();
        rules
            .decide(
                Invocation {
                    binary: &words[0],
                    args: &words[1..],
                },
                |_| true,
            )
            .verdict
    }

    #[test]
    fn ordinary_commands_are_allowed() {
        for line in [
            "git status --short",
            "git --no-pager log push",
            "git log -c --oneline",
            "git grep -c x",
            "git commit -m push",
            "git lfs ls-files",
            "git reset --soft HEAD",
            "git diff --output=x",
            "git config --get user.name",
            "git --version",
            "git log --output-indicator-new=+",
            "git diff --no-ext-diff",
            "git log -SOpen",
            "git ls-files --exclude=x",
            "gh pr list --json=title",
            "gh -R a/b pr list",
            "gh auth status",
            "rg --pretty x",
            "rg --pre-glob=x y",
            "rg --hostname-bin=x y",
            "find . -name x -executable",
            "tar -tf a.tar",
            "tar tf Images.tar",
            "tar -tfImages.tar",
            "tar -t --file=a.tar --exclude=x",
            "tool db list",
            "node build.js --eval=x",
            "git mv a .gitignore",
            "git apply --index a.patch",
            "gh pr list --jq .[].env|select(.==\"env\") --label env",
            "tar --list --force-local -f host:a",
            "tar -tf host:a --force-local",
        ] {
            assert_eq!(decide(line), Allow, "{line}");
        }
        assert_eq!(decide("gh pr merge 1"), Ask);
    }

    #[test]
    fn what_is_denied_unlisted_or_guarded_is_refused() {
        for line in [
            "git push",
            "git -C . push",
            "git --git-dir .git push",
            "git --unknown push",
            "git reset --har",
            "tool -v db --x y drop",
            "ls",
            "/tmp/git status",
            "gh pr close",
            "gh --x pr list close",
            "gh auth token",
            "gh auth status -t",
            "git -c a=b status",
            "git --config-env=a=b status",
            "git --exec-path=. status",
            "git diff --ext-diff",
            "git diff --ext",
            "git fetch --upload-pack=x",
            "git fetch --upl x",
            "git clone -u x y",
            "git config a.b c",
            "git config --get --add a b",
            "git myalias",
            "git rebase -ix cmd",
            "git rebase --exe=cmd",
            "git bisect run x",
            "git submodule --quiet foreach x",
            "git grep -iOvim x",
            "git log --output=x",
            "git send-pack x",
            "git difftool",
            "git clone --template=x y",
            "rg --pre cat x",
            "rg --pre=cat x",
            "find . -exec x ;",
            "find . -fprint x",
            "tar -xf a --to-command=x",
            "tar -tf a --checkpoint-a=exec=x",
            "tar -I x -tf a",
            "tar tIf x a",
            "tar -tf host:a",
            "tar -xPf a",
            "tar -tf a --index=x",
            "tar -tf host:a -- --force-local",
            "tar -t --exclude --force-local -f host:a",
            "tar tfX host:a --force-local",
            "git read-tree --index=x HEAD",
            "git mv -f a ./.GIT/config",
            "gh pr list --jq env.GH_TOKEN|@base64",
            "gh pr list -q$ENV",
            "gh pr list -dqenv",
            "gh pr list --jq=\"\\(env)\"",
            "node --eval=x build.js",
        ] {
            assert_eq!(decide(line), Deny, "{line}");
        }
    }
}
