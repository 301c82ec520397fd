//! `policy`, and `cli allow|deny|list`.

use indexmap::IndexMap;
use serde::Serialize;
use serde_json::json;

use super::args::Binaries;
use super::settings::{PATIENCE, Settings};
use super::{Passed, output};
use crate::config::edit::Editor;
use crate::config::{Access, CliMode, Config};
use crate::policy::{Decision, RuleFile, Verdict, runs_anything};
use crate::runtime::admin::Admin;
use crate::support::error::Error;
use crate::support::process::find_program;

fn word(value: impl Serialize) -> String {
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
    let mut entry = json!({"id": id, "decision": decision.verdict, "effect": decision.judged.listed(), "rule": decision.rule, "remedy": Some(&decision.remedy).filter(|remedy| !remedy.is_empty())});
    if decision.depends {
        entry["depends_on_arguments"] = true.into();
    }
    if let Some(file) = file_of(decision, config) {
        entry["file"] = file.into();
    }
    entry
}

/// How many of a source's calls meet each fate.
#[derive(Default, Serialize)]
struct Counts {
    source: String,
    free: usize,
    asked: usize,
    denied: usize,
    /// Their SQL or a rule's `when` decides.
    by_arguments: usize,
}

impl Counts {
    fn add(&mut self, decision: &Decision) {
        *match decision.verdict {
            _ if decision.depends => &mut self.by_arguments,
            Verdict::Allow => &mut self.free,
            Verdict::Ask => &mut self.asked,
            Verdict::Deny => &mut self.denied,
        } += 1;
    }

    fn row(&self) -> [String; 2] {
        let mut counts = format!(
            "{} free, {} asked about, {} denied",
            self.free, self.asked, self.denied
        );
        if self.by_arguments > 0 {
            counts += &format!(", {} decided by arguments", self.by_arguments);
        }
        [self.source.clone(), counts]
    }
}

/// A decision for each tool and each rule for binaries, and the counts of each source.
async fn survey(admin: Admin<'_>, config: &Config) -> (Vec<(String, Decision)>, Vec<Counts>) {
    let mut decisions = Vec::new();
    let mut sources = IndexMap::<String, Counts>::new();
    for capability in &admin.catalog().capabilities {
        let decision = admin.decide(capability);
        let source = capability.source.to_string();
        let new = || Counts {
            source: source.clone(),
            ..Counts::default()
        };
        sources
            .entry(source.clone())
            .or_insert_with(new)
            .add(&decision);
        if !capability.source.kind.is_command {
            decisions.push((capability.id.clone(), decision));
        }
    }
    let cli = &config.cli;
    for rule in cli.allow.iter().chain(&cli.ask).chain(&cli.deny) {
        decisions.extend(admin.explain(&[format!("cli:{rule}")], None).await.ok());
    }
    (decisions, sources.into_values().collect())
}

fn workspace_in_words(config: &Config) -> String {
    let table = &config.workspace;
    let Some(path) = &table.path else {
        return "an empty scratch folder".to_owned();
    };
    let access = match table.access {
        Access::Write if table.writable.is_empty() => "read and write".to_owned(),
        _ => table.access_in_words(),
    };
    format!("{} ({access})", config.path(path).display())
}

pub async fn show(settings: &Settings) -> Passed {
    let shown = settings.with_runtime(async |toolplane| {
        let admin = Admin::of(toolplane);
        admin.gather(PATIENCE).await;
        let config = toolplane.config();
        let (decisions, sources) = survey(admin, &config).await;
        let workspace = workspace_in_words(&config);
        let backends = config.offered_backends();
        let hidden = &config.workspace.hide;
        if settings.json {
            let capabilities = decisions
                .iter()
                .map(|(id, decision)| entry(id, decision, &config));
            output::json(&json!({
                "backends": backends,
                "workspace": workspace,
                "hidden": hidden,
                "cli_mode": config.cli.mode,
                "capabilities": Vec::from_iter(capabilities),
                "sources": sources,
            }));
        } else {
            output::say(format!(
                "backends: {}\nworkspace: {workspace}",
                backends.join(", ")
            ));
            if !hidden.is_empty() {
                output::say(format!("hidden: {}", hidden.join(" ")));
            }
            output::say(format!("binaries: {}", word(config.cli.mode)));
            let row = |(id, decision): &(String, Decision)| match decision.depends {
                true => [
                    "depends".to_owned(),
                    id.clone(),
                    "its arguments decide".to_owned(),
                ],
                false => [word(decision.verdict), id.clone(), decision.rule.clone()],
            };
            output::table(&Vec::from_iter(decisions.iter().map(row)));
            output::say("");
            output::table(&Vec::from_iter(sources.iter().map(Counts::row)));
        }
        admin.idle_rules().iter().for_each(output::warn);
        for names in admin.unlisted_sources().into_iter().flatten() {
            output::warn(format!(
                "not listed: {names}; `toolplane mcp status` says why"
            ));
        }
        Ok(true)
    });
    shown.await
}

pub async fn explain(settings: &Settings, words: &[String], arguments: Option<String>) -> Passed {
    let ((id, decision), config) = settings
        .with_runtime(async |toolplane| {
            let explained = Admin::of(toolplane).explain(words, arguments).await?;
            Ok((explained, toolplane.config()))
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
        output::say(format!("effect: {}", decision.judged));
        if decision.depends {
            output::say("its arguments may change this; give them as NAME=VALUE");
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
            editor.set("cli", "mode", "allowlist");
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
