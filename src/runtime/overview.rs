//! How each source is doing, in a line.

use std::fmt::Write;

use super::Toolplane;
use crate::catalog::Catalog;
use crate::sources::{Source, State};
use crate::support::text::{command_line, count, list_within, one_line};

impl Toolplane {
    /// The servers whose tools are not known: those that are still starting, and those that are down.
    pub(crate) fn unlisted_servers(&self) -> [Option<String>; 2] {
        let servers = self.shared.registry.servers();
        [&[State::Starting][..], &[State::Failed, State::NeedsLogin]].map(|states| {
            let unlisted = servers.iter().filter(|server| {
                server.listing().is_none() && states.contains(&server.status().state)
            });
            let names: Vec<&str> = unlisted.map(|server| server.id.name.as_str()).collect();
            (!names.is_empty()).then(|| list_within(&names, 300))
        })
    }

    pub(super) fn source_line(&self, catalog: &Catalog, source: &Source) -> String {
        let (id, status) = (source.id(), source.status());
        let form = catalog
            .names
            .sources
            .iter()
            .position(|known| known == id)
            .and_then(|at| catalog.names.source_form(at));
        let visible = source
            .capabilities()
            .iter()
            .filter(|capability| self.is_visible(capability))
            .count();
        let mut line = format!(
            "{} [{}]: {}, {}",
            form.unwrap_or_default(),
            one_line(&id.to_string(), 100),
            status.word(),
            count(visible, "capability", "capabilities")
        );
        let description = source
            .as_server()
            .and_then(|server| server.config.description.as_deref())
            .unwrap_or_default();
        // A stack trace ends in what matters.
        let tail: String = status
            .detail
            .chars()
            .skip(status.detail.chars().count().saturating_sub(400))
            .collect();
        let detail = if tail.len() < status.detail.len() {
            format!(
                "{} ...{tail}",
                status.detail.lines().next().unwrap_or_default()
            )
        } else {
            tail
        };
        for part in [
            description,
            &detail,
            status.hint.as_deref().unwrap_or_default(),
        ]
        .into_iter()
        .filter(|part| !part.is_empty())
        {
            let _ = write!(line, ". {}", one_line(part, 800).trim_end_matches('.'));
        }
        line
    }

    pub(super) fn overview(&self, catalog: &Catalog) -> String {
        let (origin, sources) = (&self.shared.config.origin, self.shared.registry.sources());
        let mut lines: Vec<String> = sources
            .iter()
            .map(|source| self.source_line(catalog, source))
            .collect();
        if self.shared.registry.rules.read().is_ambient() {
            lines.push("Any binary on PATH can be run, as in `await cli(\"name\")(\"arg\").text()`; get_capability_schemas([\"cli:name\"]) reads its help.".into());
        }
        if let Some(file) = &origin.untrusted {
            let command = command_line([
                "toolplane",
                "trust",
                "--config",
                &file.display().to_string(),
            ]);
            lines.push(format!("{} was ignored: it came with this repository, and a config can run commands. Ask the user to read it, run `{command}`, and restart this server.", file.display()));
        } else if lines.is_empty() {
            lines.push(
                "No sources are configured; execute_code still runs plain Python. To add some, the user runs `toolplane init`, then \
                 `toolplane mcp add`, `toolplane mcp import` or `toolplane cli allow`, and restarts this server."
                    .into(),
            );
        }
        lines.extend(
            self.shared
                .embeddings
                .as_ref()
                .and_then(|embeddings| embeddings.problem()),
        );
        if !sources.is_empty() {
            lines.push(
                "Search by what you want to do, or list one source with tags=[\"name\"].".into(),
            );
        }
        lines.join("\n")
    }
}
