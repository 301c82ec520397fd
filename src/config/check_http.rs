//! The checks of `[http]`.

use super::place::Place;
use super::{Http, USER_PREFIX, is_for_people};
use crate::support::error::Result;
use crate::support::net;

pub fn check(http: &Http, place: &Place, warnings: &mut Vec<String>) -> Result<()> {
    let has_people = http.oidc.is_some();
    for name in http.policy.keys() {
        if !(http.tokens.contains_key(name) || has_people && is_for_people(name)) {
            let unknown = place.error(
                &["http", "policy", name],
                format!("[http] tokens has no caller `{name}`"),
            );
            return Err(unknown.with_hint(
                r#"Correct the name, or give that caller a token. With [http.oidc], write "user:NAME" or "group:NAME"."#,
            ));
        }
    }
    let is_web_address =
        |url: &String| url::Url::parse(url).is_ok_and(|url| url.scheme().starts_with("http"));
    if !http.public_url.iter().all(is_web_address) {
        let error = place.error(
            &["http", "public_url"],
            "public_url is no http(s) URL".to_owned(),
        );
        return Err(error.with_hint(
            r#"Write it as clients are given it, such as "https://toolplane.example.com/mcp"."#,
        ));
    }
    let Some(oidc) = &http.oidc else {
        return Ok(());
    };
    if let Some(name) = http.tokens.keys().find(|name| is_for_people(name)) {
        let error = place.error(
            &["http", "tokens", name],
            format!("`{name}` would pass for a person or a group"),
        );
        return Err(error.with_hint("Give that token another name."));
    }
    let is_address = |name: &&String| name.starts_with(USER_PREFIX) && name.contains('@');
    if let Some(name) = http
        .policy
        .keys()
        .find(is_address)
        .filter(|_| oidc.caller_claim == "sub")
    {
        warnings.push(format!(
            "[http.policy.\"{name}\"] fits nobody unless the tokens' `sub` is that address. Set http.oidc.caller_claim = \"email\"."
        ));
    }
    if oidc.issuer.contains("/.well-known/") {
        let error = place.error(
            &["http", "oidc", "issuer"],
            "that is the address of the issuer's metadata".to_owned(),
        );
        return Err(error.with_hint("Copy `issuer` from that document."));
    }
    if !is_web_address(&oidc.issuer) || !net::is_confidential(&oidc.issuer) {
        let error = place.error(
            &["http", "oidc", "issuer"],
            "the issuer must be an https URL".to_owned(),
        );
        return Err(
            error.with_hint("Copy `issuer` from the provider's /.well-known/openid-configuration.")
        );
    }
    for (key, value) in [
        ("audience", &oidc.audience),
        ("caller_claim", &oidc.caller_claim),
    ] {
        if value.trim().is_empty() {
            let error = place.error(&["http", "oidc", key], format!("{key} is empty"));
            return Err(
                error.with_hint("Decode one of the provider's access tokens to see what it has.")
            );
        }
    }
    Ok(())
}
