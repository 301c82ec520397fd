//! A binary as a [`Source`].

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::argv::Spelling;
use super::binary::Binary;
use super::run::{Launch, Launcher};
use crate::catalog::{Capability, SourceId};
use crate::config::Config;
use crate::policy::{CommandRules, Decision, Invocation, Permissions};
use crate::sources::source::{
    Command, Origin, Prepared, Reply, Request, Requester, Sender, Source, SourceContext,
};
use crate::sources::status::{State, Status};
use crate::store::history::CallState;
use crate::support::fault::{Class, Fault};
use crate::support::text;

const INTRODUCTION: &str = "# A command's flags are keywords (dry_run=True is --dry-run), and _=[...] adds positionals after them. Awaiting it gives\n\
    # {stdout, stderr, exit_code, ok}; .text(), .lines() and .json() raise ToolError on failure. Also: _stdin, _cwd, _timeout, _global.\n";
/// How many binaries that no rule names keep what their help said.
const MAX_UNLISTED: usize = 256;

pub fn from_config(config: &Config, context: &SourceContext) -> Vec<Arc<dyn Source>> {
    let rules = CommandRules::new(&config.cli);
    let launcher = Launcher::new(config, context);
    let binary = |name| -> Arc<dyn Source> {
        Arc::new(Binary::new(
            name,
            name,
            rules.named_subcommands(name),
            launcher.clone(),
        ))
    };
    rules.binaries().into_iter().map(binary).collect()
}

/// One that an embedding program adds, perhaps under another name than its program's.
pub fn registered(
    name: &str,
    program: &str,
    description: &str,
    tags: Vec<String>,
    config: &Config,
    context: &SourceContext,
) -> Arc<dyn Source> {
    let mut binary = Binary::new(name, program, Vec::new(), Launcher::new(config, context));
    binary.description = description.to_owned();
    binary.tags = tags;
    Arc::new(binary)
}

/// The binaries that no rule names. Ambient mode allows them, and otherwise policy says why not.
pub struct Unlisted {
    launcher: Arc<Launcher>,
    known: Mutex<HashMap<String, Arc<Binary>>>,
}

impl Unlisted {
    pub fn new(config: &Config, context: &SourceContext) -> Self {
        Self {
            launcher: Launcher::new(config, context),
            known: Mutex::default(),
        }
    }

    fn named(&self, name: &str) -> Arc<Binary> {
        let mut known = self.known.lock();
        if known.len() >= MAX_UNLISTED {
            known.clear();
        }
        let new = || Arc::new(Binary::new(name, name, Vec::new(), self.launcher.clone()));
        known.entry(name.to_owned()).or_insert_with(new).clone()
    }

    /// `docker_compose` also finds `docker-compose`.
    pub fn find(&self, name: &str) -> Arc<dyn Source> {
        let mut spellings = [name, &name.replace('_', "-")]
            .map(|name| self.named(name))
            .into_iter();
        spellings
            .find(|binary| binary.locate().is_ok())
            .unwrap_or_else(|| self.named(name))
    }
}

struct BinaryCall {
    binary: Arc<Binary>,
    launch: Launch,
}

#[async_trait::async_trait]
impl Sender for BinaryCall {
    async fn send(&self, _: &Value, origin: Origin<'_>) -> Result<Reply, Fault> {
        let output = self
            .binary
            .launcher
            .output(&self.binary.program, &self.launch, origin.results)
            .await?;
        let state = match output.status.code() {
            Some(0) => CallState::Done,
            Some(_) => CallState::Failed,
            // It was killed, at a point that nobody knows.
            None => CallState::Unknown,
        };
        Ok(Reply {
            payload: output.into_payload().await,
            state,
        })
    }

    fn command_line(&self) -> Option<String> {
        Some(
            Invocation {
                binary: &self.binary.program,
                args: &self.launch.args,
            }
            .display(),
        )
    }
}

/// For `git("log --oneline")`, which policy refuses as an unknown subcommand.
fn unsplit_line(line: &str) -> Fault {
    let words = json!(Vec::from_iter(line.split_whitespace().take(8)));
    Fault::new(
        Class::Permission,
        format!(
            "{:?} is one argument, and no allowed subcommand",
            text::one_line(line, 200)
        ),
    )
    .with_hint(format!(
        "No shell splits it. Pass each word on its own, as in *{words}, or flags as keywords."
    ))
}

impl Binary {
    /// A search in the wrong folder finds nothing, and succeeds.
    fn note_of_no_project(&self, launch: &Launch) -> Option<String> {
        let origin = &self.launcher.origin;
        (origin.project.is_none() && launch.cwd.is_none()).then(|| {
            format!(
                "There is no project, so binaries run in the config's folder, {}. If you meant the user's files, \
                ask them to open a folder, or to add `--project DIR` to this server's arguments.",
                origin.folder.display()
            )
        })
    }
}

#[async_trait::async_trait]
impl Source for Binary {
    fn id(&self) -> &SourceId {
        &self.id
    }

    fn settings(&self) -> String {
        format!(
            "{:?}",
            (
                &self.program,
                &self.description,
                &self.tags,
                &self.named,
                self.launcher.settings(&self.program)
            )
        )
    }

    fn capabilities(&self) -> Vec<Arc<Capability>> {
        self.known_commands()
    }

    async fn prepare(
        self: Arc<Self>,
        request: Request,
        requester: &Requester,
    ) -> Result<Prepared, Fault> {
        let listed = request
            .listed
            .as_ref()
            .map_or("", |(catalog, at)| &catalog.capabilities[*at].name);
        let positional = listed
            .split_whitespace()
            .map(Value::from)
            .chain(request.positional)
            .collect();
        let spelling = Spelling::parse(positional, request.keywords)?;
        let mut args = spelling.arguments(&self)?;
        let decision = self.decide_for(&args, &requester.permissions);
        // A call that is refused runs nothing, not even the binary's help.
        if decision.is_denied() {
            if let Some(line) = args.first().filter(|first| first.contains(" -")) {
                return Err(unsplit_line(line));
            }
        } else if let Some(words) = spelling.words_to_study(&self) {
            self.read_helps(&words, requester).await;
            args = spelling.arguments(&self)?;
        }
        let mut arguments = json!({"args": args});
        if let Some(cwd) = &spelling.cwd {
            arguments["cwd"] = cwd.as_str().into();
        }
        let cwd = spelling
            .cwd
            .as_deref()
            .map(&*request.find_folder)
            .transpose()?;
        let launch = spelling.into_launch(args, cwd);
        if let Some(stdin) = &launch.stdin {
            let text = std::str::from_utf8(stdin)
                .map_or_else(|_| stdin.escape_ascii().to_string(), Into::into);
            arguments["stdin"] = text.into();
        }
        let decision = self.decide_call(&launch.args, Some(&arguments), &requester.permissions);
        Ok(Prepared {
            id: self.id.to_string(),
            arguments,
            safety: decision.judged.safety(false),
            decision,
            notes: Vec::from_iter(self.note_of_no_project(&launch)),
            time_limit: None,
            slots: Some(self.launcher.slots.clone()),
            pacer: Some(self.pacer.clone()),
            is_worth_observing: false,
            sender: Box::new(BinaryCall {
                binary: self,
                launch,
            }),
        })
    }

    fn status(&self, _: &str) -> Status {
        match self.locate() {
            Ok(path) => Status {
                program: Some(path),
                ..Status::new(State::Ready)
            },
            Err(error) => Status::failed(State::Failed, &error),
        }
    }

    fn introduction(&self) -> String {
        INTRODUCTION.to_owned()
    }

    async fn gather(self: Arc<Self>, _: Duration, requester: &Requester) {
        let requester = requester.clone();
        // It goes on if the search stops waiting.
        let _ = tokio::spawn(async move { self.explore(&requester).await }).await;
    }

    fn decide(
        &self,
        capability: &Capability,
        _: Option<&Value>,
        permissions: &Permissions,
    ) -> Decision {
        let words: Vec<String> = capability.name.split_whitespace().map(Into::into).collect();
        self.decide_for(&words, permissions)
    }

    fn is_of_use(&self, permissions: &Permissions) -> bool {
        let mut uses = permissions.commands.named_subcommands(&self.program);
        uses.push(Vec::new());
        let is_allowed = |words: &Vec<String>| !self.decide_for(words, permissions).is_denied();
        // Under `policy.read_only`, only some subcommands are allowed, and they may not have been listed yet.
        let may_read = || permissions.may_read(&self.id.to_string());
        let passes_rules = |args: &Vec<String>| {
            !permissions
                .commands
                .decide(
                    Invocation {
                        binary: &self.program,
                        args,
                    },
                    |_| false,
                )
                .is_denied()
        };
        uses.iter().any(is_allowed) || (uses.iter().any(passes_rules) && may_read())
    }

    fn as_command(&self) -> Option<&dyn Command> {
        Some(self)
    }
}

#[async_trait::async_trait]
impl Command for Binary {
    fn decide_arguments(&self, args: &[String], permissions: &Permissions) -> Decision {
        self.decide_call(args, Some(&json!({"args": args})), permissions)
    }

    fn path(&self) -> Option<PathBuf> {
        self.locate().ok()
    }

    async fn study(&self, words: &[String], requester: &Requester) {
        self.read_helps(words, requester).await;
    }
}
