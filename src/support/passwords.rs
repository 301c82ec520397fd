//! Telling a password by what stands around it, for a secret that is also an ordinary word.

use heck::ToSnakeCase;

/// How far before a word its label is looked for.
pub const CONTEXT_BYTES: usize = 128;
/// Generated passwords of letters alone, such as Google's for apps, have 16 or more.
const MAX_WORD_CHARS: usize = 15;

pub fn is_secret_name(name: &str) -> bool {
    const ANYWHERE: [&str; 5] = ["password", "passwd", "secret", "apikey", "authorization"];
    const LAST: [&str; 9] = [
        "token",
        "key",
        "pat",
        "auth",
        "cookie",
        "credential",
        "credentials",
        "pass",
        "pwd",
    ];
    let name = name.to_snake_case();
    let words: Vec<&str> = name
        .split('_')
        .filter(|word| !word.chars().all(|c| c.is_ascii_digit()))
        .collect();
    let Some(last) = words
        .last()
        .filter(|last| !["file", "path", "dir"].contains(last) && name != "pwd")
    else {
        return false;
    };
    ANYWHERE.iter().any(|word| name.contains(word))
        || LAST.contains(last)
        || last.ends_with("token")
        || words.contains(&"token")
}

/// Whether what follows this word is a password. A bare `key` or `pass` labels too much else.
pub fn is_label(word: &str) -> bool {
    let is = |other: &str| word.eq_ignore_ascii_case(other);
    !is("key")
        && (is_secret_name(word)
            || ["bearer", "identified", "pwd", "requirepass"]
                .into_iter()
                .any(is))
}

/// Whether it reads like a word of a language, such as `postgres` or `Changeme`, and not like a random string.
pub fn is_plain_word(text: &str) -> bool {
    let rest = text.get(1..).unwrap_or_default();
    let has_one_case = rest.bytes().all(|c| c.is_ascii_lowercase())
        || text.bytes().all(|c| c.is_ascii_uppercase());
    let is_vowel = |c: char| "aeiouy".contains(c.to_ascii_lowercase());
    let can_be_spoken = text.matches(is_vowel).count() * 5 >= text.len()
        && text.split(is_vowel).all(|consonants| consonants.len() <= 4);
    text.len() <= MAX_WORD_CHARS
        && text.bytes().all(|c| c.is_ascii_alphabetic())
        && has_one_case
        && can_be_spoken
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_' || character == '-'
}

/// The text without its last word, that word, and the marks after it.
fn last_word(text: &str) -> (&str, &str, &str) {
    let (front, marks) = text.split_at(text.trim_end_matches(|c: char| !c.is_alphanumeric()).len());
    let (rest, word) = front.split_at(front.trim_end_matches(is_in_word).len());
    (rest, word, marks)
}

/// Whether a word between these two texts is the password of a URL, or follows a label such as `PASSWORD=`.
pub fn stands_as_password(before: &[u8], after: &[u8]) -> bool {
    let before = String::from_utf8_lossy(&before[before.len().saturating_sub(CONTEXT_BYTES)..]);
    // The text may be a JSON string, or part of a URL.
    let before = before
        .replace("\\n", "\n")
        .replace("\\r", "")
        .replace("\\t", " ")
        .replace('\\', "");
    let before = before
        .replace("%3A", ":")
        .replace("%3D", "=")
        .replace("%26", "&");
    let after = String::from_utf8_lossy(&after[..after.len().min(4)]);
    if after.starts_with(is_in_word) {
        return false;
    }
    let line = before
        .rsplit(['\n', '"', '\'', ' '])
        .next()
        .unwrap_or_default();
    if before.ends_with(':') && (after.starts_with('@') || after.starts_with("%40")) {
        return true;
    }
    // As in `mysql -pWORD`, and in the five fields of a .pgpass file.
    let is_last_field =
        line.ends_with(':') && line.matches(':').count() == 4 && !after.starts_with(':');
    if line == "-p" || is_last_field {
        return true;
    }
    let (rest, word, marks) = last_word(&before);
    let only =
        |allowed: &str| !marks.is_empty() && marks.chars().all(|mark| allowed.contains(mark));
    if word.starts_with("--") {
        return is_label(word) && only(" =\"',\n-");
    }
    // `${PASSWORD:-word}` has the dash, and `env["PASSWORD"] = "word"` the bracket.
    if !only(" \t=:>\"'`]*-") {
        return false;
    }
    // As in `the password is WORD`, and Kubernetes' `name: PASSWORD` above `value: WORD`.
    let is_filler = ["is", "by", "value"]
        .iter()
        .any(|filler| word.eq_ignore_ascii_case(filler));
    is_label(word) || (is_filler && is_label(last_word(rest).1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_suggest_a_secret() {
        for name in [
            "GITHUB_TOKEN",
            "apiKey",
            "X-Api-Key",
            "Authorization",
            "PGPASSWORD",
            "AWS_SECRET_ACCESS_KEY",
        ] {
            assert!(is_secret_name(name), "{name}");
        }
        for name in [
            "PWD",
            "SSH_AUTH_SOCK",
            "TOKEN_FILE",
            "KEYBOARD",
            "TOKENIZERS_PARALLELISM",
            "LOG_LEVEL",
        ] {
            assert!(!is_secret_name(name), "{name}");
        }
    }

    #[test]
    fn words_are_told_from_random_strings() {
        for word in [
            "postgres",
            "Password",
            "CHANGEME",
            "minioadmin",
            "wordpress",
            "rabbitmq",
        ] {
            assert!(is_plain_word(word), "{word}");
        }
        for other in [
            "postgres1",
            "xkqjzvwp",
            "aBcDeFuH",
            "correcthorsebattery",
            "pass-word",
            "éléphant",
        ] {
            assert!(!is_plain_word(other), "{other}");
        }
    }

    #[test]
    fn a_password_is_known_by_its_surroundings() {
        let is_password = |text: &str| {
            let (before, after) = text.split_once('§').unwrap();
            stands_as_password(before.as_bytes(), after.as_bytes())
        };
        for text in [
            "postgresql://me:§@db/app",
            "u=redis%3A%2F%2F%3A§%40db",
            "POSTGRES_PASSWORD: §\n",
            r#"x\nPGPASSWORD=§\n"#,
            r#"{\"password\": \"§\"}"#,
            r#"["--password", "§"]"#,
            "${DB_PASSWORD:-§}",
            "Server=db;Pwd=§;",
            "<password>§</password>",
            "ALTER USER a WITH PASSWORD '§'",
            "IDENTIFIED BY '§'",
            "Authorization: Bearer §",
            "- name: DB_PASSWORD\n  value: §",
            "mysql -p§ app",
            "db:5432:app:me:§\n",
        ] {
            assert!(is_password(text), "{text}");
        }
        for text in [
            "image: §:16",
            "await §.query(",
            "[mcp:§/query]",
            "§ql://§",
            "postgresql://§:x@db",
            "POSTGRES_USER: §",
            "POSTGRES_PASSWORD:\n  §: x",
            r#"{"key": "§"}"#,
            r#"["password", "§"]"#,
            "password authentication failed for user \"§\"",
            "password: §ql",
        ] {
            assert!(!is_password(text), "{text}");
        }
    }
}
