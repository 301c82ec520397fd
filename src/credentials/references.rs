//! `${VAR}`, `${VAR:-default}`, `env://VAR` and `keyring://name` in the config's values.

use std::collections::HashSet;

use secrecy::{ExposeSecret, SecretString};

pub use super::shapes::{bare_token, embedded_secrets};
use super::shapes::{is_path, looks_like_a_token, looks_random};
use super::vault;
use crate::config::{Auth, AuthTable, OAuthConfig, ServerConfig, placeholders};
use crate::support::environment;
use crate::support::error::{Error, Result};
use crate::support::passwords::is_secret_name;
use crate::support::redact::{self, MIN_SECRET_CHARS, remember};

const KEYRING: &str = "keyring://";
const ENV: &str = "env://";

#[derive(Debug, PartialEq)]
enum Part<'a> {
    Text(&'a str),
    Variable(&'a str, Option<&'a str>),
    Stored(&'a str),
}

fn parts(value: &str) -> Vec<Part<'_>> {
    if let Some(name) = value.strip_prefix(KEYRING) {
        return vec![Part::Stored(name)];
    }
    if let Some(name) = value.strip_prefix(ENV) {
        return vec![Part::Variable(name, None)];
    }
    let (mut found, mut rest) = (Vec::new(), value);
    while let Some((before, after)) = rest.split_once("${")
        && let Some((inside, after)) = after.split_once('}')
    {
        let (name, default) = inside
            .split_once(":-")
            .map_or((inside, None), |(name, default)| (name, Some(default)));
        let is_name =
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        match inside.strip_prefix(KEYRING) {
            Some(name) => found.extend([Part::Text(before), Part::Stored(name)]),
            None if is_name => found.extend([Part::Text(before), Part::Variable(name, default)]),
            None => found.push(Part::Text(&rest[..rest.len() - after.len()])),
        }
        rest = after;
    }
    found.push(Part::Text(rest));
    found
}

pub fn is_literal(value: &str) -> bool {
    parts(value)
        .iter()
        .all(|part| matches!(part, Part::Text(_)))
}

/// `name` is what the value stands under, which decides whether it is a secret. Blocks on the keychain.
pub fn resolve(name: &str, value: &str) -> Result<SecretString> {
    resolve_with(name, value, &|_| None)
}

/// Gives the value of a variable that our own environment lacks.
type Fallback<'a> = &'a dyn Fn(&str) -> Option<String>;

fn resolve_with(name: &str, value: &str, fallback: Fallback) -> Result<SecretString> {
    if let Some(error) = placeholders::foreign(value) {
        return Err(error);
    }
    let mut resolved = String::new();
    let mut is_left_to_fill = false;
    for part in parts(value) {
        match part {
            Part::Variable("project" | "workspaceFolderBasename", None) => {
                return Err(
                    Error::failed("it needs ${project}, and there is no project here")
                        .with_users_step(
                            "open a project's folder, or start toolplane with `--project DIR`",
                            "",
                        ),
                );
            }
            Part::Variable(variable, Some(default)) if default.contains("${") => {
                return Err(Error::failed(format!(
                    "the default of ${{{variable}}} holds another reference"
                ))
                .with_users_step(
                    "write one variable there, with plain text as its default",
                    "",
                ));
            }
            Part::Text(text) => resolved.push_str(text),
            Part::Stored(stored) => resolved.push_str(vault::secret(stored)?.expose_secret()),
            Part::Variable(variable, default) => {
                let set = if default.is_some() {
                    environment::var(variable)
                } else {
                    std::env::var(variable).ok()
                };
                let text = set.or(default.map(Into::into)).or_else(|| fallback(variable)).ok_or_else(|| {
                    Error::failed(format!("the environment variable {variable} is not set")).with_hint(String::from(
                        "Set it where toolplane is started (some clients pass on only the variables that their own \
                         config names), or use keyring://NAME after `toolplane secret set NAME`.",
                    ))
                })?;
                is_left_to_fill |= text == format!("${{{variable}}}");
                if !is_left_to_fill && (is_secret_name(variable) || is_secret_name(name)) {
                    remember(&text);
                }
                resolved.push_str(&text);
            }
        }
    }
    if !is_left_to_fill && (is_secret_name(name) || looks_like_a_token(&resolved)) {
        remember(&resolved);
    }
    // A user's name in a URL is no secret, even if the password repeats it. A token in that place is longer.
    if let Some(user) = url::Url::parse(&resolved)
        .ok()
        .map(|url| url.username().to_owned())
        .filter(|user| user.len() < 16)
    {
        redact::remember_name(&user);
    }
    embedded_secrets(&resolved)
        .iter()
        .for_each(|secret| remember(secret));
    Ok(resolved.into())
}

/// For each argument: the option that it stands under, and where its value starts.
pub fn argument_names(args: &[String]) -> Vec<(String, usize)> {
    let name = |(index, arg): (usize, &String)| {
        let previous = index.checked_sub(1).map(|before| args[before].as_str());
        // `--token=x` and `-e TOKEN=x`; `--header "Authorization: x"`.
        let is_secret = |at: &usize| {
            let is_name = !arg[..*at].contains(['/', ' ', '$']);
            let is_token =
                !arg[*at..].starts_with("://") && looks_like_a_token(arg[at + 1..].trim_start());
            is_name && (is_secret_name(&arg[..*at]) || is_token)
        };
        match arg.find(['=', ':']).filter(is_secret) {
            Some(at) => (
                arg[..at].to_owned(),
                arg.len() - arg[at + 1..].trim_start().len(),
            ),
            None => {
                let option = previous.filter(|option| {
                    option.starts_with('-') && !option.contains('=') && !arg.starts_with('-')
                });
                (option.unwrap_or_default().to_owned(), 0)
            }
        }
    };
    args.iter().enumerate().map(name).collect()
}

pub fn resolve_arguments(args: &[String], fallback: Fallback) -> Result<Vec<SecretString>> {
    let one = |(arg, (name, start)): (&String, (String, usize))| {
        Ok(format!(
            "{}{}",
            &arg[..start],
            resolve_with(&name, &arg[start..], fallback)?.expose_secret()
        )
        .into())
    };
    args.iter().zip(argument_names(args)).map(one).collect()
}

/// A value of the config after the name that it stands under, which decides whether it is a secret.
pub type NamedValue = (String, String);

pub fn named_values(server: &ServerConfig) -> Vec<NamedValue> {
    let tokens = server
        .bearer()
        .into_iter()
        .chain(server.oauth().and_then(|oauth| oauth.client_secret));
    let arguments = server.args.iter().zip(argument_names(&server.args));
    let mut values: Vec<_> = server
        .env
        .iter()
        .chain(&server.headers)
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    values.extend(tokens.map(|token| ("token".to_owned(), token)));
    values.extend(server.url.iter().map(|url| (String::new(), url.clone())));
    values.extend(arguments.map(|(arg, (name, start))| (name, arg[start..].to_owned())));
    values
}

/// Replaces each secret that is written out with a reference, under the name that `name_for(label, value)` gives it.
pub fn take_literal_secrets(
    server: &mut ServerConfig,
    mut name_for: impl FnMut(&str, &str) -> String,
) -> Vec<(String, String)> {
    let mut taken = Vec::new();
    let mut take = |label: &str, text: &mut String, start: usize| {
        let value = text[start..].to_owned();
        let is_whole =
            is_secret_name(label) || looks_like_a_token(&value) || looks_random(label, &value);
        let mut secrets = if is_whole && !is_path(&value) {
            vec![bare_token(&value)]
        } else {
            embedded_secrets(&value)
        };
        // Each goes from its own place alone, since a URL's user or host may be the same word as its password.
        let offset_of = |secret: &str| secret.as_ptr().addr() - value.as_ptr().addr();
        secrets.retain(|secret| secret.chars().count() >= MIN_SECRET_CHARS && is_literal(secret));
        secrets.sort_by_key(|secret| (offset_of(secret), std::cmp::Reverse(secret.len())));
        text.truncate(start);
        let mut copied = 0;
        for secret in secrets {
            let Some(before) = value.get(copied..offset_of(secret)) else {
                continue;
            };
            let name = name_for(if label.is_empty() { "secret" } else { label }, secret);
            let is_all = start == 0 && secret == value;
            text.push_str(before);
            text.push_str(&if is_all {
                format!("{KEYRING}{name}")
            } else {
                format!("${{{KEYRING}{name}}}")
            });
            copied = offset_of(secret) + secret.len();
            taken.push((name, secret.to_owned()));
        }
        text.push_str(&value[copied..]);
    };
    server
        .env
        .iter_mut()
        .chain(&mut server.headers)
        .for_each(|(name, value)| take(name, value, 0));
    server.url.iter_mut().for_each(|url| take("", url, 0));
    argument_names(&server.args)
        .into_iter()
        .zip(&mut server.args)
        .for_each(|((name, start), arg)| take(&name, arg, start));
    match &mut server.auth {
        Some(
            Auth::Text(token)
            | Auth::Table(AuthTable::Bearer {
                token: Some(token), ..
            }),
        ) => take("token", token, 0),
        Some(Auth::Table(AuthTable::Oauth(OAuthConfig {
            client_secret: Some(secret),
            ..
        }))) => take("client_secret", secret, 0),
        _ => {}
    }
    taken
}

/// Ahead of a binary or a helper, which inherits the user's tokens and may print them.
pub fn learn_inherited() {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .filter(|(name, value)| is_secret_name(name) && !(value.starts_with('/') && is_path(value)))
        .for_each(|(_, value)| remember(&value));
}

/// The names behind the `keyring://` references in these values.
pub fn stored_names<'a>(values: impl IntoIterator<Item = &'a NamedValue>) -> Vec<String> {
    let stored = |part| {
        if let Part::Stored(name) = part {
            Some(name.to_owned())
        } else {
            None
        }
    };
    values
        .into_iter()
        .flat_map(|(_, value)| parts(value))
        .filter_map(stored)
        .collect()
}

/// The same for one server, in whatever key they stand.
pub fn stored_names_of(server: &ServerConfig) -> Vec<String> {
    let others = server
        .command
        .iter()
        .chain(&server.cwd)
        .map(|value| (String::new(), value.clone()));
    stored_names(&Vec::from_iter(
        named_values(server).into_iter().chain(others),
    ))
}

/// Whether a value holds a secret that is also a word or a name. Blocks on the keychain.
pub fn holds_word_secret((name, value): &NamedValue) -> bool {
    let Ok(resolved) = resolve(name, value) else {
        return false;
    };
    let resolved = resolved.expose_secret();
    let is_secret = |part: &Part| match part {
        Part::Text(_) => false,
        Part::Variable(variable, _) => is_secret_name(variable),
        Part::Stored(_) => true,
    };
    let whole =
        (is_secret_name(name) || parts(value).iter().any(is_secret)).then(|| bare_token(resolved));
    embedded_secrets(resolved)
        .into_iter()
        .chain(whole)
        .any(redact::is_word)
}

/// Learns the secrets that need no keychain, and returns the environment variables that hold them.
pub fn learn(values: &[NamedValue]) -> HashSet<String> {
    let mut variables = HashSet::new();
    for (name, value) in values {
        let parts = parts(value);
        for part in &parts {
            if let Part::Variable(variable, _) = part {
                let holds_password = environment::var(variable)
                    .is_some_and(|text| !embedded_secrets(&text).is_empty());
                if is_secret_name(name) || is_secret_name(variable) || holds_password {
                    variables.insert((*variable).to_owned());
                }
            }
        }
        if !parts.iter().any(|part| matches!(part, Part::Stored(_))) {
            // A missing variable is reported when its server starts.
            let _ = resolve(name, value);
        }
    }
    variables
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_are_found_and_other_text_stays() {
        use Part::*;
        assert_eq!(
            parts("a${B:-c}d"),
            [Text("a"), Variable("B", Some("c")), Text("d")]
        );
        assert_eq!(
            parts("Bearer ${keyring://x}"),
            [Text("Bearer "), Stored("x"), Text("")]
        );
        assert_eq!(parts("$B ${1+2} ${"), [Text("$B ${1+2}"), Text(" ${")]);
    }

    #[test]
    fn only_the_password_of_a_url_is_taken() {
        let url = "postgresql://postgres:postgres@postgres/postgres";
        let mut server = ServerConfig {
            args: vec![url.into(), "--token=abcdefgh".into()],
            ..ServerConfig::default()
        };
        let taken = take_literal_secrets(&mut server, |_, value| value[..1].to_owned());
        assert_eq!(
            server.args,
            [
                "postgresql://postgres:${keyring://p}@postgres/postgres",
                "--token=${keyring://a}"
            ]
        );
        assert_eq!(
            taken,
            [
                ("p".into(), "postgres".into()),
                ("a".into(), "abcdefgh".into())
            ]
        );
    }

    #[test]
    fn secrets_inside_urls_and_arguments() {
        assert_eq!(
            embedded_secrets("postgres://me:p%40ss@db/x?apiKey=abc&page=2"),
            ["p%40ss", "abc"]
        );
        assert_eq!(
            embedded_secrets(r#"{"Authorization": "Bearer abc", "Version": "1"}"#),
            ["abc"]
        );
        assert_eq!(
            embedded_secrets(r#"{"db": "postgres://me:abc@db/x"}"#),
            ["abc"]
        );
        assert_eq!(
            embedded_secrets("Server=db;User Id=me;Password=abc;Key=./a.pem"),
            ["abc"]
        );
        assert_eq!(
            embedded_secrets("GH=ghp_0123456789abcdefghij"),
            ["ghp_0123456789abcdefghij"]
        );
        assert_eq!(
            embedded_secrets("cd x; token=$(cat t) run; key=a b"),
            [""; 0]
        );
        assert!(
            is_path("/run/secrets/a")
                && is_path("/app/key.pem")
                && !is_path("/K7MDENGbPxRfiCY0123456789/abcdefghijklm")
        );
        let args = ["--api-key", "k", "--token=t", "Authorization: Bearer b"].map(String::from);
        let names = argument_names(&args);
        let values: Vec<_> = args
            .iter()
            .zip(&names)
            .filter(|(_, (name, _))| is_secret_name(name))
            .map(|(arg, (_, at))| &arg[*at..])
            .collect();
        assert_eq!(values, ["k", "t", "Bearer b"]);
    }
}
