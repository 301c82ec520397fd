//! What an agent is told of the config, the project and the sources themselves.

use super::view::View;
use crate::catalog::SourceId;
use crate::runtime::introduced::Introduced;
use crate::sandbox::workspace::{self, MOUNT};
use crate::support::text::{command_line, list_within, one_line, printable, redact_and_shorten};

const INSTRUCTIONS_CHARS: usize = 2000;

impl View {
    /// While the project's config is not trusted, that is the likeliest cause of anything missing.
    pub fn untrusted_notice(&self) -> Option<String> {
        let file = self
            .snapshot
            .config
            .origin
            .untrusted
            .as_ref()?
            .display()
            .to_string();
        let command = command_line(["toolplane", "trust", "--config", &file]);
        Some(format!(
            "{file} was ignored: it came with this repository, and a config can run commands. \
            Ask the user to read it and run `{command}`."
        ))
    }

    /// While the config's files say something else than is in force.
    pub fn change_notice(&self) -> Option<String> {
        let notice = self.snapshot.notice.lock().clone()?;
        // The changed keys could name a source that this caller's policy hides.
        if self.has_own_policy {
            return Some("The server's config has changed, and is not in force until its operator runs `toolplane reload`.".into());
        }
        Some(notice)
    }

    pub fn notices(&self) -> impl Iterator<Item = String> + use<> {
        self.untrusted_notice()
            .into_iter()
            .chain(self.change_notice())
    }

    /// What a source says of itself, if anything, under its name.
    pub fn instructions_of(&self, id: &SourceId) -> Option<String> {
        let said = self
            .source(id)
            .filter(|source| self.shows(source))?
            .instructions();
        let said = (!said.is_empty())
            .then(|| printable(&redact_and_shorten(&said, INSTRUCTIONS_CHARS).replace('\r', "")))?;
        Some(format!(
            "{} says of itself:\n{said}",
            one_line(&id.name, 80)
        ))
    }

    /// The same for those of these sources that are new to the agent. What does not fit waits for the next time.
    pub fn first_instructions<'a>(
        &self,
        sources: impl IntoIterator<Item = &'a SourceId>,
        introduced: &Introduced,
    ) -> Vec<String> {
        let mut texts = Vec::<String>::new();
        for id in sources.into_iter().filter(|id| !introduced.has(id)) {
            let is_full = texts.iter().map(String::len).sum::<usize>() >= INSTRUCTIONS_CHARS;
            if let Some(text) = self.instructions_of(id).filter(|_| !is_full) {
                introduced.add(id);
                texts.push(text);
            }
        }
        texts
    }

    /// Where binaries run, and what snippets see.
    pub fn project_line(&self) -> String {
        let config = &self.snapshot.config;
        let project = match &config.origin.project {
            Some(project) => format!("The project is {}; binaries run there.", project.display()),
            None => "There is no project: the client named no folder. The user can add `--project DIR` to this server's arguments.".into(),
        };
        let Some(root) = workspace::configured_root(config) else {
            return format!("{project} {MOUNT} is an empty scratch folder, not the project.");
        };
        let mut access = config.workspace.access_in_words();
        if !config.workspace.hide.is_empty() {
            access += &format!("; hidden: {}", list_within(&config.workspace.hide, 200));
        }
        let is_project = config.origin.project.as_ref() == Some(&root);
        let folder = if is_project {
            "it".into()
        } else {
            root.display().to_string()
        };
        let alias = if workspace::can_be_alias(&root) {
            " or under that same path"
        } else {
            ""
        };
        format!(
            "{project} Snippets see {folder} as {MOUNT}{alias} ({access}); host_path(\"a.csv\") gives a file's path for a tool."
        )
    }
}
