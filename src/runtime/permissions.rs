//! What this caller may do: the config's policy, narrowed by the caller's own.

use std::sync::Arc;

use super::Toolplane;
use crate::catalog::{Capability, Kind, Lookup};
use crate::policy::{Decision, Invocation, Verdict};
use crate::sources::Source;
use crate::sources::binaries::Binary;
use crate::support::error::Error;
use crate::support::fault::Class;
use crate::support::text;

impl Toolplane {
    pub(super) fn decide(&self, id: &str, read_only: bool) -> Decision {
        let narrower = self
            .connection
            .caller
            .policy
            .iter()
            .map(|policy| policy.decide(id, read_only));
        narrower.fold(self.shared.policy.decide(id, read_only), Decision::and)
    }

    pub(crate) fn decide_command(&self, binary: &Binary, args: &[String]) -> Decision {
        let call = Invocation {
            binary: &binary.program,
            args,
        };
        // `cli:git` also covers git under a path or another name.
        let ids = [binary.id.to_string(), format!("cli:{}", call.program())];
        let by_id = |id: &String| self.decide(id, call.is_read_only());
        let by_other_id =
            Some(by_id(&ids[1])).filter(|decision| ids[0] != ids[1] && !decision.is_unlisted);
        by_other_id.into_iter().fold(
            self.shared
                .registry
                .rules
                .read()
                .decide(call)
                .and(by_id(&ids[0])),
            Decision::and,
        )
    }

    pub(crate) fn decide_capability(&self, capability: &Capability) -> Decision {
        match self
            .shared
            .registry
            .source(&capability.source)
            .filter(|_| capability.source.kind == Kind::Cli)
        {
            Some(Source::Binary(binary)) => self.decide_command(
                &binary,
                &capability
                    .name
                    .split_whitespace()
                    .map(Into::into)
                    .collect::<Vec<_>>(),
            ),
            _ => self.decide(&capability.id, capability.read_only),
        }
    }

    /// For an id, an alias or a command line: what it is, and what would happen to a call of it.
    pub(crate) async fn explain(&self, name: &str) -> Result<(String, Decision), Error> {
        let catalog = self.shared.registry.catalog();
        let words = shlex::split(name.strip_prefix("cli:").unwrap_or(name)).unwrap_or_default();
        let is_tool = !name.starts_with("cli:")
            && (name.starts_with("mcp:") || name.starts_with("py:") || words.len() == 1);
        let is_binary = |first: &str| {
            catalog.names.qualified_source(Kind::Cli, first) != Lookup::None
                || self
                    .binary(first)
                    .is_ok_and(|binary| binary.locate().is_ok())
        };
        if let Some((first, args)) = words
            .split_first()
            .filter(|(first, _)| !is_tool || is_binary(first))
        {
            let binary = self
                .binary(first)
                .map_err(|fault| Error::usage(fault.message))?;
            return Ok((
                format!("cli:{}", text::command_line(&words)),
                self.decide_command(&binary, args),
            ));
        }
        match self.resolve(name).await {
            Ok((catalog, at)) => Ok((
                catalog.capabilities[at].id.clone(),
                self.decide_capability(&catalog.capabilities[at]),
            )),
            // The rules can be tried on an id whose server is down.
            Err(fault) if fault.class == Class::Tool && name.contains(':') => {
                Ok((name.to_owned(), self.decide(name, false)))
            }
            Err(fault) => {
                Err(Error::failed(fault.message).with_hint("`toolplane policy` lists the ids."))
            }
        }
    }

    pub(crate) fn idle_rules(&self) -> Vec<String> {
        let catalog = self.shared.registry.catalog();
        self.shared.policy.idle_rules(&Vec::from_iter(
            catalog
                .capabilities
                .iter()
                .map(|capability| capability.id.as_str()),
        ))
    }

    pub(super) fn is_visible(&self, capability: &Capability) -> bool {
        self.decide_capability(capability).verdict != Verdict::Deny
    }

    /// Whether the binary, or one of its subcommands, can be run at least with the user's approval.
    pub(super) fn has_allowed_use(&self, binary: &Binary) -> bool {
        let mut uses = self
            .shared
            .registry
            .rules
            .read()
            .named_subcommands(&binary.program);
        uses.push(Vec::new());
        uses.iter()
            .any(|words| self.decide_command(binary, words).verdict != Verdict::Deny)
    }

    /// A binary's own help may be read if any use of it could be allowed; a subcommand's, only if that one is.
    pub(super) fn may_read_help(
        &self,
        binary: &Arc<Binary>,
    ) -> impl Fn(&[String]) -> bool + Send + Sync + use<> {
        let (this, binary) = (self.clone(), binary.clone());
        move |words| {
            let allows =
                |words: &[String]| this.decide_command(&binary, words).verdict == Verdict::Allow;
            let named = this
                .shared
                .registry
                .rules
                .read()
                .named_subcommands(&binary.program);
            allows(words)
                || (words.is_empty()
                    && (allows(&["--version".to_owned()])
                        || named.iter().any(|words| allows(words))))
        }
    }
}
