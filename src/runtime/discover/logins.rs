//! A caller's own logins, to the sources that have `per_caller`.

use super::view::View;
use crate::catalog::Lookup;
use crate::credentials::login_steps;
use crate::credentials::login_store::Owner;
use crate::support::error::{Error, Result};
use crate::support::text;

fn only_over_http() -> Error {
    Error::usage("only callers over HTTP have logins of their own")
        .with_users_step("use `toolplane mcp login` and `toolplane mcp logout`", "")
}

impl View {
    /// It gives the id of the source that the caller is now logged in to.
    pub async fn finish_login(&self, code: &str) -> Result<String> {
        let Owner::Caller(logins, caller) = self.snapshot.sources.owner(&self.requester.name)
        else {
            return Err(only_over_http());
        };
        login_steps::finish(&logins, &caller, code).await
    }

    /// Whether there was a login.
    pub async fn log_out(&self, name: &str) -> Result<bool> {
        let owner = self.snapshot.sources.owner(&self.requester.name);
        if matches!(owner, Owner::User) {
            return Err(only_over_http());
        }
        let names = self.snapshot.sources.names_only().names;
        let source = match names.source(name) {
            Lookup::One(at) => self
                .source(&names.sources[at])
                .filter(|source| source.is_per_caller() && self.shows(source)),
            _ => None,
        };
        let source = source.ok_or_else(|| {
            Error::usage(format!(
                "{:?} is not a source with per_caller",
                text::one_line(name, 80)
            ))
            .with_hint("Give a server's or an API's name, as search_capabilities() lists it.")
        })?;
        let target = source.clone().login_target().await?;
        let had_login = owner.log_out(&target.url, &target.server).await?;
        source.after_log_out().await;
        Ok(had_login)
    }
}
