//! How a caller over HTTP logs in. Each step may reach another replica.
//!
//! A caller gets a link, and whoever opens it logs in at the provider. That alone changes nothing: the last page shows a
//! code, and the login counts only when that caller sends the code. So nobody can log a caller in to their own account,
//! and nobody gains an account by getting its owner to open their link.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::login_store::{Login, Owner};
use super::oauth::{self, PendingLogin, Suspended, Target};
use super::personal::{ASK_AGAIN, Logins, Ticket};
use super::sealed::Folder;
use crate::support::error::{Error, Result};
use crate::support::text;

/// For logging in at the provider, and again for sending the code.
const STEP_LASTS: Duration = Duration::from_secs(900);
const MAX_PENDING: usize = 10_000;
/// Without the characters that are easily taken for others.
const CODE_ALPHABET: &[u8; 32] = b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789";

/// One step's record. `login_name` is where the login will be kept.
#[derive(Serialize, Deserialize)]
struct Step<T> {
    ticket: Ticket,
    login_name: String,
    state: T,
}

fn name_of_code(caller: &str, code: &str) -> String {
    let letters: String = code.chars().filter(char::is_ascii_alphanumeric).collect();
    format!("code {} {caller}", letters.to_ascii_uppercase())
}

fn new_code() -> String {
    let letters = text::random_bytes::<12>().map(|byte| CODE_ALPHABET[usize::from(byte % 32)]);
    Vec::from_iter(letters.chunks(4).map(String::from_utf8_lossy)).join("-")
}

/// The provider's page, for whoever has opened a link.
pub async fn begin(logins: &Arc<Logins>, ticket: &Ticket, target: Target) -> Result<String> {
    if logins.sealed.sweep(STEP_LASTS).await? >= MAX_PENDING {
        return Err(
            Error::failed("too many logins are under way").with_hint("Try again in a few minutes.")
        );
    }
    let owner = Owner::Caller(logins.clone(), ticket.caller.as_str().into());
    let login_name = owner.name_for(&target.url, &target.server);
    let redirect = format!("{}/login/callback", logins.address);
    let pending = PendingLogin::start(target, &redirect, &owner).await?;
    let step = Step {
        ticket: Ticket::new(&ticket.caller, &ticket.source, STEP_LASTS),
        login_name,
        state: pending.suspend().await?,
    };
    let state = oauth::query_value(&pending.url, "state").unwrap_or_default();
    logins
        .sealed
        .put(Folder::Pending, &format!("state {state}"), &step)
        .await?;
    Ok(pending.url)
}

/// A step's record can be used once.
async fn take<T: serde::de::DeserializeOwned>(
    logins: &Logins,
    name: &str,
) -> Result<Option<Step<T>>> {
    let step: Option<Step<T>> = logins.sealed.get(Folder::Pending, name).await?;
    let was_ours = step.is_some() && logins.sealed.delete(Folder::Pending, name).await?;
    Ok(step.filter(|step| was_ours && step.ticket.is_valid()))
}

/// For the provider's redirect. It gives the code to show, and whose login that would be.
pub async fn receive(logins: &Logins, query: &str) -> Result<(String, Ticket)> {
    let redirect = format!("{}/login/callback?{query}", logins.address);
    let state = oauth::query_value(&redirect, "state").unwrap_or_default();
    let step = take::<Suspended>(logins, &format!("state {state}")).await?;
    let step = step.ok_or_else(|| {
        Error::usage("this login has expired, or this page was shown before").with_hint(ASK_AGAIN)
    })?;
    let login = step
        .state
        .finish(&redirect)
        .await
        .map_err(|error| error.with_hint(ASK_AGAIN))?;
    let code = new_code();
    let name = name_of_code(&step.ticket.caller, &code);
    let step = Step {
        ticket: Ticket::new(&step.ticket.caller, &step.ticket.source, STEP_LASTS),
        login_name: step.login_name,
        state: login,
    };
    logins.sealed.put(Folder::Pending, &name, &step).await?;
    Ok((code, step.ticket))
}

/// Makes the login count. It gives the id of its source.
pub async fn finish(logins: &Logins, caller: &str, code: &str) -> Result<String> {
    let step = take::<Login>(logins, &name_of_code(caller, code)).await?;
    let step = step.ok_or_else(|| {
        Error::usage("that is not the code of a login of yours, or it has been used or has expired")
            .with_hint(
                "Check it with the user. Otherwise call the tool again, which gives a new link.",
            )
    })?;
    logins
        .sealed
        .put(Folder::Logins, &step.login_name, &step.state)
        .await?;
    Ok(step.ticket.source)
}
