//! The person at the terminal, as a run's client.

use std::fs::File;
use std::io::{BufRead, BufReader, IsTerminal, Write};

use serde_json::{Map, Value, json};

use super::output;
use crate::support::client::{Answer, Client, Question, QuestionForm};
use crate::support::text;

#[derive(Default)]
pub struct Terminal {
    one_at_a_time: tokio::sync::Mutex<()>,
}

/// The keyboard, also when stdin holds the snippet.
fn keyboard() -> Option<Box<dyn BufRead>> {
    if std::io::stdin().is_terminal() {
        return Some(Box::new(std::io::stdin().lock()));
    }
    let device = File::open(if cfg!(windows) { "CONIN$" } else { "/dev/tty" })
        .ok()
        .filter(|_| std::io::stderr().is_terminal())?;
    Some(Box::new(BufReader::new(device)))
}

/// There is no line at the end of the input.
fn read_line(keyboard: &mut dyn BufRead, prompt: &str) -> Option<String> {
    let _ = write!(std::io::stderr(), "{} ", text::one_line(prompt, 300));
    let mut line = String::new();
    let count = keyboard.read_line(&mut line).ok()?;
    (count > 0).then(|| line.trim().to_owned())
}

pub async fn confirm(prompt: &'static str) -> bool {
    let line = tokio::task::spawn_blocking(|| read_line(&mut *keyboard()?, prompt)).await;
    line.ok()
        .flatten()
        .is_some_and(|line| matches!(&*line.to_lowercase(), "y" | "yes"))
}

fn converse(question: &Question) -> Option<Answer> {
    let mut keyboard = keyboard()?;
    let mut prompt = |text: &str| read_line(&mut *keyboard, text);
    output::tell(&question.message);
    let fields = match &question.form {
        QuestionForm::Fields(schema) => schema["properties"]
            .as_object()
            .cloned()
            .unwrap_or_default(),
        QuestionForm::Page { url, .. } => (output::tell(url), Map::new()).1,
    };
    let is_approval = fields.keys().eq(["rest_of_run", "remember"]);
    let choice = prompt(if is_approval {
        "[y]es, [a]lways in this run, [N]o:"
    } else {
        "Go on? [y]es, [N]o:"
    })
    .map(|line| line.to_lowercase());
    Some(match choice.as_deref() {
        None => Answer::Cancel,
        Some(choice @ ("y" | "yes" | "a" | "always")) if is_approval => {
            Answer::Accept(json!({"rest_of_run": choice.starts_with('a')}))
        }
        Some("y" | "yes") => fill_in(&fields, prompt)
            .map_or(Answer::Cancel, |content| Answer::Accept(content.into())),
        Some(_) => Answer::Decline,
    })
}

fn fill_in(
    fields: &Map<String, Value>,
    mut prompt: impl FnMut(&str) -> Option<String>,
) -> Option<Map<String, Value>> {
    let mut content = Map::new();
    for (name, schema) in fields {
        let kind = schema
            .get("enum")
            .unwrap_or(&schema["type"])
            .to_string()
            .replace('"', "");
        let typed = prompt(&format!(
            "{} ({kind}):",
            schema["title"].as_str().unwrap_or(name)
        ))?;
        let value = match schema["type"].as_str() {
            _ if typed.is_empty() => continue,
            Some("boolean") => typed.to_lowercase().starts_with(['y', 't']).into(),
            Some("string") => typed.into(),
            _ => serde_json::from_str(&typed).unwrap_or(typed.into()),
        };
        content.insert(name.clone(), value);
    }
    Some(content)
}

#[async_trait::async_trait]
impl Client for Terminal {
    async fn ask(&self, question: Question) -> Option<Answer> {
        let _turn = self.one_at_a_time.lock().await;
        tokio::task::spawn_blocking(move || converse(&question))
            .await
            .ok()?
    }

    fn progress(&self, message: &str) {
        if std::io::stderr().is_terminal() {
            output::tell(message);
        }
    }
}
