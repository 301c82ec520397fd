//! The command line. Doc comments here are the help.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::Detail;
use crate::support::environment;

/// A Python workbench over all of a coding agent's tools
#[derive(Parser)]
#[command(
    name = "toolplane",
    version,
    after_help = "Start with `toolplane init --user`, then `toolplane mcp add` or `toolplane mcp import`."
)]
pub struct Arguments {
    /// The config file [default: toolplane.toml here or above in this repository, else the user's]
    #[arg(long, global = true, env = environment::CONFIG, value_name = "FILE", value_parser = |text: &str| Ok::<_, String>(PathBuf::from(text)))]
    pub config: Option<PathBuf>,
    /// Use your own config, the one for all projects
    #[arg(long, global = true)]
    pub user: bool,
    /// The project's folder [default: the one that the client names, else the working directory]
    #[arg(long, global = true, value_name = "DIR", value_parser = |text: &str| Ok::<_, String>(PathBuf::from(text)))]
    pub project: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Serve the three tools to an agent
    #[command(subcommand)]
    Serve(Serve),
    /// Run a Python snippet
    Run(Run),
    /// Make the changes of a plan
    Apply {
        /// A plan's id, or `last`
        run: String,
        /// Do not ask first; for scripts
        #[arg(long, short = 'y')]
        yes: bool,
        /// [default: limits.max_timeout_seconds]
        #[arg(long, value_name = "SECONDS", value_parser = seconds)]
        timeout: Option<std::time::Duration>,
    },
    /// Show a plan, and let an agent apply it; with no plan, list those that wait
    Approve {
        /// A plan's id, or `last`
        run: Option<String>,
    },
    /// Show a plan, and keep it from being applied; with no plan, list those that wait
    Reject {
        /// A plan's id, or `last`
        run: Option<String>,
    },
    /// Find capabilities; with no query, show the sources
    Search {
        query: Vec<String>,
        /// Keep only this kind (mcp, openapi, cli, python, script), source or tag
        #[arg(long = "tag", visible_alias = "tags", value_name = "TAG")]
        tags: Vec<String>,
        /// How many hits to show [default: 8]
        #[arg(long)]
        limit: Option<usize>,
        #[arg(long, value_enum, default_value = "brief")]
        detail: Detail,
    },
    /// Show the Python stubs of capabilities or whole sources
    Schema {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        #[arg(long, value_enum, default_value = "detailed")]
        detail: Detail,
    },
    /// Show what an agent can do here
    Policy {
        #[command(subcommand)]
        command: Option<Policy>,
    },
    /// Write a starter toolplane.toml
    Init {
        /// Ask before any change, and hide files such as .env; at a terminal this is offered
        #[arg(long)]
        careful: bool,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Check the config, or print its JSON Schema
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Check the config, the engine, each source and the keychain
    Doctor,
    /// Have running servers take up your edits to the config
    Reload,
    /// Let `serve` use a config that came with a clone
    Trust {
        /// Take the trust back
        #[arg(long)]
        revoke: bool,
    },
    /// Manage MCP servers
    #[command(subcommand)]
    Mcp(Mcp),
    /// Manage REST APIs, from their OpenAPI descriptions
    #[command(subcommand)]
    Api(Api),
    /// Manage the binaries that snippets may run
    #[command(subcommand)]
    Cli(Binaries),
    /// Manage the secrets behind keyring://NAME
    #[command(subcommand)]
    Secret(Secret),
    /// Manage the sandbox's Python packages
    #[command(subcommand)]
    Packages(Packages),
    /// Add toolplane to a client
    Install { client: Installable },
    /// Remove toolplane from a client
    Uninstall { client: Installable },
    /// List recorded runs, or show one
    Runs {
        /// How many to list
        #[arg(long, default_value_t = 20)]
        limit: usize,
        #[command(subcommand)]
        command: Option<Runs>,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    #[command(name = "__library", hide = true)]
    Library,
}

#[derive(Subcommand)]
pub enum Serve {
    /// As an MCP server
    Mcp(ServeMcp),
}

#[derive(Args)]
pub struct ServeMcp {
    #[arg(long, value_enum, default_value = "stdio")]
    pub transport: Transport,
    /// With --transport http: the address to listen on; any but loopback needs [http] tokens or [http.oidc]
    #[arg(long, default_value = "127.0.0.1")]
    pub host: String,
    /// With --transport http
    #[arg(long, default_value_t = 8000)]
    pub port: u16,
    /// Serve although cli.mode = "ambient" or the local_unsafe backend lets an agent run anything
    #[arg(long = "unsafe")]
    pub allow_unsafe: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Transport {
    Stdio,
    #[value(alias = "streamable-http")]
    Http,
}

#[derive(Args)]
#[command(override_usage = "toolplane run [OPTIONS] <FILE|-|-e CODE>")]
pub struct Run {
    /// A file with the snippet, or - for stdin
    #[arg(required_unless_present = "code", conflicts_with = "code")]
    pub file: Option<PathBuf>,
    /// The snippet itself
    #[arg(
        short = 'e',
        long = "eval",
        value_name = "CODE",
        allow_hyphen_values = true
    )]
    pub code: Option<String>,
    /// Set a variable; a value that is not JSON is a string
    #[arg(long = "input", value_name = "K=V", value_parser = pair)]
    pub inputs: Vec<(String, String)>,
    /// Install a package first
    #[arg(long = "package", value_name = "PACKAGE")]
    pub packages: Vec<String>,
    /// pyodide, bwrap, docker, remote or local_unsafe
    #[arg(long, value_parser = backend)]
    pub backend: Option<String>,
    /// Replay the finished calls of this run (or `last`) and do not send them again
    #[arg(long, value_name = "RUN")]
    pub resume: Option<String>,
    /// Send the reads, and only show the changes; `toolplane apply` then makes them
    #[arg(long)]
    pub plan: bool,
    /// Make the calls that match without asking, as in 'mcp:mail/send_*' or 'cli:git push'
    #[arg(long = "approve", value_name = "GLOB", value_parser = glob)]
    pub approved: Vec<String>,
    /// [default: limits.timeout_seconds]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<std::time::Duration>,
}

#[derive(Subcommand)]
pub enum Policy {
    /// Show the rule that decides a call
    Explain {
        /// An id or alias, then any arguments as NAME=VALUE or one JSON object; or a command line such as `git push`
        #[arg(required = true, value_name = "ID")]
        words: Vec<String>,
        /// The call's arguments, as a JSON object
        #[arg(long, value_name = "JSON")]
        args: Option<String>,
    },
    /// Ask before any change, and hide files such as .env
    Careful,
    /// Let calls through without the question for their effect
    Approve {
        /// Globs over ids, such as 'mcp:memory/*', or commands such as 'cli:git commit'
        #[arg(required = true, value_name = "GLOB")]
        entries: Vec<String>,
    },
}

#[derive(Subcommand)]
pub enum ConfigCommand {
    /// Read the config and report its mistakes; starts nothing
    Check,
    /// Print the config's JSON Schema
    Schema,
}

#[derive(Subcommand)]
pub enum Api {
    /// Add an API to the config
    Add(Box<ApiAdd>),
    /// Remove an API from the config
    Remove { name: String },
    /// List the configured APIs; reads no spec
    List,
    /// Log in to an API with OAuth
    Login {
        name: String,
        /// Print the URL, and accept the pasted redirect: for SSH
        #[arg(long)]
        no_browser: bool,
        /// How long to wait for the login
        #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
        timeout: std::time::Duration,
    },
    /// Delete an API's stored login
    Logout { name: String },
}

#[derive(Args)]
pub struct ApiAdd {
    pub name: String,
    /// Its OpenAPI description, in JSON or YAML
    #[arg(long, value_name = "FILE|URL")]
    pub spec: String,
    /// Where requests go [default: the description's server]
    #[arg(long, value_name = "URL")]
    pub base_url: Option<String>,
    /// `oauth`, or a token such as env://VAR or keyring://NAME
    #[arg(long)]
    pub auth: Option<String>,
    /// A header for every request
    #[arg(long = "header", value_name = "K=V", value_parser = header)]
    pub headers: Vec<(String, String)>,
    /// Keep only the operations whose id or tag matches
    #[arg(long, value_name = "GLOB")]
    pub include: Vec<String>,
    /// Leave out the operations whose id or tag matches
    #[arg(long, value_name = "GLOB")]
    pub exclude: Vec<String>,
    /// Replace an API of the same name
    #[arg(long)]
    pub force: bool,
}

#[derive(Subcommand)]
pub enum Mcp {
    /// Add a server to the config
    Add(Box<McpAdd>),
    /// Remove a server from the config
    Remove { name: String },
    /// List the configured servers; starts nothing
    List,
    /// Connect to servers and show their states
    Status {
        names: Vec<String>,
        /// How long to wait for them
        #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
        timeout: std::time::Duration,
    },
    /// Log in to a server with OAuth
    Login {
        name: String,
        /// Print the URL, and accept the pasted redirect: for SSH
        #[arg(long)]
        no_browser: bool,
        /// How long to wait for the login
        #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
        timeout: std::time::Duration,
    },
    /// Delete a server's stored login, by its name or its URL
    Logout {
        name: String,
        /// With a URL: the `account` that its server had
        #[arg(long)]
        account: Option<String>,
    },
    /// Copy servers from other clients' configs
    Import {
        /// claude, claude-desktop, codex, cursor, vscode or a file [default: every client that is installed]
        #[arg(long, value_name = "CLIENT|FILE")]
        from: Option<String>,
        /// Only say what would be done
        #[arg(long)]
        dry_run: bool,
        /// Replace servers of the same name
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("how").required(true).args(["url", "command", "words"]))]
pub struct McpAdd {
    pub name: String,
    /// Where a remote server is
    #[arg(long)]
    pub url: Option<String>,
    /// The program of a local server
    #[arg(long)]
    pub command: Option<String>,
    /// An argument for --command
    #[arg(long = "arg", value_name = "ARG", allow_hyphen_values = true, conflicts_with_all = ["url", "words"])]
    pub args: Vec<String>,
    /// `oauth`, or a bearer token such as env://VAR or keyring://NAME
    #[arg(long)]
    pub auth: Option<String>,
    /// A name that keeps its login apart from that of another server with the same URL
    #[arg(long, conflicts_with_all = ["command", "words"])]
    pub account: Option<String>,
    /// A variable for a local server
    #[arg(long, value_name = "K=V", value_parser = pair, conflicts_with = "url")]
    pub env: Vec<(String, String)>,
    /// A header for a remote server
    #[arg(long = "header", value_name = "K=V", value_parser = header, conflicts_with_all = ["command", "words"])]
    pub headers: Vec<(String, String)>,
    /// Replace a server of the same name
    #[arg(long)]
    pub force: bool,
    /// A local server's program and its arguments
    #[arg(last = true, value_name = "COMMAND")]
    pub words: Vec<String>,
}

#[derive(Subcommand)]
pub enum Binaries {
    /// Allow binaries, or subcommands such as "gh pr list"
    Allow {
        #[arg(required = true, value_name = "RULE")]
        rules: Vec<String>,
    },
    /// Refuse binaries, or subcommands such as "git push"
    Deny {
        #[arg(required = true, value_name = "RULE")]
        rules: Vec<String>,
    },
    /// Show the rules
    List,
}

#[derive(Subcommand)]
pub enum Secret {
    /// Store a secret, read from a prompt or stdin
    Set { name: String },
    /// Delete a secret
    Rm { name: String },
    /// List the secrets' names
    List,
}

#[derive(Subcommand)]
pub enum Packages {
    /// Let snippets import packages from PyPI
    Allow {
        /// A name on PyPI, with a version if you like, as in "markdown<4"
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Download packages now [default: those of packages.preload and packages.allow]
    Fetch { names: Vec<String> },
    /// List the cached packages
    List,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Installable {
    Claude,
    Codex,
    Cursor,
}

#[derive(Subcommand)]
pub enum Runs {
    /// Show a run's code, error and calls
    Show {
        /// A run's id, or `last`
        run: String,
        /// Write a self-contained page, to FILE or else to stdout
        #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
        html: Option<PathBuf>,
    },
    /// Delete all recorded runs
    Clear,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.is_empty())
        .ok_or("expected KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

/// Also `Name: value`, as curl takes it.
fn header(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text
        .split_once(['=', ':'])
        .filter(|(key, _)| !key.is_empty())
        .ok_or("expected NAME=VALUE")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

fn seconds(text: &str) -> Result<std::time::Duration, String> {
    let number: f64 = text.parse().map_err(|_| "expected a number of seconds")?;
    crate::config::Seconds::try_from(number).map(crate::config::Seconds::duration)
}

fn glob(text: &str) -> Result<String, globset::Error> {
    globset::Glob::new(text).map(|_| text.to_owned())
}

fn backend(name: &str) -> Result<String, &'static str> {
    crate::config::Backend::parse(name)
        .map(|_| name.to_owned())
        .ok_or("expected pyodide, bwrap, docker, remote or local_unsafe")
}

impl clap::ValueEnum for Detail {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Brief, Self::Detailed, Self::Full]
    }

    fn to_possible_value(&self) -> Option<clap::builder::PossibleValue> {
        let (name, help) = match self {
            Self::Brief => ("brief", "One line: a call to copy, a summary and the id"),
            Self::Detailed => ("detailed", "A Python stub"),
            Self::Full => ("full", "A JSON array with the raw schemas"),
        };
        Some(clap::builder::PossibleValue::new(name).help(help))
    }
}
