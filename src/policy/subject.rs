//! A call as policy sees it.

use serde_json::Value;

use super::invocation::Invocation;
use crate::catalog::{Capability, Declared};

#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub id: &'a str,
    pub declared: Declared,
    pub command: Option<Invocation<'a>>,
    /// Without them, the question is whether some call of it could be made.
    pub arguments: Option<&'a Value>,
}

impl<'a> Subject<'a> {
    /// For an id of which nothing else is known.
    pub fn of_id(id: &'a str) -> Self {
        Self {
            id,
            declared: Declared::NOTHING,
            command: None,
            arguments: None,
        }
    }

    pub fn of(capability: &'a Capability) -> Self {
        Self {
            declared: capability.declared,
            ..Self::of_id(&capability.id)
        }
    }

    /// `id` is the source's, which need not be the program's name.
    pub fn of_command(id: &'a str, command: Invocation<'a>) -> Self {
        Self {
            declared: command.declared(),
            command: Some(command),
            ..Self::of_id(id)
        }
    }

    pub fn with(self, arguments: Option<&'a Value>) -> Self {
        Self { arguments, ..self }
    }

    /// The entry of a list that would name just this: its id, and a program's subcommand.
    pub(super) fn as_entry(&self) -> String {
        let Some(command) = self.command else {
            return globset::escape(self.id);
        };
        let depth = if command.program() == "git" { 1 } else { 2 };
        let is_subcommand = |word: &&str| word.chars().all(|c| c.is_ascii_lowercase() || c == '-');
        let words = command.certain_words().into_iter().map(|(_, word)| word);
        let words = words.take(depth).take_while(is_subcommand);
        Vec::from_iter([self.id].into_iter().chain(words)).join(" ")
    }
}
