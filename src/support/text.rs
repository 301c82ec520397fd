//! Small things done to text in many places.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sha2::{Digest, Sha256};

use super::redact;

pub fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes
        .iter()
        .flat_map(|byte| [digit(byte >> 4), digit(byte & 15)])
        .collect()
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex(&Sha256::digest(bytes))
}

/// A name for a file that stands for some content.
pub fn fingerprint(bytes: impl AsRef<[u8]>) -> String {
    hex(&Sha256::digest(bytes)[..16])
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides randomness");
    bytes
}

pub fn random_hex<const BYTES: usize>() -> String {
    hex(&random_bytes::<BYTES>())
}

pub fn unix_millis(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as i64)
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

/// Counting from 1.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

pub fn timestamp(unix_millis: i64) -> String {
    const YEAR_9999: i64 = 253_370_764_800_000;
    let time = UNIX_EPOCH + Duration::from_millis(unix_millis.clamp(0, YEAR_9999).unsigned_abs());
    humantime::format_rfc3339_millis(time).to_string()
}

/// At most `limit` characters, ending in `...` if some were cut.
pub fn redact_and_shorten(text: &str, limit: usize) -> String {
    let Some((end, _)) = text.char_indices().nth(limit) else {
        return text.to_owned();
    };
    // Afterwards nobody could recognise a secret that the cut goes through.
    let clean =
        redact::redact(&text[..text.ceil_char_boundary(end + redact::longest_secret_bytes())]);
    format!(
        "{}...",
        clean
            .chars()
            .take(limit.saturating_sub(3))
            .collect::<String>()
            .trim_end()
    )
}

/// Characters that would break a line, drive a terminal, or reorder what a reader sees.
pub fn is_unprintable(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{e0000}'..='\u{e007f}')
}

/// Untrusted text as one line of at most `limit` characters.
pub fn one_line(text: &str, limit: usize) -> String {
    let mut line = String::new();
    for word in text
        .split(|c: char| c.is_whitespace() || is_unprintable(c))
        .filter(|word| !word.is_empty())
    {
        if !line.is_empty() {
            line.push(' ');
        }
        line.push_str(word);
        if line.len() > limit * 4 {
            break;
        }
    }
    redact_and_shorten(&line, limit)
}

/// Keeps lines and tabs, and spells out whatever else is unprintable.
pub fn printable(text: &str) -> String {
    let escape = |c: char| is_unprintable(c) && c != '\n' && c != '\t';
    text.chars()
        .map(|c| {
            if escape(c) {
                c.escape_default().to_string()
            } else {
                c.to_string()
            }
        })
        .collect()
}

/// Up to `limit` candidates that resemble `wanted`, the closest first.
pub fn nearest<T: AsRef<str>>(
    wanted: &str,
    candidates: impl IntoIterator<Item = T>,
    limit: usize,
) -> Vec<T> {
    let wanted = redact_and_shorten(wanted, 200).to_lowercase();
    let score = |candidate: &str| {
        let candidate = redact_and_shorten(candidate, 200).to_lowercase();
        let contained = wanted.len().min(candidate.len()) >= 3
            && (candidate.contains(&wanted) || wanted.contains(&candidate));
        strsim::normalized_damerau_levenshtein(&wanted, &candidate)
            + if contained { 0.35 } else { 0.0 }
    };
    let mut scored: Vec<_> = candidates
        .into_iter()
        .map(|item| (score(item.as_ref()), item))
        .filter(|(score, _)| *score >= 0.5)
        .collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0));
    // Beside a near hit, a distant one is only noise.
    let best = scored.first().map_or(0.0, |(score, _)| score.min(1.0));
    scored
        .into_iter()
        .take_while(|(score, _)| *score >= best - 0.2)
        .take(limit)
        .map(|(_, item)| item)
        .collect()
}

/// "a, b, c and 4 more", in about `limit` characters.
pub fn list_within<T: AsRef<str>>(items: &[T], limit: usize) -> String {
    let mut text = String::new();
    for (index, item) in items.iter().enumerate() {
        let item = one_line(item.as_ref(), limit.min(120));
        if index > 0 && text.len() + item.len() > limit {
            return format!("{text} and {} more", items.len() - index);
        }
        text += if index > 0 { ", " } else { "" };
        text += &item;
    }
    text
}

/// Words as a person would type them into a shell.
pub fn command_line<T: AsRef<str>>(words: impl IntoIterator<Item = T>) -> String {
    let plain = |word: &str| {
        !word.is_empty()
            && word
                .chars()
                .all(|c| c.is_alphanumeric() || "-_=./:@,+~%".contains(c))
    };
    let quote = |word: &str| {
        if plain(word) {
            word.to_owned()
        } else {
            format!("'{}'", word.replace('\'', r"'\''"))
        }
    };
    words
        .into_iter()
        .map(|word| quote(word.as_ref()))
        .collect::<Vec<_>>()
        .join(" ")
}

pub fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_leaves_no_start_of_a_secret() {
        redact::remember("cut-me-secret-1234");
        assert_eq!(
            redact_and_shorten("key cut-me-secret-1234 and so on", 20),
            "key [redacted] an..."
        );
    }
}
