//! `secret set|rm|list`.

use std::io::IsTerminal;

use super::args::Secret;
use super::settings::Settings;
use super::{Passed, output};
use crate::config::running;
use crate::credentials::vault;
use crate::support::error::{Context, Error, Result};
use crate::support::{files, redact};

fn read_value(name: &str) -> Result<String> {
    let stdin = std::io::stdin();
    let value = if stdin.is_terminal() {
        rpassword::prompt_password(format!("Value of {name} (not shown): "))
    } else {
        files::read_text_from(stdin)
    };
    let value = value
        .cannot("read the secret")?
        .trim_end_matches('\n')
        .to_owned();
    if value.trim().is_empty() {
        return Err(Error::usage("the value is empty, so nothing was stored")
            .with_hint("Type it at the prompt, or pipe it in."));
    }
    Ok(value)
}

pub fn secret(settings: &Settings, command: Secret) -> Passed {
    match command {
        Secret::Set { name } => {
            if name.is_empty()
                || !name
                    .chars()
                    .all(|c| c.is_alphanumeric() || "-_./@".contains(c))
            {
                return Err(Error::usage("that is no name for a secret").with_hint(
                    "Use letters, digits and - _ . / @; the value is asked for afterwards.",
                ));
            }
            vault::check()?;
            let value = read_value(&name)?;
            if value.chars().count() < redact::MIN_SECRET_CHARS {
                output::warn(format!(
                    "a value of under {} characters is not redacted from results and logs",
                    redact::MIN_SECRET_CHARS
                ));
            }
            vault::update(|contents| contents.secrets.insert(name.clone(), value))?;
            running::renew(&name)?;
            output::tell(format!("Stored. Refer to it as keyring://{name}"));
        }
        Secret::Rm { name } => {
            if !vault::remove_secret(&name)? {
                return Err(Error::failed(format!("no secret is stored as `{name}`"))
                    .with_hint("`toolplane secret list` shows the names."));
            }
            running::renew(&name)?;
            output::tell(format!("Deleted `{name}`."));
        }
        Secret::List => {
            let names = Vec::from_iter(vault::read()?.secrets.into_keys());
            if settings.json {
                output::json(&names);
            } else if names.is_empty() {
                output::tell("No secrets yet. Store one with `toolplane secret set NAME`.");
            } else {
                names.iter().for_each(output::say);
            }
        }
    }
    Ok(true)
}
