//! One binary, and what its help has taught about it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use indexmap::IndexMap;
use parking_lot::Mutex;
use serde_json::Value;
use serde_json::{Map, json};

use super::help::Help;
use super::known::{purpose_of, subcommands_of};
use super::run::{Launch, Launcher};
use crate::catalog::identifiers::identifier;
use crate::catalog::{Capability, Effect, Kind, SourceId};
use crate::policy::{Decision, Invocation, Permissions, Subject, Verdict};
use crate::sources::pacing::Pacer;
use crate::sources::source::Requester;
use crate::store::audit::AuditLine;
use crate::support::budget::Budget;
use crate::support::error::Result;
use crate::support::{environment, files, process, redact, text};

/// No program has subcommands deeper than this, and each level costs a look through the helps above it.
pub const MAX_DEPTH: usize = 8;
const HELP_TIMEOUT: Duration = Duration::from_secs(5);
/// How many subcommands' help a search may read, to find `gh pr list` below `gh pr`.
const MAX_EXPLORED: usize = 60;

/// With the stamp of the file that it was read from.
type StampedHelp = (String, Arc<Help>);

pub struct Binary {
    pub id: SourceId,
    /// What is run. It differs from the source's name only when an embedding program says so.
    pub program: String,
    pub description: String,
    pub tags: Vec<String>,
    /// The subcommands that the config names, which exist whatever the help says.
    pub named: Vec<Vec<String>>,
    pub launcher: Arc<Launcher>,
    pub pacer: Arc<Pacer>,
    /// By subcommand.
    helps: Mutex<HashMap<Vec<String>, StampedHelp>>,
}

impl Binary {
    pub fn new(
        name: &str,
        program: &str,
        named: Vec<Vec<String>>,
        launcher: Arc<Launcher>,
    ) -> Self {
        Self {
            id: SourceId {
                kind: Kind::CLI,
                name: name.to_owned(),
            },
            program: program.to_owned(),
            description: String::new(),
            tags: Vec::new(),
            named,
            pacer: Pacer::new(launcher.rate_limit, launcher.max_concurrency),
            launcher,
            helps: Mutex::default(),
        }
    }

    pub fn locate(&self) -> Result<PathBuf> {
        self.launcher.locate(&self.program)
    }

    pub fn is_git(&self) -> bool {
        process::program_of(&self.program) == "git"
    }

    /// `arguments` are those of a whole call, which has `args` among them.
    pub fn decide_call(
        &self,
        args: &[String],
        arguments: Option<&Value>,
        permissions: &Permissions,
    ) -> Decision {
        let id = self.id.to_string();
        let command = Invocation {
            binary: &self.program,
            args,
        };
        permissions.decide(&Subject::of_command(&id, command).with(arguments))
    }

    pub fn decide_for(&self, args: &[String], permissions: &Permissions) -> Decision {
        self.decide_call(args, None, permissions)
    }

    /// A binary's own help may be read if any use of it is allowed; a subcommand's, only if that one is.
    fn may_read_help(&self, words: &[String], permissions: &Permissions) -> bool {
        let allows = |words: &[String]| {
            let decision = self.decide_for(words, permissions);
            // Help has none of the effect that a call would be asked about.
            decision.verdict == Verdict::Allow || decision.is_for_effect
        };
        let allows_some_use = || {
            allows(&["--version".to_owned()])
                || permissions
                    .commands
                    .named_subcommands(&self.program)
                    .iter()
                    .any(|words| allows(words))
        };
        allows(words) || (words.is_empty() && allows_some_use())
    }

    /// No snippet asked for this run of the binary, so it gets a line of its own in the audit log.
    async fn run_for_help(&self, words: &[String], requester: &Requester) -> Option<Vec<u8>> {
        // For a git subcommand `--help` opens a manual, perhaps in a browser.
        let flag = if self.is_git() && !words.is_empty() {
            "-h"
        } else {
            "--help"
        };
        let launch = Launch {
            args: [words, &[flag.to_owned()]].concat(),
            cwd: Some(self.launcher.folder_of(&self.program).to_owned()),
            timeout: Some(HELP_TIMEOUT),
            ..Launch::default()
        };
        if let Some(audit) = &requester.audit {
            // The line is written first, since a search does not wait for the end.
            let line = AuditLine {
                caller: &requester.name,
                run: requester.run.as_deref(),
                capability: &self.id.to_string(),
                decision: "allow",
                effect: Some(Effect::Read),
                rule: "the help of an allowed binary is read",
                duration: Duration::ZERO,
                outcome: "started",
                arguments: json!({"args": launch.args}),
            };
            audit
                .write(line)
                .unwrap_or_else(|problem| tracing::warn!("{problem}"));
        }
        let own_budget = Budget::new(usize::MAX);
        let output = self
            .launcher
            .output(&self.program, &launch, &own_budget)
            .await
            .ok()?;
        Some(
            redact::redact_bytes(
                [output.stdout, b"\n".to_vec(), output.stderr]
                    .concat()
                    .into(),
            )
            .to_vec(),
        )
    }

    pub fn known_help(&self, words: &[String]) -> Option<Arc<Help>> {
        self.helps.lock().get(words).map(|(_, help)| help.clone())
    }

    /// Only then is `binary words --help` a request for help. For the rule `sh deploy.sh` it would run the script.
    pub fn is_help_request(&self, words: &[String]) -> bool {
        let Some((last, parent)) = words.split_last().filter(|_| !self.is_git()) else {
            return words.len() < 2;
        };
        match self.known_help(parent) {
            Some(help) => help.subcommands.contains_key(last),
            // Policy may allow `gh pr list` and refuse to run `gh pr` for its help.
            None => self.known_help(&[]).is_some_and(|top| {
                top.invites_nested_help && top.subcommands.contains_key(&words[0])
            }),
        }
    }

    fn has_subcommand(&self, words: &[String], word: &str) -> bool {
        self.named.iter().any(|named| {
            named.starts_with(words) && named.get(words.len()).is_some_and(|next| next == word)
        }) || self
            .known_help(words)
            .is_some_and(|help| help.subcommands.contains_key(word))
            || (self.is_git()
                && words.is_empty()
                && word.chars().all(|c| c.is_ascii_lowercase() || c == '-'))
    }

    async fn read_help(&self, words: &[String], requester: &Requester) {
        let Some(path) = self.locate().ok().filter(|_| {
            self.is_help_request(words) && self.may_read_help(words, &requester.permissions)
        }) else {
            return;
        };
        let file = path
            .metadata()
            .ok()
            .map(|metadata| (metadata.modified().ok(), metadata.len()));
        let stamp = text::fingerprint(format!("{path:?} {file:?} {words:?}"));
        if self
            .helps
            .lock()
            .get(words)
            .is_some_and(|(known, _)| *known == stamp)
        {
            return;
        }
        let cache = environment::cache_dir().join("help").join(&stamp);
        let output = match files::read_cached(&cache) {
            Some(output) => output,
            None => {
                let output = self.run_for_help(words, requester).await;
                output
                    .inspect(|output| files::write_cached(&cache, output))
                    .unwrap_or_default()
            }
        };
        self.learn_help(words, stamp, &output);
    }

    pub fn learn_help(&self, words: &[String], stamp: String, output: &[u8]) {
        let help = Arc::new(Help::parse(&String::from_utf8_lossy(output)));
        self.helps.lock().insert(words.to_vec(), (stamp, help));
        self.launcher.context.revision.bump();
    }

    /// Reads the help of the binary, and of each of these words that turns out to be a subcommand.
    pub async fn read_helps(&self, words: &[String], requester: &Requester) {
        let mut path = Vec::new();
        self.read_help(&path, requester).await;
        for word in words.iter().take(MAX_DEPTH) {
            let Some(word) = self.subcommand_spelling(&path, word) else {
                break;
            };
            path.push(word);
            self.read_help(&path, requester).await;
        }
    }

    pub fn subcommand_spelling(&self, path: &[String], word: &str) -> Option<String> {
        let help = self.known_help(path);
        let named = self
            .named
            .iter()
            .filter(|named| named.starts_with(path))
            .filter_map(|named| named.get(path.len()));
        let known = named.chain(help.iter().flat_map(|help| help.subcommands.keys()));
        [
            word.to_owned(),
            word.trim_end_matches('_').replace('_', "-"),
        ]
        .into_iter()
        .chain(known.filter(|known| identifier(known, "") == word).cloned())
        .find(|word| self.has_subcommand(path, word))
    }

    /// Enough for a search. It goes below the top only where the help itself invites `COMMAND --help`.
    pub async fn explore(&self, requester: &Requester) {
        self.read_help(&[], requester).await;
        let top = self
            .known_help(&[])
            .filter(|help| help.invites_subcommand_help && !self.is_git());
        let below: Vec<Vec<String>> = top
            .iter()
            .flat_map(|help| help.subcommands.keys())
            .take(MAX_EXPLORED)
            .map(|word| vec![word.clone()])
            .collect();
        let paths = self
            .named
            .iter()
            .filter(|words| !words.is_empty())
            .cloned()
            .chain(below)
            .collect::<Vec<_>>();
        futures::stream::iter(paths)
            .for_each_concurrent(4, |words| async move {
                self.read_helps(&words, requester).await
            })
            .await;
    }

    /// The binary itself, then each subcommand that is known so far.
    pub fn known_commands(&self) -> Vec<Arc<Capability>> {
        let helps = self.helps.lock();
        let own = Some(self.description.as_str()).filter(|own| !own.is_empty());
        let purpose = own
            .or_else(|| purpose_of(&self.program))
            .unwrap_or_default();
        let mut summaries: IndexMap<Vec<String>, &str> = IndexMap::from([(Vec::new(), purpose)]);
        summaries.extend(
            self.named
                .iter()
                .chain(helps.keys())
                .filter(|words| !words.is_empty())
                .map(|words| (words.clone(), "")),
        );
        for (words, (_, help)) in helps.iter() {
            summaries.extend(help.subcommands.iter().map(|(word, summary)| {
                (
                    [&words[..], std::slice::from_ref(word)].concat(),
                    summary.as_str(),
                )
            }));
        }
        let known = subcommands_of(&self.program).iter();
        summaries.extend(known.map(|(word, summary)| (vec![(*word).to_owned()], *summary)));
        summaries.sort_keys();
        let describe = |(words, summary): (&Vec<String>, &&str)| {
            let help = helps.get(words).map(|(_, help)| &**help);
            let flags = help.into_iter().flat_map(|help| &help.flags);
            let properties: Map<_, _> = flags.map(|flag| (flag.keyword(), json!({"type": if flag.takes_value { "string" } else { "boolean" }, "description": flag.description}))).collect();
            let summary = Some(*summary)
                .filter(|summary| !summary.is_empty())
                .or(help.map(|help| help.summary.as_str()));
            let mut description = summary
                .filter(|summary| !summary.is_empty())
                .map_or_else(|| format!("Run {}.", self.program), Into::into);
            if let Some(usage) = help
                .map(|help| &help.usage)
                .filter(|usage| !usage.is_empty())
            {
                description = format!("{description}\n\nUsage: {usage}");
            }
            let mut capability = Capability::new(
                &self.id,
                &words.join(" "),
                &description,
                json!({"type": "object", "properties": properties}),
            );
            // A program's name says little, so the first words of its purpose count as a tool's name would.
            if words.is_empty() {
                let first_words: Vec<_> = purpose.split_whitespace().take(5).collect();
                capability.title = first_words.join(" ");
            }
            capability.tags.extend(self.tags.clone());
            Arc::new(capability)
        };
        summaries.iter().map(describe).collect()
    }
}
