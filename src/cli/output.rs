//! Data goes to stdout and everything else to stderr. Colour and progress show on a terminal only.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use indicatif::ProgressBar;

use crate::support::{environment, redact, text};

#[derive(Clone, Copy)]
pub enum Colour {
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

pub fn paint(stream: &impl IsTerminal, colour: Colour, word: &str) -> String {
    let is_plain = !stream.is_terminal()
        || environment::var("NO_COLOR").is_some()
        || environment::var("TERM").as_deref() == Some("dumb");
    if is_plain {
        word.to_owned()
    } else {
        format!("\x1b[1;{}m{word}\x1b[0m", colour as u8)
    }
}

/// As it is. A reader that has gone, such as `head`, is no error.
pub fn raw(text: &str) {
    let mut stdout = std::io::stdout();
    let _ = stdout
        .write_all(text.as_bytes())
        .and_then(|()| stdout.flush());
}

fn safe(text: &str) -> String {
    text::printable(&redact::redact(text))
}

/// A line of data, in which nothing recorded or downloaded can drive the terminal.
pub fn say(line: impl AsRef<str>) {
    raw(&format!("{}\n", safe(line.as_ref())));
}

pub fn json(value: &impl serde::Serialize) {
    json_text(&crate::support::exact::to_string_pretty(
        &serde_json::json!(value),
    ));
}

/// As safe as [`say`], and still JSON.
pub fn json_text(json: &str) {
    let mut line = String::with_capacity(json.len());
    for character in String::from_utf8_lossy(&redact::redact_json(json.to_owned().into())).chars() {
        if text::is_unprintable(character) && character != '\n' {
            line.extend(
                character
                    .encode_utf16(&mut [0; 2])
                    .iter()
                    .map(|unit| format!("\\u{unit:04x}")),
            );
        } else {
            line.push(character);
        }
    }
    raw(&(line + "\n"));
}

/// A line for the person.
pub fn tell(line: impl AsRef<str>) {
    let _ = writeln!(std::io::stderr(), "{}", safe(line.as_ref()));
}

pub fn labelled(colour: Colour, label: &str, line: &str) {
    let _ = writeln!(
        std::io::stderr(),
        "{} {}",
        paint(&std::io::stderr(), colour, &format!("{label}:")),
        safe(line)
    );
}

pub fn warn(line: impl AsRef<str>) {
    labelled(Colour::Yellow, "warning", line.as_ref());
}

pub fn hint(line: impl AsRef<str>) {
    labelled(Colour::Cyan, "hint", line.as_ref());
}

pub fn error(message: &str, next_step: Option<&str>) {
    labelled(Colour::Red, "error", message);
    next_step
        .into_iter()
        .filter(|step| !step.is_empty())
        .for_each(hint);
}

/// Columns as wide as their longest cell.
pub fn table<const N: usize>(rows: &[[String; N]]) {
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
            .min(60)
    });
    for row in rows {
        say(row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
            .trim_end());
    }
}

/// It disappears when it is dropped.
pub fn spinner(message: &str) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(message.to_owned());
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(Duration::from_millis(100));
    }
    spinner
}
