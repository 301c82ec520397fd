//! Working out what a call means: its capability, its final arguments, and what policy says of them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value, json};

use super::Toolplane;
use super::run::Run;
use crate::catalog::stubs::Stub;
use crate::catalog::{Capability, Kind, Lookup};
use crate::policy::{Decision, Invocation, Verdict};
use crate::sandbox::workspace;
use crate::sources::Source;
use crate::sources::binaries::{Binary, Launch, Spelling};
use crate::support::fault::{Class, Fault};
use crate::support::{exact, files, text};

pub enum Target {
    Tool {
        source: Source,
        capability: Arc<Capability>,
        raw: bool,
    },
    Command {
        binary: Arc<Binary>,
        launch: Launch,
    },
}

/// A call whose name and arguments have been worked out.
pub struct Prepared {
    pub id: String,
    pub arguments: Value,
    pub decision: Decision,
    pub repeatable: bool,
    pub target: Target,
}

impl Run {
    pub(super) async fn prepare_tool(
        &self,
        name: &str,
        positional: Vec<Value>,
        keywords: Map<String, Value>,
        raw: bool,
    ) -> Result<Prepared, Fault> {
        let toolplane = &self.toolplane;
        // `call_tool("git", ...)`, and what `register_cli` named.
        let known = toolplane.shared.registry.catalog();
        if let (Lookup::None, Lookup::One(source)) =
            (known.names.capability(name), known.names.source(name))
            && known.names.sources[source].kind == Kind::Cli
        {
            return self
                .prepare_command(
                    toolplane.binary(&known.names.sources[source].name)?,
                    positional,
                    keywords,
                )
                .await;
        }
        let (catalog, at) = toolplane.resolve(name).await?;
        let capability = catalog.capabilities[at].clone();
        let source = toolplane
            .shared
            .registry
            .source(&capability.source)
            .ok_or_else(|| toolplane.not_found(&catalog, name))?;
        if let Source::Binary(binary) = source {
            let words = capability.name.split_whitespace().map(Value::from);
            return self
                .prepare_command(binary, words.chain(positional).collect(), keywords)
                .await;
        }
        let decision = toolplane.decide(&capability.id, capability.read_only);
        let signature = capability.signature();
        let arguments = match signature.bind(&capability.input, positional, keywords.clone()) {
            Ok(bound) => {
                for keyword in bound
                    .unlisted
                    .iter()
                    .filter(|_| decision.verdict != Verdict::Deny)
                {
                    self.note(format!(
                        "{} lists no parameter `{}`{}; it was sent all the same, and may have been ignored.",
                        capability.id,
                        text::one_line(keyword, 80),
                        signature.suggestion(keyword)
                    ));
                }
                bound.arguments
            }
            // The refusal matters more, and the signature is not to be shown.
            Err(_) if decision.verdict == Verdict::Deny => keywords,
            Err(problem) => {
                let (form, stub) = (
                    super::resolve::shown_name(&catalog, at),
                    Stub {
                        catalog: &catalog,
                        at,
                        observed: None,
                    },
                );
                let hint = format!(
                    "Nothing was sent. get_capability_schemas([{:?}]) describes each parameter.",
                    capability.id
                );
                return Err(Fault::new(
                    Class::Type,
                    format!(
                        "{form} {problem}. Its signature: await {}",
                        stub.signature(1500)
                    ),
                )
                .with_hint(hint));
            }
        };
        Ok(Prepared {
            id: capability.id.clone(),
            arguments: arguments.into(),
            decision,
            repeatable: capability.is_repeatable(),
            target: Target::Tool {
                source,
                capability,
                raw,
            },
        })
    }

    pub(super) async fn prepare_command(
        &self,
        binary: Arc<Binary>,
        positional: Vec<Value>,
        keywords: Map<String, Value>,
    ) -> Result<Prepared, Fault> {
        let toolplane = &self.toolplane;
        let spelling = Spelling::parse(positional, keywords)?;
        let mut args = spelling.arguments(&binary)?;
        if let Some(line) = args.first().filter(|first| {
            first.contains(" -")
                && toolplane.decide_command(&binary, &args).verdict == Verdict::Deny
        }) {
            let hint = format!(
                "No shell splits it. Pass each word on its own, as in *{}, or flags as keywords.",
                json!(Vec::from_iter(line.split_whitespace().take(8)))
            );
            return Err(Fault::new(
                Class::Permission,
                format!(
                    "{:?} is one argument, and no allowed subcommand",
                    text::one_line(line, 200)
                ),
            )
            .with_hint(hint));
        }
        // A call that is refused runs nothing, not even the binary's help.
        if let Some(words) = spelling
            .words_to_study(&binary)
            .filter(|_| toolplane.decide_command(&binary, &args).verdict != Verdict::Deny)
        {
            binary
                .study(&words, &toolplane.may_read_help(&binary))
                .await;
            args = spelling.arguments(&binary)?;
        }
        let decision = toolplane.decide_command(&binary, &args);
        let repeatable = Invocation {
            binary: &binary.program,
            args: &args,
        }
        .is_read_only();
        let mut arguments = json!({"args": args});
        if let Some(cwd) = &spelling.cwd {
            arguments["cwd"] = cwd.as_str().into();
        }
        let cwd = spelling
            .cwd
            .as_deref()
            .map(|cwd| self.working_directory(cwd))
            .transpose()?;
        let launch = spelling.into_launch(args, cwd);
        if let Some(stdin) = &launch.stdin {
            arguments["stdin"] = std::str::from_utf8(stdin)
                .map_or_else(|_| stdin.escape_ascii().to_string(), Into::into)
                .into();
        }
        Ok(Prepared {
            id: binary.id.to_string(),
            arguments,
            decision,
            repeatable,
            target: Target::Command { binary, launch },
        })
    }

    fn working_directory(&self, cwd: &str) -> Result<PathBuf, Fault> {
        let folder = &self.toolplane.shared.config.origin.folder;
        let workspace = self.toolplane.connection.caller.workspace.root().ok();
        let in_workspace = std::path::Path::new(cwd)
            .strip_prefix(workspace::MOUNT)
            .ok()
            .zip(workspace)
            .map(|(rest, root)| root.join(rest));
        let is_inside = |path: &PathBuf| {
            folder
                .canonicalize()
                .ok()
                .as_deref()
                .into_iter()
                .chain(workspace)
                .any(|root| path.starts_with(root))
        };
        let wanted = in_workspace.unwrap_or_else(|| files::resolve(folder, cwd));
        match wanted.canonicalize() {
            Ok(path) if is_inside(&path) && path.is_dir() => Ok(path),
            Err(_) if is_inside(&wanted) && !cwd.contains("..") => Err(Fault::new(
                Class::FileNotFound,
                format!("_cwd {cwd:?} does not exist"),
            )),
            _ => Err(Fault::new(
                Class::Permission,
                format!("_cwd {cwd:?} is no folder within the config's folder or the workspace"),
            )
            .with_hint("Give a path relative to the config's folder, or one under /workspace.")),
        }
    }
}

impl Prepared {
    pub fn headline(&self) -> String {
        match &self.target {
            Target::Tool { .. } => self.id.clone(),
            Target::Command { binary, launch } => {
                format!(
                    "`{}`",
                    Invocation {
                        binary: &binary.program,
                        args: &launch.args
                    }
                    .display()
                )
            }
        }
    }

    /// For the person who approves it.
    pub fn in_full(&self) -> String {
        let headline = self.headline().replace('\n', "\\n");
        let mut rest = self.arguments.clone();
        if let (Target::Command { .. }, Some(fields)) = (&self.target, rest.as_object_mut()) {
            fields.shift_remove("args");
            return format!(
                "{}: {headline}{}",
                self.id,
                if fields.is_empty() {
                    String::new()
                } else {
                    format!("\n{rest:#}")
                }
            );
        }
        format!("{headline}\n{}", exact::to_string_pretty(&rest))
    }

    /// The shorter of the limits on one call, and the setting that it comes from.
    pub fn time_limit(&self, toolplane: &Toolplane) -> Option<(Duration, &'static str)> {
        let general = toolplane
            .shared
            .config
            .limits
            .tool_timeout_seconds
            .map(|limit| (limit.duration(), "limits.tool_timeout_seconds"));
        let own = match &self.target {
            Target::Tool {
                source: Source::Server(server),
                ..
            } => server.config.timeout,
            _ => None,
        };
        general
            .into_iter()
            .chain(own.map(|millis| {
                (
                    Duration::from_millis(millis.get().into()),
                    "the server's `timeout`",
                )
            }))
            .min()
    }
}
