//! `policy`, and `cli allow|deny|list`.

use serde_json::json;

use super::args::Binaries;
use super::settings::{PATIENCE, Settings};
use super::{Passed, output};
use crate::config::edit::Editor;
use crate::config::{Access, CliMode, Config};
use crate::policy::{Decision, RuleFile, runs_anything};
use crate::runtime::admin::Admin;
use crate::support::error::Error;
use crate::support::process::find_program;

fn word(value: impl serde::Serialize) -> String {
    json!(value).as_str().unwrap_or_default().to_owned()
}

/// The file that has the rule which decided, if a rule did.
fn file_of(decision: &Decision, config: &Config) -> Option<String> {
    let file = match decision.file? {
        RuleFile::Own => config.origin.file.as_ref()?,
        RuleFile::Inherited => &config.origin.inherited.as_ref()?.file,
    };
    Some(file.display().to_string())
}

fn entry(id: &str, decision: &Decision, config: &Config) -> serde_json::Value {
    let mut entry = json!({"id": id, "decision": decision.verdict, "rule": decision.rule, "remedy": Some(&decision.remedy).filter(|remedy| !remedy.is_empty())});
    if let Some(file) = file_of(decision, config) {
        entry["file"] = file.into();
    }
    entry
}

pub async fn show(settings: &Settings) -> Passed {
    let shown = settings.with_runtime(async |toolplane| {
        let admin = Admin::of(toolplane);
        admin.gather(PATIENCE).await;
        let config = toolplane.config();
        let catalog = admin.catalog();
        let tools = catalog.capabilities.iter().filter(|capability| !capability.source.kind.is_command);
        let mut decisions: Vec<(String, Decision)> = tools.map(|capability| (capability.id.clone(), admin.decide(capability))).collect();
        for rule in [&config.cli.allow, &config.cli.ask, &config.cli.deny].into_iter().flatten() {
            decisions.extend(admin.explain(&format!("cli:{rule}")).await.ok());
        }
        let workspace = match (&config.workspace.path, config.workspace.access) {
            (None, _) => "an empty scratch folder".to_owned(),
            (Some(path), access) => format!("{} ({})", config.path(path).display(), if access == Access::Write { "read and write" } else { "read-only" }),
        };
        let backends = config.offered_backends();
        if settings.json {
            let capabilities: Vec<_> = decisions.iter().map(|(id, decision)| entry(id, decision, &config)).collect();
            output::json(&json!({"backends": backends, "workspace": workspace, "cli_mode": config.cli.mode, "capabilities": capabilities}));
        } else {
            output::say(format!("backends: {}\nworkspace: {workspace}\nbinaries: {}", backends.join(", "), word(config.cli.mode)));
            output::table(&decisions.iter().map(|(id, decision)| [word(decision.verdict), id.clone(), decision.rule.clone()]).collect::<Vec<_>>());
        }
        admin.idle_rules().iter().for_each(output::warn);
        for names in admin.unlisted_sources().into_iter().flatten() {
            output::warn(format!("not listed: {names}; `toolplane mcp status` says why"));
        }
        Ok(true)
    });
    shown.await
}

pub async fn explain(settings: &Settings, words: &[String]) -> Passed {
    let name = if let [one] = words {
        one.clone()
    } else {
        crate::support::text::command_line(words)
    };
    let ((id, decision), config) = settings
        .with_runtime(async |toolplane| {
            Ok((
                Admin::of(toolplane).explain(&name).await?,
                toolplane.config(),
            ))
        })
        .await?;
    if settings.json {
        output::json(&entry(&id, &decision, &config));
    } else {
        output::say(format!(
            "{}: {id}\nbecause {}",
            word(decision.verdict),
            decision.rule
        ));
        if let Some(file) = file_of(&decision, &config) {
            output::say(format!("in {file}"));
        }
        if !decision.remedy.is_empty() {
            output::say(format!("to allow it, {}", decision.remedy));
        }
        if !config.http.policy.is_empty() {
            let tables =
                crate::support::text::list_within(&Vec::from_iter(config.http.policy.keys()), 200);
            output::say(format!(
                "over HTTP, [http.policy] may narrow this for {tables}"
            ));
        }
    }
    Ok(true)
}

fn list(config: &Config, json: bool) {
    let cli = &config.cli;
    let lists = [
        ("allow", &cli.allow),
        ("ask", &cli.ask),
        ("deny", &cli.deny),
        ("allow_options", &cli.allow_options),
    ];
    if json {
        return output::json(
            &json!({"mode": cli.mode, "allow": cli.allow, "ask": cli.ask, "deny": cli.deny, "allow_options": cli.allow_options}),
        );
    }
    output::say(format!("mode: {}", word(cli.mode)));
    lists
        .iter()
        .filter(|(_, rules)| !rules.is_empty())
        .for_each(|(name, rules)| output::say(format!("{name}: {}", rules.join(", "))));
}

fn enable(editor: &mut Editor) {
    let cli = &editor.config.cli;
    match cli.mode {
        CliMode::Allowlist => {}
        CliMode::Ambient => output::warn(
            "cli.mode is \"ambient\", which allows every binary; set it to \"allowlist\" for this list to count",
        ),
        CliMode::Disabled => {
            if !cli.allow.is_empty() {
                output::warn(format!(
                    "cli.mode was \"disabled\", so this also turns on: {}",
                    cli.allow.join(", ")
                ));
            }
            editor.set_cli_mode("allowlist");
        }
    }
}

/// What the user's config denies or asks about stays so, whatever a project allows.
fn warn_of_users_rules(settings: &Settings, rules: &[String]) {
    let Some(inherited) = settings
        .quiet_config()
        .ok()
        .and_then(|config| config.origin.inherited)
    else {
        return;
    };
    let covers = |known: &&String| {
        rules
            .iter()
            .any(|rule| format!("{rule} ").starts_with(&format!("{known} ")))
    };
    for (list, known) in [("deny", &inherited.cli.deny), ("ask", &inherited.cli.ask)] {
        for known in known.iter().filter(covers) {
            output::warn(format!(
                "cli.{list} in {} has {known:?}, which wins",
                inherited.file.display()
            ));
        }
    }
}

pub fn binaries(settings: &Settings, command: Binaries) -> Passed {
    let (rules, allow) = match command {
        Binaries::List => {
            return settings
                .config()
                .map(|config| list(&config, settings.json))
                .map(|()| true);
        }
        Binaries::Allow { rules } => (rules, true),
        Binaries::Deny { rules } => (rules, false),
    };
    let (mut editor, file) = settings.editor()?;
    let rules: Vec<String> = rules
        .iter()
        .map(|rule| Vec::from_iter(rule.split_whitespace()).join(" "))
        .collect();
    if allow {
        enable(&mut editor);
        warn_of_users_rules(settings, &rules);
    }
    for rule in &rules {
        let binary = rule.split_whitespace().next().ok_or_else(|| {
            Error::usage("a rule is empty").with_hint("Name a binary, such as git.")
        })?;
        if let (true, Err(error)) = (
            allow,
            find_program(binary, None, &editor.config.origin.folder),
        ) {
            output::warn(error.to_string());
        }
        let in_its_way = |denied: &&String| {
            allow && *denied != rule && format!("{rule} ").starts_with(&format!("{denied} "))
        };
        editor
            .config
            .cli
            .deny
            .iter()
            .filter(in_its_way)
            .for_each(|denied| output::warn(format!("cli.deny still has {denied:?}, which wins")));
        if allow
            && editor
                .config
                .cli
                .deny
                .iter()
                .chain(&editor.config.cli.ask)
                .any(|known| known == rule)
        {
            output::warn(format!(
                "{rule:?} was in cli.deny or cli.ask, and has been taken out of there"
            ));
        }
        if allow && runs_anything(rule) {
            output::warn(format!(
                "`{rule}` can run any other program, with all your rights"
            ));
        }
        editor.set_cli_rule("allow", rule, allow);
        editor.set_cli_rule("deny", rule, !allow);
        editor.set_cli_rule("ask", rule, false);
    }
    super::reload::save(editor)?;
    output::tell(format!(
        "{} {} in {}",
        if allow { "Allowed" } else { "Denied" },
        rules.join(", "),
        file.display()
    ));
    Ok(true)
}
