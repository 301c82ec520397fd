//! `policy`, and `cli allow|deny|list`.

use serde_json::json;

use super::args::Binaries;
use super::settings::{PATIENCE, Settings};
use super::{Passed, output};
use crate::config::edit::Editor;
use crate::config::{Access, CliMode, Config, locate};
use crate::policy::{Decision, runs_anything};
use crate::support::error::Error;
use crate::support::process::find_program;

fn word(value: impl serde::Serialize) -> String {
    json!(value).as_str().unwrap_or_default().to_owned()
}

fn entry(id: &str, decision: &Decision) -> serde_json::Value {
    json!({"id": id, "decision": decision.verdict, "rule": decision.rule, "remedy": Some(&decision.remedy).filter(|remedy| !remedy.is_empty())})
}

pub async fn show(settings: &Settings) -> Passed {
    let shown = settings.with_runtime(async |toolplane| {
        toolplane.gather(PATIENCE).await;
        let config = toolplane.config();
        let catalog = toolplane.catalog();
        let tools = catalog.capabilities.iter().filter(|capability| !capability.source.kind.is_command);
        let mut decisions: Vec<(String, Decision)> = tools.map(|capability| (capability.id.clone(), toolplane.decide(capability))).collect();
        for rule in [&config.cli.allow, &config.cli.ask, &config.cli.deny].into_iter().flatten() {
            decisions.extend(toolplane.explain(&format!("cli:{rule}")).await.ok());
        }
        let workspace = match (&config.workspace.path, config.workspace.access) {
            (None, _) => "an empty scratch folder".to_owned(),
            (Some(path), access) => format!("{} ({})", config.path(path).display(), if access == Access::Write { "read and write" } else { "read-only" }),
        };
        let backends = config.offered_backends();
        if settings.json {
            let capabilities: Vec<_> = decisions.iter().map(|(id, decision)| entry(id, decision)).collect();
            output::json(&json!({"backends": backends, "workspace": workspace, "cli_mode": config.cli.mode, "capabilities": capabilities}));
        } else {
            output::say(format!("backends: {}\nworkspace: {workspace}\nbinaries: {}", backends.join(", "), word(config.cli.mode)));
            output::table(&decisions.iter().map(|(id, decision)| [word(decision.verdict), id.clone(), decision.rule.clone()]).collect::<Vec<_>>());
        }
        toolplane.idle_rules().iter().for_each(output::warn);
        for names in toolplane.unlisted_sources().into_iter().flatten() {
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
    let (id, decision) = settings
        .with_runtime(async |toolplane| toolplane.explain(&name).await)
        .await?;
    if settings.json {
        output::json(&entry(&id, &decision));
    } else {
        output::say(format!(
            "{}: {id}\nbecause {}",
            word(decision.verdict),
            decision.rule
        ));
        if !decision.remedy.is_empty() {
            output::say(format!("to allow it, {}", decision.remedy));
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
    let (cli, origin) = (&editor.config.cli, &editor.config.origin);
    if origin
        .file
        .as_ref()
        .and_then(|file| file.canonicalize().ok())
        .is_some_and(|file| {
            locate::user_file()
                .canonicalize()
                .is_ok_and(|own| own == file)
        })
    {
        output::warn(format!(
            "binaries run in the config's folder, {}; for a project, run `toolplane init` there first",
            origin.folder.display()
        ));
    }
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
    editor.save()?;
    output::tell(format!(
        "{} {} in {}",
        if allow { "Allowed" } else { "Denied" },
        rules.join(", "),
        file.display()
    ));
    Ok(true)
}
