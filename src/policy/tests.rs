//! Whole policies, as a config has them.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::Verdict::{Allow, Ask, Deny};
use super::*;
use crate::config::Config;

fn permissions(config: &str) -> Permissions {
    let config = Config::parse(config, Path::new("toolplane.toml")).unwrap();
    let policies = Policies::new(&config);
    Permissions {
        policies: policies.of_caller(&[]),
        effects: policies.effects.clone(),
        commands: Arc::new(CommandRules::new(&config.cli)),
    }
}

fn verdict(config: &str, id: &str, arguments: &Value) -> Verdict {
    let call = Subject::of_id(id).with(Some(arguments));
    permissions(config).decide(&call).verdict
}

#[test]
fn a_source_without_a_list_is_of_use_unless_every_id_would_be_denied() {
    for (policy, expected) in [
        ("deny = ['mcp:a/*']", false),
        ("deny = ['mcp:*']", false),
        ("deny = ['mcp:a/drop*', 'mcp:b/*', 'effect:write']", true),
        ("allow = ['mcp:a/get']", true),
        ("allow = ['mcp:*/get*']", true),
        ("allow = ['mcp:*']", true),
        (
            "allow = ['mcp:b/*', 'cli:*'], ask = ['effect:write']",
            false,
        ),
    ] {
        let permissions = permissions(&format!("policy = {{ {policy} }}"));
        assert_eq!(permissions.may_allow_some_of("mcp:a"), expected, "{policy}");
    }
}

#[test]
fn what_takes_rights_fits_every_spelling_and_what_gives_them_only_the_id() {
    let id = "api:my-git/repoDelete";
    for (policy, expected) in [
        ("deny = ['*delete*']", Deny),
        ("deny = ['api:my_git/repo_delete']", Deny),
        ("deny = ['api:MY-GIT/REPO-DELETE']", Deny),
        ("deny = ['*my_git.repo_delete']", Deny),
        ("deny = ['*git_repo_*']", Deny),
        ("deny = ['api:my-git/repo']", Allow),
        ("ask = ['*/repo_delete']", Ask),
        ("allow = ['*delete*']", Deny),
        ("allow = ['mcp:*'], ask = ['*Delete']", Ask),
        ("allow = ['mcp:*'], ask = ['*_delete']", Deny),
        (
            "allow = ['mcp:*'], ask = ['effect:write'], approved = ['api:*']",
            Deny,
        ),
        (
            "allow = ['mcp:*'], rules = [{ match = '*', then = 'ask' }]",
            Deny,
        ),
        ("allow = ['api:*'], ask = ['*'], deny = ['*Delete']", Deny),
        ("ask = ['effect:write'], approved = ['*Delete']", Allow),
        ("ask = ['effect:write'], approved = ['*_delete']", Ask),
        ("ask = ['effect:write', '*Delete'], approved = ['*']", Ask),
        ("ask = ['effect:destroy']", Allow),
        ("deny = ['effect:write'], approved = ['*']", Deny),
    ] {
        let config = format!("policy = {{ {policy} }}");
        assert_eq!(verdict(&config, id, &json!({})), expected, "{policy}");
    }
    let broken = "mcp:a/drop\nx";
    assert_eq!(
        verdict("policy.deny = ['mcp:a/d*']", broken, &json!({})),
        Deny
    );
}

#[test]
fn the_strictest_rule_wins_and_what_cannot_be_told_is_strict() {
    let config = "policy = { ask = ['effect:write'], rules = [
        { match = 'mcp:a/*', when = 'args.draft', then = 'approved' },
        { match = 'mcp:a/*', when = 'args.n > 10', then = 'ask' },
        { match = 'mcp:a/*', when = 'args.n > 100', then = 'deny' },
    ] }";
    for (arguments, expected) in [
        (json!({"n": 1, "draft": true}), Allow),
        (json!({"n": 1, "draft": false}), Ask),
        (json!({"n": 1}), Ask),
        (json!({"n": 11, "draft": true}), Ask),
        (json!({"n": 101, "draft": true}), Deny),
        (json!({"n": "1", "draft": true}), Deny),
        (json!({"draft": true}), Deny),
    ] {
        assert_eq!(
            verdict(config, "mcp:a/x", &arguments),
            expected,
            "{arguments}"
        );
    }
}
