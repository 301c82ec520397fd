//! A worker's container, which belongs to the engine and would outlive the client that we start.

use std::ffi::OsStr;
use std::path::PathBuf;

use crate::support::process::Tether;

/// Takes the container's name, then the engine's command. Some engines cannot kill a container while it is paused.
const REMOVE: &str = r#"name=$1; shift; "$@" unpause "$name"; "$@" kill "$name"; "$@" rm --force "$name" || { sleep 2; "$@" rm --force "$name"; }"#;

pub struct Container {
    /// The engine's client, such as `docker`.
    pub program: PathBuf,
    /// What the config puts between the program and its subcommand.
    pub leading_arguments: Vec<String>,
    pub name: String,
}

impl Container {
    /// Removes the container when the result is dropped or toolplane dies.
    pub fn tether(&self) -> Option<Tether> {
        let shell = ["/bin/sh", "-c", REMOVE, "toolplane-remove", &self.name];
        let mut words = Vec::from(shell.map(OsStr::new));
        words.push(self.program.as_os_str());
        words.extend(self.leading_arguments.iter().map(OsStr::new));
        Tether::new(&words)
    }
}
