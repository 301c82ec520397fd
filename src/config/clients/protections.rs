//! What Claude Code and Cursor keep an agent from, beside the tools of servers. An import keeps each, or says that it cannot.

use std::path::Path;

use indexmap::IndexSet;
use serde_json::Value;

use super::restrictions::all_settings;
use super::strings;
use crate::support::environment::home;
use crate::support::error::Result;
use crate::support::path_patterns;
use crate::support::text::one_line;

#[derive(Default)]
pub struct Protections {
    /// For `workspace.hide` and `cli.deny`, each after the client's rule.
    pub hide: IndexSet<(String, String)>,
    pub denied_commands: IndexSet<(String, String)>,
    /// A sentence for each that has no place here.
    pub lost: IndexSet<String>,
}

/// Claude Code writes `//` for the root and `~/` for the home folder. There is none for a path outside the project.
fn pattern_of(path: &str, project: &Path) -> Option<String> {
    let whole = match (path.strip_prefix("//"), path.strip_prefix("~/")) {
        (Some(rest), _) | (_, Some(rest)) if rest.starts_with("**") => {
            return Some(rest.to_owned());
        }
        (Some(rest), _) => Path::new("/").join(rest),
        (_, Some(rest)) => home().join(rest),
        // Where Claude Code hides the name in one folder, hiding it in all is safe too.
        _ => return Some(path.trim_start_matches("./").to_owned()),
    };
    Some(format!("/{}", whole.strip_prefix(project).ok()?.display()))
}

/// For `git push:*` and `git push *`. A wildcard anywhere else has no counterpart.
fn command_of(pattern: &str) -> Option<String> {
    let start = pattern.trim_end_matches('*').trim_end_matches(':').trim();
    (!start.is_empty() && !start.contains(['*', '|', '&', '>', ';'])).then(|| start.to_owned())
}

impl Protections {
    fn add_rule(&mut self, list: &str, rule: &str, project: &Path) {
        let (tool, inside) = rule.split_once('(').unwrap_or((rule, "*)"));
        let inside = inside.strip_suffix(')').unwrap_or(inside);
        let pattern = pattern_of(inside, project).filter(|it| path_patterns::check(it).is_ok());
        let why = match (tool, pattern, command_of(inside)) {
            ("Read", Some(pattern), _) => {
                self.hide.insert((rule.to_owned(), pattern));
                return;
            }
            ("Bash", _, Some(command)) if list == "deny" => {
                self.denied_commands.insert((rule.to_owned(), command));
                return;
            }
            ("Read", None, _) => {
                "snippets cannot leave the workspace, but programs and servers can"
            }
            ("Bash", ..) => "a program that you allow here runs by the rules of [cli] and [policy]",
            ("Edit" | "Write" | "MultiEdit" | "NotebookEdit", ..) => {
                "keep the workspace read-only, or name what may change in workspace.writable"
            }
            ("WebFetch" | "WebSearch", ..) => {
                "snippets have no network, but programs and servers do"
            }
            _ => return,
        };
        let rule = one_line(rule, 200);
        self.lost.insert(format!(
            "Claude Code's rule to {list} {rule} is not kept: {why}"
        ));
    }

    pub fn add_claudes(&mut self, project: &Path) -> Result<()> {
        for (settings, _) in all_settings(project)? {
            for list in ["deny", "ask"] {
                for rule in strings(&settings["permissions"][list]) {
                    self.add_rule(list, rule, project);
                }
            }
            if matches!(&settings["hooks"]["PreToolUse"], Value::Array(hooks) if !hooks.is_empty())
            {
                let lost = "Claude Code's PreToolUse hooks see execute_code, and not the calls inside it: write [[policy.rules]] for those";
                self.lost.insert(lost.to_owned());
            }
        }
        Ok(())
    }

    pub fn add_cursors(&mut self, project: &Path) {
        if project.join(".cursorignore").is_file() {
            let lost = ".cursorignore is not read: put what must stay unseen into workspace.hide";
            self.lost.insert(lost.to_owned());
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn a_path_of_claudes_becomes_a_pattern_if_it_can_be_in_the_project() {
        for (path, expected) in [
            ("./.env", Some(".env")),
            ("./secrets/**", Some("secrets/**")),
            ("/keys/*.pem", Some("/keys/*.pem")),
            ("//**/.env", Some("**/.env")),
            ("//srv/app/a.key", Some("/a.key")),
            ("//etc/passwd", None),
            ("~/.ssh/**", None),
        ] {
            assert_eq!(
                pattern_of(path, Path::new("/srv/app")).as_deref(),
                expected,
                "{path}"
            );
        }
    }
}
