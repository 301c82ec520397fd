//! The servers that are known to keep a browser, a shell or a notebook between calls.

use super::server::ServerConfig;

/// Each is a part of a package's, an image's or a program's name.
const NAMES: [&str; 19] = [
    "playwright",
    "puppeteer",
    "selenium",
    "chrome-devtools",
    "firefox-devtools",
    "browsermcp",
    "browserbase",
    "browser-use",
    "server-browser",
    "mobile-mcp",
    "desktop-commander",
    "iterm-mcp",
    "tmux",
    "wcgw",
    "mcp-shell",
    "shell-mcp",
    "terminal-mcp",
    "jupyter",
    "blender-mcp",
];

/// A folder that a server is given says nothing of the server, so only the script of a path counts with its folders.
fn telling_part(word: &str) -> &str {
    let is_script = [".js", ".mjs", ".py"].iter().any(|end| word.ends_with(end));
    let is_path = word.starts_with(['/', '.', '~', '$']) || word.contains('\\');
    if is_path && !is_script { "" } else { word }
}

impl ServerConfig {
    /// Whether `mcp add` and `mcp import` set `stateful` for it.
    pub fn is_known_as_stateful(&self) -> bool {
        let command = self.command.as_deref().unwrap_or_default();
        let program = command.rsplit(['/', '\\']).next();
        let args = self.args.iter().map(|word| telling_part(word));
        let mut words = args.chain(program).chain(self.url.as_deref());
        words.any(|word| {
            let word = word.to_lowercase().replace('_', "-");
            NAMES.iter().any(|name| word.contains(name))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_is_known_by_its_package_and_not_by_its_folders() {
        for (line, expected) in [
            ("npx -y @playwright/mcp@latest", true),
            ("docker run -i mcr.microsoft.com/playwright/mcp", true),
            ("node /opt/node_modules/@playwright/mcp/cli.js", true),
            ("/opt/bin/chrome-devtools-mcp", true),
            ("python -m jupyter_mcp_server", true),
            ("npx @wonderwhy-er/desktop-commander", true),
            ("npx server-filesystem /home/me/playwright-tests", false),
            ("/opt/jupyter/bin/mcp-server-time", false),
        ] {
            let mut words = line.split(' ').map(str::to_owned);
            let server = ServerConfig {
                command: words.next(),
                args: words.collect(),
                ..ServerConfig::default()
            };
            assert_eq!(server.is_known_as_stateful(), expected, "{line}");
        }
    }
}
