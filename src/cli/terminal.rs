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

fn converse(question: &Question) -> Option<Answer> {
    let mut keyboard = keyboard()?;
    let mut prompt = |text: &str| {
        let _ = write!(std::io::stderr(), "{} ", text::one_line(text, 300));
        let mut line = String::new();
        keyboard
            .read_line(&mut line)
            .ok()
            .filter(|count| *count > 0)
            .map(|_| line.trim().to_owned())
    };
    output::tell(&question.message);
    let fields = match &question.form {
        QuestionForm::Fields(schema) => schema["properties"]
            .as_object()
            .cloned()
            .unwrap_or_default(),
        QuestionForm::Page { url, .. } => (output::tell(url), Map::new()).1,
    };
    let is_approval = fields.keys().eq(["remember"]);
    let choice = prompt(if is_approval {
        "[y]es, [a]lways in this run, [N]o:"
    } else {
        "Go on? [y]es, [N]o:"
    })
    .map(|line| line.to_lowercase());
    Some(match choice.as_deref() {
        None => Answer::Cancel,
        Some(choice @ ("y" | "yes" | "a" | "always")) if is_approval => {
            Answer::Accept(json!({"remember": choice.starts_with('a')}))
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
