//! `doctor`: each check, and for each failure its fix.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::output::{self, Colour};
use super::settings::{PATIENCE, Settings, with_runtime};
use super::{Passed, careful, setup};
use crate::catalog::{Capability, Kind};
use crate::config::{Backend, CliMode, Config, paths};
use crate::credentials::vault;
use crate::policy::Verdict;
use crate::runtime::admin::{Admin, ENGINE, SourceReport, State};
use crate::server::{http, tools};
use crate::support::{environment, files, text};
use crate::{Execute, Toolplane};

/// Near enough for schemas in English; docs/benchmarks.md has counts from a real tokenizer.
const CHARS_PER_TOKEN: usize = 4;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    Ok,
    Warn,
    Fail,
}

#[derive(Serialize)]
struct Check {
    name: String,
    status: Level,
    detail: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    fix: String,
}

fn check(name: impl ToString, status: Level, detail: impl ToString, fix: &str) -> Check {
    Check {
        name: name.to_string(),
        status,
        detail: detail.to_string(),
        fix: fix.to_owned(),
    }
}

/// A project's config takes the place of the user's, unless it extends it.
fn of_hidden_servers(config: &Config) -> Option<Check> {
    let file = paths::user_file();
    if config.files().iter().any(|own| paths::is_user_file(own)) {
        return None;
    }
    let servers = Config::load(&file).ok()?.mcp.servers;
    let hidden = Vec::from_iter(
        servers
            .keys()
            .filter(|name| !config.mcp.servers.contains_key(*name)),
    );
    let detail = format!(
        "the servers of {} are not used here: {}",
        file.display(),
        text::list_within(&hidden, 200)
    );
    let fix = "To have them too, write `extends = \"user\"` under [toolplane].";
    (!hidden.is_empty()).then(|| check("config", Level::Warn, detail, fix))
}

fn of_config(settings: &Settings, config: &Config) -> Vec<Check> {
    let mut checks = vec![match config.origin.file {
        Some(_) => check("config", Level::Ok, setup::summary(config), ""),
        None => check(
            "config",
            Level::Warn,
            setup::summary(config),
            "Run `toolplane init --user`, or `toolplane init` for this project alone.",
        ),
    }];
    checks.extend(
        config
            .origin
            .warnings
            .iter()
            .map(|warning| check("config", Level::Warn, warning, "")),
    );
    if settings
        .file()
        .ok()
        .flatten()
        .is_some_and(|file| !settings.is_trusted(&file))
    {
        checks.push(check(
            "trust",
            Level::Warn,
            "the config came with this repository, so `serve` ignores it",
            "Read it, then run `toolplane trust`.",
        ));
    }
    checks.extend(of_hidden_servers(config));
    if config.cli.mode == CliMode::Ambient {
        checks.push(check(
            "binaries",
            Level::Warn,
            "cli.mode is \"ambient\", which `serve` accepts only with --unsafe",
            "Set cli.mode = \"allowlist\" and list the binaries with `toolplane cli allow`.",
        ));
    }
    checks
}

async fn of_backend(toolplane: &Toolplane, name: &str) -> Check {
    let probe =
        Execute::new("import sys\nf'Python {sys.version.split()[0]}' if 6 * 7 == 42 else None")
            .backend(name)
            .timeout(PATIENCE * 4);
    let outcome = toolplane
        .execute(Execute {
            is_recorded: false,
            ..probe
        })
        .await;
    let engine = if name == Backend::Pyodide.name() {
        format!(" on the {ENGINE} engine")
    } else {
        String::new()
    };
    match &outcome.error {
        None => check(
            format!("backend {name}"),
            Level::Ok,
            format!(
                "{} ran a snippet{engine}",
                outcome.value().as_str().unwrap_or_default()
            ),
            "",
        ),
        Some(error) => check(
            format!("backend {name}"),
            Level::Fail,
            &error.message,
            &error.hint,
        ),
    }
}

fn of_source(source: &SourceReport) -> Check {
    let status = &source.status;
    match (status.state, &status.program) {
        (State::Ready, Some(program)) => check(&source.id, Level::Ok, program.display(), ""),
        (State::Ready, None) if source.id.kind == Kind::API && !status.detail.is_empty() => {
            let fix = "Correct its spec, or its table in the config.";
            check(&source.id, Level::Warn, &status.detail, fix)
        }
        (State::Ready, None) => {
            let tools = text::count(source.tools, "tool", "tools");
            check(
                &source.id,
                Level::Ok,
                format!("{tools} {}", status.detail).trim_end(),
                "",
            )
        }
        (State::NeedsLogin, _) if source.is_per_caller => {
            let detail =
                "each caller over HTTP logs in for themselves. You have no login for stdio.";
            check(
                &source.id,
                Level::Warn,
                detail,
                status.users_hint.as_deref().unwrap_or_default(),
            )
        }
        (State::Starting, _) => {
            let detail = format!(
                "no answer within {} s. {}",
                PATIENCE.as_secs(),
                status.detail
            );
            check(
                &source.id,
                Level::Fail,
                detail.trim_end(),
                "A first start may have to download it: try again. Otherwise run its command by hand.",
            )
        }
        _ => check(
            &source.id,
            Level::Fail,
            &status.detail,
            status.users_hint.as_deref().unwrap_or(
                "Correct its table in the config, or run its command by hand to see why.",
            ),
        ),
    }
}

async fn of_sign_in(config: &Config) -> Option<Check> {
    let oidc = config.http.oidc.as_ref()?;
    Some(match http::oidc::check(oidc).await {
        Ok(()) => check(
            "sign-in",
            Level::Ok,
            format!("{} publishes its keys", oidc.issuer),
            "",
        ),
        Err(error) => check(
            "sign-in",
            Level::Fail,
            error,
            "Copy http.oidc.issuer from the provider's /.well-known/openid-configuration.",
        ),
    })
}

async fn of_keychain(toolplane: &Toolplane) -> Check {
    let has_login = toolplane
        .config()
        .mcp
        .servers
        .values()
        .any(|server| server.is_enabled() && server.oauth().is_some());
    let is_needed = has_login || Admin::of(toolplane).needs_keychain();
    match tokio::time::timeout(PATIENCE, tokio::task::spawn_blocking(vault::check)).await {
        Ok(Ok(Ok(place))) => check("keychain", Level::Ok, place, ""),
        Ok(Ok(Err(error))) if is_needed => check(
            "keychain",
            Level::Fail,
            &error,
            error.users_hint().unwrap_or_default(),
        ),
        Ok(Ok(Err(error))) => check(
            "keychain",
            Level::Warn,
            format!("{error}; nothing here needs it yet"),
            error.users_hint().unwrap_or_default(),
        ),
        _ => check("keychain", Level::Warn, "it did not answer", "Unlock it."),
    }
}

async fn of_secrets(admin: Admin<'_>) -> Vec<Check> {
    let places = admin.places_of_weak_secrets(PATIENCE).await;
    let warn = |place| {
        let detail = format!(
            "a secret of {place} is a plain word or a name, so it is removed only where it stands as a password, \
             and an agent can see it elsewhere"
        );
        check(
            "secrets",
            Level::Warn,
            detail,
            "If it guards anything that matters, change it to a long random one.",
        )
    };
    places.into_iter().map(warn).collect()
}

fn of_policy(admin: Admin, config: &Config) -> Vec<Check> {
    let warn = |detail: &str, fix: &str| check("policy", Level::Warn, detail, fix);
    let fix = "`toolplane policy` lists the ids. `approved` and `effects.read` must spell them exactly so.";
    let mut checks = Vec::from_iter(admin.idle_rules().iter().map(|rule| warn(rule, fix)));
    let is_unasked = |capability: &Arc<Capability>| {
        let decision = admin.decide(capability);
        decision.verdict == Verdict::Allow && decision.judged.mark().is_some()
    };
    if let Some(step) = careful::step_against_unasked(config)
        && (admin.catalog().capabilities.iter().any(is_unasked)
            || config.cli.mode == CliMode::Ambient)
    {
        checks.push(warn(careful::UNASKED, &step));
    }
    let suggestions = careful::sql_suggestions(admin);
    checks.extend(suggestions.iter().map(|(detail, fix)| warn(detail, fix)));
    checks
}

fn of_folders() -> impl Iterator<Item = Check> {
    let folders = [
        (
            "state",
            environment::state_dir(),
            "runs, artifacts and logins cannot be kept",
            "XDG_STATE_HOME",
        ),
        (
            "cache",
            environment::cache_dir(),
            "every start will be slow",
            "XDG_CACHE_HOME",
        ),
    ];
    folders
        .into_iter()
        .filter_map(|(name, folder, cost, variable)| {
            let error = files::create_private_dir(&folder)
                .and_then(|()| tempfile::tempfile_in(&folder))
                .err()?;
            Some(check(
                name,
                Level::Warn,
                format!("cannot write to {}: {error}; {cost}", folder.display()),
                &format!("Make it writable, or set {variable}."),
            ))
        })
}

/// How many tools a client would be given directly, their tokens, and ours.
async fn token_costs(toolplane: &Toolplane) -> (usize, usize, usize) {
    let catalog = Admin::of(toolplane).catalog();
    let direct = catalog
        .capabilities
        .iter()
        .filter(|capability| {
            !capability.source.kind.is_command && capability.protocol_method.is_none()
        })
        // No client takes a REST API directly, and reading all of its schemas takes long.
        .filter(|capability| capability.parameter_names().is_none());
    let sizes: Vec<usize> = direct
        .map(|tool| {
            json!({"name": tool.name, "description": tool.description, "inputSchema": tool.input()})
                .to_string()
                .len()
        })
        .collect();
    let ours = tools::definitions(toolplane).await.to_string().len()
        + tools::instructions(toolplane).len();
    (
        sizes.len(),
        sizes.iter().sum::<usize>() / CHARS_PER_TOKEN,
        ours / CHARS_PER_TOKEN,
    )
}

pub async fn doctor(settings: &Settings) -> Passed {
    let failed = |error: &crate::Error| json!({"ok": false, "checks": [check("config", Level::Fail, error, error.users_hint().unwrap_or_default())]});
    let mut config = settings.quiet_config().inspect_err(|error| {
        if settings.json {
            output::json(&failed(error))
        }
    })?;
    config
        .mcp
        .servers
        .values_mut()
        .for_each(|server| server.lazy = false);
    let mut checks = of_config(settings, &config);
    let costs = with_runtime(config, async |toolplane| {
        let admin = Admin::of(toolplane);
        let unprepared = setup::prepare(toolplane).await;
        let _spinner = output::spinner("checking");
        let offered = toolplane.config().offered_backends();
        let backends =
            futures::future::join_all(offered.into_iter().map(|name| of_backend(toolplane, name)));
        let (backends, (), keychain) = tokio::join!(
            backends,
            admin.until_settled(PATIENCE),
            of_keychain(toolplane)
        );
        let has_engine = backends.iter().all(|backend| backend.status == Level::Ok);
        checks.extend(backends);
        checks.extend(unprepared.filter(|_| has_engine).map(|error| {
            let detail = format!("it could not be got ready: {error}");
            check(
                "pandas",
                Level::Warn,
                detail,
                error.users_hint().unwrap_or_default(),
            )
        }));
        checks.extend(admin.sources().iter().map(of_source));
        checks.push(keychain);
        checks.extend(of_sign_in(&toolplane.config()).await);
        checks.extend(of_secrets(admin).await);
        checks.extend(of_folders());
        checks.extend(of_policy(admin, &toolplane.config()));
        Ok(token_costs(toolplane).await)
    });
    let ((count, direct, ours), passed) = (
        costs.await?,
        checks.iter().all(|check| check.status != Level::Fail),
    );
    if settings.json {
        output::json(
            &json!({"ok": passed, "checks": checks, "tokens": {"tools": count, "catalog": direct, "toolplane": ours}}),
        );
        return Ok(passed);
    }
    for Check {
        name,
        status,
        detail,
        fix,
    } in &checks
    {
        let (colour, word) = match status {
            Level::Ok => (Colour::Green, "ok  "),
            Level::Warn => (Colour::Yellow, "warn"),
            Level::Fail => (Colour::Red, "FAIL"),
        };
        output::raw(&output::paint(&std::io::stdout(), colour, word));
        let fix = if fix.is_empty() {
            String::new()
        } else {
            format!("\nfix: {fix}")
        };
        output::say(format!("  {name}: {detail}{fix}").replace('\n', "\n      "));
    }
    output::say(format!(
        "\nConnected directly, {} would cost a client about {direct} tokens. toolplane's three cost about {ours}.",
        text::count(count, "tool", "tools")
    ));
    Ok(passed)
}
