//! `in_project`: how a server can run in the open project without taking code from it.
//!
//! Many launchers look in their working folder first, and that may be a stranger's repository.

use std::io::Read;
use std::path::Path;

use super::ServerConfig;
use crate::support::process::program_of;

/// Each reads scripts, packages or settings from its working folder, and has no switch against that.
const LAUNCHERS: &str = "bash bun bundle bunx cargo cmd composer conda dash deno devbox direnv dotenv dotenvx dotnet env fish go \
    gradle hatch java jbang just make mamba micromamba mise mix mvn nix nix-shell npm op pdm perl php pipenv pipx pixi pnpm pnpx \
    poetry powershell pwsh rscript ruby rye sh sudo task ts-node tsx uv volta wsl yarn zsh";
const CODE_ENDINGS: [&str; 9] = [
    ".js", ".cjs", ".mjs", ".ts", ".py", ".json", ".toml", ".yaml", ".yml",
];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Way {
    Directly,
    /// With `-m` or `-c`, Python must be told not to import from its working folder.
    Python,
    /// It starts in the config's folder, and enters the project just before its own code runs.
    Node,
    /// The same, but npm itself and what it runs to install the package stay behind.
    Npx,
}

fn first_line(program: &Path) -> String {
    let mut start = Vec::new();
    let _ = std::fs::File::open(program).and_then(|file| file.take(200).read_to_end(&mut start));
    let start = String::from_utf8_lossy(&start);
    let line = start.lines().next().filter(|line| line.starts_with("#!"));
    line.unwrap_or_default().to_owned()
}

fn is_relative_path(word: &str) -> bool {
    let value = word.rsplit('=').next().unwrap_or(word);
    let is_file = CODE_ENDINGS.iter().any(|ending| value.ends_with(ending));
    let is_whole =
        Path::new(value).is_absolute() || value.starts_with("${") || value.contains("://");
    value.starts_with("./") || value.starts_with("../") || (is_file && !is_whole)
}

impl ServerConfig {
    /// `program` is where its command is. There is no way if it could run the project's code.
    pub fn way_into_project(&self, program: &Path) -> Option<Way> {
        let name = program_of(self.command.as_deref()?);
        let first = self.args.first().map_or("", String::as_str);
        let is_uvx = name == "uv" && self.args.starts_with(&["tool".into(), "run".into()]);
        let is_launcher = LAUNCHERS.split(' ').any(|known| known == name) && !is_uvx;
        let is_search_path = |(name, value): (&String, &String)| {
            name.ends_with("PATH")
                && std::env::split_paths(value)
                    .any(|part| part.is_relative() && !part.starts_with("${"))
        };
        if is_launcher
            || self.args.iter().any(|word| is_relative_path(word))
            || self.env.iter().any(is_search_path)
        {
            return None;
        }
        let script = first_line(program);
        // A version manager lets a folder choose the program. pyenv's choice is only among those that are installed.
        let path = program.to_string_lossy();
        let is_shim = path.contains("shims") && !path.contains("pyenv") || path.contains(".volta");
        let is_absolute = Path::new(first).is_absolute() || first.starts_with("${");
        match name.as_str() {
            "npx" => Some(Way::Npx),
            "node" => is_absolute.then_some(Way::Node),
            _ if script.ends_with("node") => Some(Way::Node),
            _ if is_shim => None,
            "docker" | "podman" => (first == "run").then_some(Way::Directly),
            _ if self.args.iter().any(|word| word == "-m" || word == "-c") => Some(Way::Python),
            _ if name.starts_with("python") => {
                (is_absolute || first.starts_with('-')).then_some(Way::Directly)
            }
            // Nobody knows what a shell script goes on to start.
            _ if script.ends_with("sh") && !path.contains("pyenv") => None,
            _ => Some(Way::Directly),
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn what_could_take_code_from_its_folder_has_no_way_in() {
        for (line, expected) in [
            ("npx -y @playwright/mcp@latest", Some(Way::Npx)),
            ("node /opt/server.js", Some(Way::Node)),
            ("python3 -m server", Some(Way::Python)),
            ("python3 /opt/server.py", Some(Way::Directly)),
            ("uvx mcp-server-git", Some(Way::Directly)),
            ("docker run -i image", Some(Way::Directly)),
            ("node dist/index.js", None),
            ("node --import tsx /opt/server.ts", None),
            ("python3 -u server.py", None),
            ("npx server --config=settings.json", None),
            ("uv run server", None),
            ("docker compose run server", None),
            ("/bin/sh -c server", None),
        ] {
            let mut words = line.split(' ').map(String::from);
            let server = ServerConfig {
                command: words.next(),
                args: words.collect(),
                ..ServerConfig::default()
            };
            assert_eq!(server.way_into_project(Path::new("")), expected, "{line}");
        }
    }
}
