//! Knowing a secret by how it looks, where its name does not give it away.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde_json::value::RawValue;

use crate::support::passwords::is_secret_name;

/// Those of well-known issuers.
const PREFIXES: &str = "AIza AKIA ASIA ATATT GOCSPX- SG. dapi dop_v1_ eyJ fc- figd_ gho_ ghp_ ghr_ ghs_ ghu_ github_pat_ glpat- \
    glsa_ gsk_ hf_ hvs. lin_api_ npm_ ntn_ pat- phx_ pplx- pypi- r8_ rk_live_ rk_test_ sbp_ secret_ shpat_ sk- sk_live_ sk_test_ \
    sntry tvly- whsec_ xai- xapp- xoxb- xoxe xoxp- ya29.";
/// These words also start the names of packages and the like.
const PLAIN_PREFIXES: &str = "dapi fc- npm_ pat- pypi- secret_";
const PASSWORD_NAMES: &str = "password passwd secret pass pwd passphrase _pw creds";
const WEBHOOKS: [&str; 2] = ["://hooks.slack.com/", "://discord.com/api/webhooks/"];
/// What stands under a name that ends so may look random, and is still meant to be seen.
const PUBLIC_NAMES: &str = "account app arn base branch bucket calendar channel commit database db digest document folder hash host \
    id ids model name org page project ref region sha sheet sid spreadsheet table team tenant user uuid version workspace";

pub fn looks_like_a_token(value: &str) -> bool {
    let has_digit = value.contains(|c: char| c.is_ascii_digit());
    let has_prefix = |prefix: &str| {
        let is_plain = PLAIN_PREFIXES.split(' ').any(|plain| plain == prefix);
        value.starts_with(prefix) && (!is_plain || has_digit && !value.contains(['@', '=', '.']))
    };
    let is_issued =
        value.len() >= 20 && !value.contains([' ', '/']) && PREFIXES.split(' ').any(has_prefix);
    let follows_scheme = value.split_once(' ').is_some_and(|(scheme, token)| {
        let is = |name: &str| scheme.eq_ignore_ascii_case(name);
        let is_no_word = token.contains(|c: char| !c.is_ascii_lowercase());
        !token.contains(' ')
            && (is("bearer")
                || is_no_word && ["basic", "token", "apikey", "bot"].into_iter().any(is))
    });
    let is_private_key = value.starts_with("-----BEGIN") && value.contains("PRIVATE KEY");
    let is_webhook = WEBHOOKS.iter().any(|start| value.contains(start));
    is_issued || follows_scheme || is_private_key || is_webhook
}

/// Whether the value of a variable or a header is a long random string, under a name that is not that of an id.
pub fn looks_random(name: &str, value: &str) -> bool {
    let name = heck::ToSnakeCase::to_snake_case(name);
    let last = name.rsplit('_').next().unwrap_or_default();
    let is_public = PUBLIC_NAMES.split(' ').any(|public| public == last);
    let is_random = |run: &str| {
        let turns = run.as_bytes().windows(2);
        let turns = turns.filter(|pair| pair[0].is_ascii_digit() != pair[1].is_ascii_digit());
        run.len() >= 16 && turns.count() >= 4
    };
    let is_one_word = value
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "+/=_-".contains(c));
    !name.is_empty()
        && !is_public
        && value.len() >= 24
        && is_one_word
        && !is_path(value)
        && value.split(['_', '-']).any(is_random)
}

/// Without the `Bearer` that people paste along with it.
pub fn bare_token(value: &str) -> &str {
    value
        .split_once(' ')
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or(value, |(_, token)| token)
}

/// The secrets in a URL, a JSON object or `key=value;key=value`, as they are written there.
pub fn embedded_secrets(value: &str) -> Vec<&str> {
    let is_secret = |key: &str, value: &str| {
        is_secret_name(key) && !is_path(value) || looks_like_a_token(value)
    };
    let fields = serde_json::from_str::<IndexMap<String, &RawValue>>(value).unwrap_or_default();
    let texts = fields
        .iter()
        .filter_map(|(key, &json)| Some((key, json.get().strip_prefix('"')?.strip_suffix('"')?)));
    let mut found: Vec<&str> = texts
        .filter(|(key, value)| is_secret(key, value))
        .map(|(_, value)| bare_token(value))
        .collect();
    // A script has such pairs too, with more in them.
    let is_plain = |(key, value): &(&str, &str)| {
        key.chars()
            .all(|c| c.is_ascii_alphanumeric() || "_- ".contains(c))
            && !value.contains([' ', '\n'])
            && !value.starts_with(['$', '"', '\'', '`'])
    };
    let pairs = value
        .split(';')
        .filter_map(|pair| pair.split_once('='))
        .filter(is_plain);
    found.extend(
        pairs
            .filter(|(key, value)| is_secret(key, value))
            .map(|(_, value)| value),
    );
    if let Some((_, rest)) = value.split_once("://") {
        let authority = rest.split(['/', '?']).next().unwrap_or_default();
        found.extend(
            authority
                .rsplit_once('@')
                .and_then(|(user, _)| match user.split_once(':') {
                    Some((_, password)) => Some(password),
                    // As in the address of a Sentry project.
                    None => Some(user).filter(|user| looks_random("key", user)),
                }),
        );
        let query = rest
            .split_once('?')
            .map_or("", |(_, query)| query)
            .split('&')
            .filter_map(|pair| pair.split_once('='));
        found.extend(
            query
                .filter(|(key, _)| is_secret_name(key))
                .map(|(_, value)| value),
        );
    }
    found
}

/// A key in base64 can start with a slash too.
pub(super) fn is_path(value: &str) -> bool {
    let may_be_a_key = || {
        value.len() >= 32
            && !value.contains(['.', '_', '-'])
            && !Path::new(value)
                .components()
                .take(2)
                .collect::<PathBuf>()
                .exists()
    };
    value.starts_with(['.', '~']) || value.starts_with('/') && !may_be_a_key()
}

/// Settings such as `TOKEN_EXPIRY=86400000` and `SORT_KEY=created_at` must not vanish from every result.
fn is_secret_setting(name: &str, value: &str) -> bool {
    let lower = name.to_lowercase();
    // A list or a table of them has the plural for its name.
    let singular = lower.strip_suffix('s').unwrap_or(&lower);
    let is_password = PASSWORD_NAMES
        .split(' ')
        .any(|word| lower.ends_with(word) || singular.ends_with(word));
    let is_named = is_secret_name(name) || is_secret_name(singular) || lower.ends_with("salt");
    let is_ordinary = value.contains("://")
        || is_path(value)
        || value.chars().all(|c| c.is_ascii_digit())
        || singular.ends_with("key")
            && !lower.contains("api")
            && !lower.contains("secret")
            && value.chars().all(|c| c.is_ascii_lowercase() || c == '_');
    is_password
        || is_named && !is_ordinary
        || looks_like_a_token(value)
        || looks_random(name, value)
}

/// Without its quotes, and without a comment or a comma after it.
fn unquoted(value: &str) -> &str {
    let value = value.trim();
    match value.chars().next() {
        Some(quote @ ('"' | '\'' | '`')) => {
            let rest = &value[1..];
            let is_end = |at: &usize| !rest[..*at].ends_with('\\');
            let end = rest.match_indices(quote).map(|(at, _)| at).find(is_end);
            &rest[..end.unwrap_or(rest.len())]
        }
        _ => value.split(" #").next().unwrap_or_default().trim_end(),
    }
}

fn in_setting<'a>(name: &str, value: &'a str, found: &mut Vec<&'a str>) {
    if value.contains("PRIVATE KEY-----") {
        let lines = value.split('\n').flat_map(|line| line.split("\\n"));
        found.extend(lines.filter(|line| !line.contains("-----")));
    } else if is_secret_setting(name, value) && !value.starts_with("${") {
        found.push(value);
    } else {
        found.extend(embedded_secrets(value));
    }
}

/// As `tokens` is, whose keys are the names of services.
fn is_group_of_secrets(name: &str) -> bool {
    let name = name.to_lowercase();
    let groups = ["tokens", "passwords", "secrets", "api_keys", "apikeys"];
    groups.iter().any(|group| name.ends_with(group))
}

/// What stands below a name in YAML: the items of a list, or the lines of a folded text.
fn below_names<'a>(text: &'a str, found: &mut Vec<&'a str>) {
    let indent = |line: &str| line.len() - line.trim_start().len();
    let mut above = None;
    for line in text.lines() {
        let item = line.trim().strip_prefix("- ");
        above = above.filter(|(_, depth)| indent(line) > *depth || item.is_some());
        let value = item.unwrap_or(line.trim());
        if let Some(name) = value
            .trim_end_matches(['|', '>', '-', ' '])
            .strip_suffix(':')
        {
            above = Some((name, indent(line)));
            continue;
        }
        match (above, value.split_once(": ")) {
            (Some((name, _)), None) => in_setting(name, unquoted(value), found),
            (Some((name, _)), Some((_, value))) if is_group_of_secrets(name) => {
                in_setting(name, unquoted(value), found);
            }
            _ => {}
        }
    }
}

fn in_json(name: &str, value: &serde_json::Value, found: &mut Vec<String>) {
    use serde_json::Value::{Array, Object, String as Text};
    match value {
        Object(fields) => {
            for (key, item) in fields {
                let holds_secrets = is_group_of_secrets(name) && item.is_string();
                in_json(if holds_secrets { name } else { key }, item, found);
            }
        }
        Array(items) => items.iter().for_each(|item| in_json(name, item, found)),
        Text(text) => {
            let mut own = Vec::new();
            in_setting(name, text, &mut own);
            found.extend(own.into_iter().map(String::from));
        }
        _ => {}
    }
}

/// The secrets in a file of settings (dotenv, INI, YAML, TOML, JSON, .netrc or .pgpass), a private key or a lone token.
pub fn secrets_in(text: &str) -> Vec<String> {
    if let Ok(json @ serde_json::Value::Object(_)) = serde_json::from_str(text) {
        let mut found = Vec::new();
        in_json("", &json, &mut found);
        return found;
    }
    let mut found = Vec::new();
    let whole = text.trim();
    if !whole.contains(char::is_whitespace) && !whole.trim_end_matches('=').contains(['=', ':']) {
        found.push(whole);
    }
    let mut is_in_key = false;
    for line in text.lines().map(str::trim) {
        // A secret that is commented out may still be valid.
        let line = line
            .trim_start_matches(['#', ' '])
            .trim_start_matches("export ");
        if is_in_key && !line.contains("-----") {
            found.push(line);
            continue;
        }
        is_in_key = line.contains("PRIVATE KEY") && !line.contains("-----END");
        found.extend(
            embedded_secrets(line)
                .into_iter()
                .filter(|_| !line.contains('=')),
        );
        let words = Vec::from_iter(line.split_whitespace());
        let is_netrc = words
            .first()
            .is_some_and(|first| ["machine", "default", "login", "password"].contains(first));
        let passwords = words
            .windows(2)
            .filter(|pair| is_netrc && pair[0] == "password");
        found.extend(passwords.map(|pair| pair[1]));
        if let [_, port, _, _, password] = Vec::from_iter(line.splitn(5, ':'))[..]
            && (port == "*" || port.parse::<u16>().is_ok())
            && words.len() == 1
        {
            found.push(password);
        }
        let marks = [line.find('='), line.find(": ")];
        if let Some(at) = marks.into_iter().flatten().min() {
            let name = line[..at].trim_matches(|c: char| !c.is_alphanumeric());
            in_setting(name, unquoted(&line[at + 1..]), &mut found);
        }
    }
    below_names(text, &mut found);
    found.into_iter().map(String::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each secret stands between `«` and `»`.
    const FILES: [&str; 12] = [
        "export API_KEY=«abc-def-ghi» # mine\r\nDB_PASSWORD=\"«two words#1»\"\nNODE_ENV=production\n# OLD_TOKEN='«old-token-1»'",
        "URL=postgres://me:«hunter2x»@db/app\nTOKEN_EXPIRY=86400000\nSORT_KEY=created_at\nTOKEN_URL=https://a.example/token",
        "SALT=«9f8e7d6c5b4a39281706f5e4d3c2»\nPAGE_ID=9f8e7d6c5b4a39281706f5e4d3c3\nH=«Bearer abcdefgh»\nMODEL=all-MiniLM-L6-v2-2024-01",
        "db:\n  password: «s3cr3t=pass»\n  host: db.example.com",
        r#"{"a": [{"client_secret": "«one-two-three»", "client_id": "1234567890"}]}"#,
        "-----BEGIN CERTIFICATE-----\nMIIBpublic\n-----END CERTIFICATE-----\n-----BEGIN PRIVATE KEY-----\n«MIIEvQIBADAN»\n-----END PRIVATE KEY-----",
        "machine a.example login me password «netrc-pass»\ndb:5432:app:me:«pg:pass-1»\nhttps://me:«git-pass-1»@a.example",
        "//registry.example/:_authToken=«abcdef123456»",
        "«just-one-token»\n",
        "GPG_PASSPHRASE=«open sesame»\nADMIN_PW=«admin-word»\nMAX_TOKENS=100000000\nDSN=https://«9f8e7d6c5b4a39281706f5e4d3c2»@a.example/1",
        r#"{"tokens": {"mail": "«mail-word-1»"}, "api_keys": ["«first-key-1»"], "hosts": ["db.example.com"]}"#,
        "password: >-\n  «folded-word»\nhosts:\n- db.example.com\napi_keys:\n- «first-key-1»\nname: production\ntokens:\n  mail: «mail-word-1»",
    ];

    #[test]
    fn a_files_secrets_are_found_and_its_other_settings_are_not() {
        for file in FILES {
            let marked = file.split('«').skip(1);
            let expected = Vec::from_iter(marked.filter_map(|rest| rest.split('»').next()));
            let mut found = secrets_in(&file.replace(['«', '»'], ""));
            found.retain(|secret| secret.len() >= 8);
            found.dedup();
            assert_eq!(found, expected);
        }
    }
}
