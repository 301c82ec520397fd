//! The careful start: `policy careful` and `policy approve`, and what other commands say of changes that go unasked.

use std::io::IsTerminal;

use super::settings::Settings;
use super::{Passed, output, reload};
use crate::catalog::{Capability, Effect, schema};
use crate::config::{Config, PolicyConfig};
use crate::policy::Basis;
use crate::runtime::admin::Admin;
use crate::support::text::command_line;

const ASK: &str = "effect:write";
const USUAL_SECRETS: &str = ".env* .dev.vars *.pem *.key *.p12 *.pfx id_rsa* id_ecdsa* id_ed25519* .netrc .npmrc .pypirc .pgpass \
    .git-credentials .aws .ssh credentials.json secrets.json secrets.toml secrets.yaml secrets.yml *.tfvars *.tfstate*";
pub const PROMISE: &str =
    "You are asked before any call that changes something, and files such as .env are hidden.";
pub const UNASKED: &str = "calls that change or delete things are sent without a question";

/// The same as [`make_careful`] does, for the text of a new config.
pub fn into_starter(starter: &str, has_workspace: bool) -> String {
    let names = Vec::from_iter(USUAL_SECRETS.split(' ').map(|name| format!("{name:?}")));
    let lines = Vec::from_iter(names.chunks(8).map(|line| line.join(", ")));
    let hide = format!(
        "# Snippets cannot read these, and their secrets are removed from results.\nhide = [\n    {},\n]\n",
        lines.join(",\n    ")
    );
    let ask = format!(
        "# \"{ASK}\" asks before any change. `toolplane policy approve GLOB` makes exceptions.\nask = [{ASK:?}]\n"
    );
    let access = "access = \"read\"\n";
    let mut text = starter
        .replace("ask = []\n", &ask)
        .replace(access, &format!("{access}{hide}"));
    if !has_workspace {
        text += &format!("\n[workspace]\n{hide}");
    }
    text + "\n[effects]\n# For tools that declare nothing, the verb in the name decides whether they only read.\nguess = true\n\
        \n[history]\n# Refuse a change that the last failed run has made already.\nrefuse_repeats = true\n"
}

/// A script gets no question, and so no change.
pub fn offer() -> bool {
    if !std::io::stdin().is_terminal() || !std::io::stderr().is_terminal() {
        return false;
    }
    eprint!("Ask before any change, and hide files such as .env? [Y]es, [n]o: ");
    let mut line = String::new();
    let _ = std::io::stdin().read_line(&mut line);
    !line.trim().to_lowercase().starts_with('n')
}

pub fn make_careful(settings: &Settings) -> Passed {
    let (mut editor, file) = settings.editor()?;
    editor.add_to_list("policy", "ask", ASK);
    editor.set("effects", "guess", true);
    editor.set("history", "refuse_repeats", true);
    for name in USUAL_SECRETS.split(' ') {
        editor.add_to_list("workspace", "hide", name);
    }
    reload::save(editor)?;
    output::tell(format!("{} is careful now. {PROMISE}", file.display()));
    output::hint(
        "`toolplane policy` shows what is asked about, and `toolplane policy approve GLOB` makes exceptions.",
    );
    Ok(true)
}

fn asks_by_effect(policy: &PolicyConfig) -> bool {
    policy
        .ask
        .iter()
        .any(|entry| Effect::of_entry(entry).is_some())
}

/// A project cannot lift a question of the user's own config.
pub fn warn_if_users_config_asks(config: &Config, instead: &str) {
    let base = config.origin.inherited.as_ref();
    if let Some(base) = base.filter(|base| asks_by_effect(&base.policy)) {
        output::warn(format!(
            "{} asks too, and a project cannot lift that; run `{instead}`",
            base.file.display()
        ));
    }
}

pub fn approve(settings: &Settings, entries: &[String]) -> Passed {
    let (mut editor, file) = settings.editor()?;
    for entry in entries {
        editor.add_to_list("policy", "approved", entry);
    }
    reload::save(editor)?;
    output::tell(format!(
        "Approved {} in {}.",
        entries.join(", "),
        file.display()
    ));
    let config = settings.config()?;
    let words = ["toolplane", "policy", "approve", "--user"].into_iter();
    warn_if_users_config_asks(
        &config,
        &command_line(words.chain(entries.iter().map(String::as_str))),
    );
    if !policies_of(&config).any(asks_by_effect) {
        output::warn("policy.ask has no effect: entry, so there was no such question to lift");
    }
    Ok(true)
}

fn policies_of(config: &Config) -> impl Iterator<Item = &PolicyConfig> {
    let inherited = config.origin.inherited.iter().map(|base| &base.policy);
    [&config.policy].into_iter().chain(inherited)
}

/// The step that would end it, if changes go unasked.
pub fn step_against_unasked(config: &Config) -> Option<String> {
    let guards = |policy: &PolicyConfig| {
        let mut entries = policy.ask.iter().chain(&policy.deny);
        policy.read_only || entries.any(|entry| entry == ASK || entry == "*")
    };
    let command = match config.origin.file {
        Some(_) => "policy careful",
        None => "init --user --careful",
    };
    (!policies_of(config).any(guards))
        .then(|| format!("To be asked first, run `toolplane {command}`."))
}

/// The parameter that looks as if it took SQL.
fn sql_parameter(capability: &Capability) -> Option<String> {
    let says_sql = |text: &str| text.to_lowercase().contains("sql");
    let is_about_sql = says_sql(&capability.id) || says_sql(&capability.description);
    // Reading every schema of a large API takes long.
    if capability
        .parameter_names()
        .is_some_and(|names| !is_about_sql && !says_sql(names))
    {
        return None;
    }
    let input = capability.input();
    let mut fields = schema::fields(input, &[input]).into_iter();
    let found = fields.find(|(name, field)| match name.to_lowercase().as_str() {
        "sql" | "sql_query" | "sqlquery" | "sql_statement" | "sql_text" => true,
        "query" | "queries" | "statement" | "statements" | "stmt" => {
            is_about_sql || says_sql(field.description(input))
        }
        _ => false,
    });
    found.map(|(name, _)| name.to_string())
}

/// For each tool that looks as if it ran any SQL: what is amiss, and the line that mends it.
pub fn sql_suggestions(admin: Admin) -> Vec<(String, String)> {
    let suggest = |capability: &Capability| {
        let name = sql_parameter(capability)?;
        let judged = admin.decide(capability).judged;
        let is_settled = matches!(judged.basis, Basis::AwaitsSql | Basis::Listed(_))
            || capability.declared.effect == Effect::Read;
        let id = globset::escape(&capability.id);
        (!is_settled).then(|| {
            (
                format!("{id} seems to take SQL, so a SELECT and a DROP both count as a {}", judged.effect.name()),
                format!("To let its statements decide, write under [effects]: sql = {{ {id:?} = {name:?} }}"),
            )
        })
    };
    let catalog = admin.catalog();
    let tools = catalog
        .capabilities
        .iter()
        .filter(|it| !it.source.kind.is_command);
    tools
        .filter_map(|capability| suggest(capability))
        .take(10)
        .collect()
}
