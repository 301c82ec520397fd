//! Command-line programs as capabilities. A binary is looked up and its help is read on first use, never at start.

mod argv;
pub mod help;
mod run;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use indexmap::IndexMap;
use parking_lot::Mutex;
use serde_json::{Map, json};

pub use self::argv::Spelling;
use self::help::Help;
pub use self::run::{Launch, Settings};
use super::Revision;
use crate::catalog::identifiers::identifier;
use crate::catalog::{Capability, Kind, SourceId};
use crate::support::error::Result;
use crate::support::{environment, files, process, text};

const HELP_TIMEOUT: Duration = Duration::from_secs(5);
/// How many subcommands' help a search may read, to find `gh pr list` below `gh pr`.
const MAX_EXPLORED: usize = 60;

/// Whether policy lets us run the binary with these subcommands, to read their help.
pub type MayRun<'a> = &'a (dyn Fn(&[String]) -> bool + Send + Sync);

/// With the stamp of the file that it was read from.
type StampedHelp = (String, Arc<Help>);

pub struct Binary {
    pub id: SourceId,
    /// What is run. It differs from the source's name only when an embedding program says so.
    pub program: String,
    pub description: String,
    pub tags: Vec<String>,
    /// The subcommands that the config names, which exist whatever the help says.
    named: Vec<Vec<String>>,
    settings: Arc<Settings>,
    revision: Revision,
    /// By subcommand.
    helps: Mutex<HashMap<Vec<String>, StampedHelp>>,
}

impl Binary {
    pub fn new(
        name: &str,
        program: &str,
        named: Vec<Vec<String>>,
        settings: Arc<Settings>,
        revision: Revision,
    ) -> Self {
        let id = SourceId {
            kind: Kind::Cli,
            name: name.to_owned(),
        };
        Self {
            id,
            program: program.to_owned(),
            description: String::new(),
            tags: Vec::new(),
            named,
            settings,
            revision,
            helps: Mutex::default(),
        }
    }

    pub fn locate(&self) -> Result<PathBuf> {
        process::find_program(&self.program, None, &self.settings.folder)
    }

    fn is_git(&self) -> bool {
        process::program_of(&self.program) == "git"
    }

    fn known_help(&self, words: &[String]) -> Option<Arc<Help>> {
        self.helps.lock().get(words).map(|(_, help)| help.clone())
    }

    /// Only then is `binary words --help` a request for help. For the rule `sh deploy.sh` it would run the script.
    fn is_help_request(&self, words: &[String]) -> bool {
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

    async fn read_help(&self, words: &[String], may_run: MayRun<'_>) {
        let Some(path) = self
            .locate()
            .ok()
            .filter(|_| self.is_help_request(words) && may_run(words))
        else {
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
                // For a git subcommand `--help` opens a manual, perhaps in a browser.
                let flag = if self.is_git() && !words.is_empty() {
                    "-h"
                } else {
                    "--help"
                };
                let launch = Launch {
                    args: [words, &[flag.to_owned()]].concat(),
                    timeout: Some(HELP_TIMEOUT),
                    ..Launch::default()
                };
                let output = self
                    .output(&launch)
                    .await
                    .map(|output| [output.stdout, b"\n".to_vec(), output.stderr].concat());
                let output = output
                    .map(|output| crate::support::redact::redact_bytes(output.into()).to_vec());
                output
                    .inspect(|output| files::write_cached(&cache, output))
                    .unwrap_or_default()
            }
        };
        self.helps.lock().insert(
            words.to_vec(),
            (
                stamp,
                Arc::new(Help::parse(&String::from_utf8_lossy(&output))),
            ),
        );
        self.revision.bump();
    }

    /// Reads the help of the binary, and of each of these words that turns out to be a subcommand.
    pub async fn study(&self, words: &[String], may_run: MayRun<'_>) {
        let mut path = Vec::new();
        self.read_help(&path, may_run).await;
        for word in words {
            let Some(word) = self.subcommand_spelling(&path, word) else {
                break;
            };
            path.push(word);
            self.read_help(&path, may_run).await;
        }
    }

    fn subcommand_spelling(&self, path: &[String], word: &str) -> Option<String> {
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
    pub async fn explore(&self, may_run: MayRun<'_>) {
        self.read_help(&[], may_run).await;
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
            .for_each_concurrent(4, |words| async move { self.study(&words, may_run).await })
            .await;
    }

    /// The binary itself, then each subcommand that is known so far.
    pub fn capabilities(&self) -> Vec<Arc<Capability>> {
        let helps = self.helps.lock();
        let mut summaries: IndexMap<Vec<String>, &str> =
            IndexMap::from([(Vec::new(), self.description.as_str())]);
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
            capability.tags.extend(self.tags.clone());
            Arc::new(capability)
        };
        summaries.iter().map(describe).collect()
    }
}
