//! The tables of the config. Their doc comments become the published JSON Schema.

use std::num::{NonZeroU16, NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Rate, ServerConfig};
use crate::support::text::list_within;

/// A positive time in seconds.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Deserialize, Serialize, JsonSchema)]
#[serde(try_from = "f64")]
pub struct Seconds(f64);

impl Seconds {
    const TEN_YEARS: f64 = 315_360_000.0;

    pub fn duration(self) -> Duration {
        Duration::from_secs_f64(self.0)
    }
}

impl TryFrom<f64> for Seconds {
    type Error = String;

    fn try_from(seconds: f64) -> Result<Self, String> {
        if seconds > 0.0 {
            Ok(Self(seconds.min(Self::TEN_YEARS)))
        } else {
            Err(format!("expected a number above 0, not {seconds}"))
        }
    }
}

const fn positive(number: usize) -> NonZeroUsize {
    NonZeroUsize::new(number).expect("defaults are positive")
}

/// Declares a table in which every key is optional and an unknown key is an error.
macro_rules! table {
    ($(#[$doc:meta])* $name:ident { $($(#[$key_doc:meta])* $key:ident: $type:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Deserialize, Serialize, JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name { $($(#[$key_doc])* pub $key: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Backend {
    #[serde(alias = "pyodide-deno", alias = "monty")]
    Pyodide,
    Bwrap,
    Docker,
    LocalUnsafe,
    Remote,
}

impl Backend {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pyodide => "pyodide",
            Self::Bwrap => "bwrap",
            Self::Docker => "docker",
            Self::LocalUnsafe => "local_unsafe",
            Self::Remote => "remote",
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        serde_json::from_value(name.into()).ok()
    }
}

/// A config that another can build on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Base {
    User,
}

table!(General {
    /// "user" builds this config on the user's. Sources merge by name, and what either denies or asks about stays so.
    extends: Option<Base> = None,
    /// Where snippets run unless they ask for another backend.
    #[schemars(extend("anyOf" = [{"enum": ["pyodide", "pyodide-deno", "monty", "bwrap", "docker", "local_unsafe", "remote"]}]), with = "String")]
    default_backend: Backend = Backend::Pyodide,
    /// Other backends that an agent may pick.
    backends: Vec<Backend> = Vec::new(),
    /// Ask clients to put the three tools into their first request, and not behind their own tool search.
    always_load: bool = true,
});

table!(Mcp {
    /// Downstream MCP servers, by name.
    servers: IndexMap<String, ServerConfig> = IndexMap::new(),
});

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CliMode {
    Disabled,
    Allowlist,
    Ambient,
}

table!(
    /// Binaries that snippets may run. A rule is a binary, then any of its leading subcommands.
    Cli {
        /// `ambient` allows every binary on PATH, and needs `--unsafe` to be served.
        mode: CliMode = CliMode::Disabled,
        allow: Vec<String> = Vec::new(),
        deny: Vec<String> = Vec::new(),
        /// Allowed once the user approves the call.
        ask: Vec<String> = Vec::new(),
        /// Guarded options and subcommands that are accepted all the same, such as "rg --pre".
        allow_options: Vec<String> = Vec::new(),
        /// For each binary by itself.
        rate_limit: Option<Rate> = None,
        max_concurrency: Option<NonZeroU16> = None,
        /// Added to each binary's environment.
        env: IndexMap<String, String> = IndexMap::new(),
    }
);

table!(
    /// Globs over canonical ids. Deny beats ask, and ask beats allow.
    PolicyConfig {
        /// When not empty, only what matches it or a glob in `ask` may be called.
        allow: Vec<String> = Vec::new(),
        /// It also takes "effect:destroy", and "effect:write", which covers both.
        deny: Vec<String> = Vec::new(),
        /// It takes the same two.
        ask: Vec<String> = Vec::new(),
        /// These get no question from an `effect:` entry of this table.
        approved: Vec<String> = Vec::new(),
        /// Allow only calls that read.
        read_only: bool = false,
        /// All that apply count, and the strictest wins.
        rules: Vec<RuleConfig> = Vec::new(),
    }
);

#[derive(Debug, Clone, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RuleConfig {
    /// A glob over ids, an effect such as "effect:write", or a command such as "cli:git push".
    #[serde(rename = "match")]
    pub entry: String,
    /// A CEL expression over `args` and `effect`. Without one, the rule always applies.
    pub when: Option<String>,
    pub then: Then,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Then {
    Deny,
    Ask,
    Approved,
}

impl Then {
    pub fn name(self) -> &'static str {
        match self {
            Self::Deny => "deny",
            Self::Ask => "ask",
            Self::Approved => "approved",
        }
    }
}

table!(
    /// What calls do, where their sources say nothing or are wrong. Entries are globs over ids, or commands such as "cli:kubectl get".
    EffectsConfig {
        read: Vec<String> = Vec::new(),
        write: Vec<String> = Vec::new(),
        destroy: Vec<String> = Vec::new(),
        /// For tools that declare nothing, the verb in the name decides.
        guess: bool = false,
        /// For each id, the argument that is SQL. Its statements decide.
        sql: IndexMap<String, String> = IndexMap::new(),
    }
);

table!(Limits {
    /// For a run that names no timeout.
    timeout_seconds: Seconds = Seconds(50.0),
    max_timeout_seconds: Seconds = Seconds(900.0),
    /// How long a reply waits for a background run. Keep it under your client's timeout for tools.
    reply_seconds: Seconds = Seconds(45.0),
    /// For each call. Default: the run's remaining time.
    tool_timeout_seconds: Option<Seconds> = None,
    /// In one run.
    max_tool_calls: usize = 10_000,
    /// For each session. Default: 1024.
    memory_mb: Option<NonZeroU32> = None,
    /// For the whole result of `execute_code`; at least 1000.
    max_output_chars: usize = 10_000,
    /// Live sessions, each a worker process. One more ends the one that has been idle longest.
    max_sessions: NonZeroUsize = positive(8),
});

impl Limits {
    pub fn for_run(&self, asked: Option<Duration>) -> Duration {
        asked
            .unwrap_or(self.timeout_seconds.duration())
            .min(self.max_timeout_seconds.duration())
    }
}

table!(Packages {
    /// Beyond Pyodide's own distribution. A name can carry a version, as in "markdown<4".
    allow: Vec<String> = Vec::new(),
    /// Whether openpyxl, xlsxwriter, tabulate, seaborn, python-docx, python-pptx and pypdf are allowed too.
    defaults: bool = true,
    /// Fetched and imported when a worker starts.
    preload: Vec<String> = Vec::new(),
    /// Folders of wheels, which are tried first.
    find_links: Vec<PathBuf> = Vec::new(),
    /// A URL or folder with Pyodide's distribution.
    mirror: Option<String> = None,
    /// Never download.
    offline: bool = false,
});

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    Read,
    Write,
}

table!(WorkspaceConfig {
    /// The folder that snippets see as /workspace, such as "${project}". Default: an empty, writable scratch folder.
    path: Option<PathBuf> = None,
    access: Access = Access::Read,
    /// Files and folders that snippets cannot read, list or move. Patterns are as in .gitignore, such as ".env*".
    hide: Vec<String> = Vec::new(),
    /// When not empty, snippets can change these and nothing else, such as "reports/**".
    writable: Vec<String> = Vec::new(),
    /// How much one caller may add to the workspace while the server runs.
    max_write_mb: NonZeroUsize = positive(1024),
});

impl WorkspaceConfig {
    /// What snippets may do with a folder of the user's.
    pub fn access_in_words(&self) -> String {
        match (&self.writable[..], self.access) {
            ([], Access::Read) => "read-only".to_owned(),
            ([], Access::Write) => "writable".to_owned(),
            (some, _) => format!("read-only but for {}", list_within(some, 200)),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Helper {
    /// A Python file whose public functions become capabilities.
    pub path: PathBuf,
    /// The interpreter. Default: `python3` on PATH.
    pub python: Option<String>,
    /// As for a server.
    pub rate_limit: Option<Rate>,
    pub max_concurrency: Option<NonZeroU16>,
    /// Added to the helper's environment.
    #[serde(default)]
    pub env: IndexMap<String, String>,
}

table!(Scripts {
    /// A folder of Python files. Their public functions become capabilities that run in the caller's sandbox.
    path: Option<PathBuf> = None,
    /// Whether snippets may add files with `save_script`.
    writable: bool = false,
});

table!(SearchConfig {
    /// Mix a local embedding model into the ranking. Downloads 90 MB once.
    semantic: bool = false,
    /// A folder with config.json, tokenizer.json and model.safetensors of a BERT model, in place of the download.
    model: Option<PathBuf> = None,
});

table!(Backends {
    bwrap: NativePython = NativePython::default(),
    docker: Docker = Docker::default(),
    local_unsafe: NativePython = NativePython::default(),
    remote: Remote = Remote::default(),
});

table!(
    /// Another machine. It isolates a snippet only as far as that machine does.
    Remote {
        /// It must end in Python 3.11 or later, as ["ssh", "box", "python3"] does.
        command: Words = Words::List(Vec::new()),
        /// For each session; 0 is no limit. Default: `limits.memory_mb` if that is written, and otherwise none.
        memory_mb: Option<u32> = None,
    }
);

table!(NativePython {
    /// An interpreter, 3.11 or later, or a virtual environment's folder. Default: `python3` on PATH.
    python: Option<String> = None,
});

/// A program, or a program and its first arguments.
#[derive(Debug, Clone, Deserialize, Serialize, JsonSchema)]
#[serde(untagged, expecting = "expected a string or a list of strings")]
pub enum Words {
    Line(String),
    List(Vec<String>),
}

impl Words {
    pub fn words(&self) -> Vec<String> {
        match self {
            Self::List(words) => words.clone(),
            Self::Line(line) => shlex::split(line).unwrap_or_default(),
        }
    }
}

table!(Docker {
    /// Any image with Python 3.11 or later.
    image: String = "python:3.13-slim".into(),
    /// For example "podman".
    command: Words = Words::Line("docker".into()),
    /// The interpreter inside the image.
    python: String = "python3".into(),
    network: String = "none".into(),
    cpus: f64 = 1.0,
    /// More arguments for `run`.
    args: Vec<String> = Vec::new(),
});

table!(Http {
    /// A bearer token for each caller's name.
    tokens: IndexMap<String, String> = IndexMap::new(),
    /// Lets people sign in with your identity provider.
    oidc: Option<Oidc> = None,
    /// The URL that clients are given, such as "https://toolplane.example.com/mcp". Default: `oidc.audience`, if that is a URL.
    public_url: Option<String> = None,
    /// Further restrictions: for a token's name, for "user:NAME", or for "group:NAME". All that fit a caller apply.
    policy: IndexMap<String, PolicyConfig> = IndexMap::new(),
    /// Accepted values of the Host header, beyond loopback and the bound address; "*" accepts any.
    allowed_hosts: Vec<String> = Vec::new(),
    /// Accepted values of the Origin header.
    allowed_origins: Vec<String> = Vec::new(),
    /// Runs of one caller that may wait for a worker. More are refused.
    max_queue: usize = 256,
    max_connections: NonZeroUsize = positive(1024),
    max_body_mb: NonZeroUsize = positive(16),
    /// How long a client may take over a request's headers, over its body, and to read what is sent.
    read_timeout_seconds: Seconds = Seconds(30.0),
});

impl Http {
    pub fn has_several_callers(&self) -> bool {
        self.tokens.len() > 1 || self.oidc.is_some()
    }
}

#[derive(Debug, Clone, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Oidc {
    /// The provider's URL, exactly as its tokens have it in `iss`.
    pub issuer: String,
    /// What a token must have in `aud`. It is usually this server's URL.
    pub audience: String,
    /// The claim that names a caller. People must not be able to choose its value.
    #[serde(default = "subject")]
    pub caller_claim: String,
    /// The claim that lists a caller's groups. Dots lead into an object, as in "realm_access.roles".
    #[serde(default = "groups")]
    pub groups_claim: String,
    /// When not empty, only members of these groups are let in.
    #[serde(default)]
    pub allowed_groups: Vec<String>,
    /// What clients are told to ask for, and a token must have.
    #[serde(default)]
    pub scopes: Vec<String>,
}

fn subject() -> String {
    "sub".to_owned()
}

fn groups() -> String {
    "groups".to_owned()
}

/// What the names of policies for people who have signed in start with.
pub const USER_PREFIX: &str = "user:";
pub const GROUP_PREFIX: &str = "group:";

pub fn is_for_people(name: &str) -> bool {
    name.starts_with(USER_PREFIX) || name.starts_with(GROUP_PREFIX)
}

table!(StoreConfig {
    /// `s3://bucket/prefix`, or a folder. Default: a folder in the state directory.
    url: Option<String> = None,
    /// S3 settings such as `endpoint` and `region`, beyond the AWS_* variables.
    options: IndexMap<String, String> = IndexMap::new(),
});

table!(
    /// What one caller may store.
    Quota {
        enabled: bool = true,
        max_entries: NonZeroUsize = positive(1000),
        max_total_bytes: NonZeroU64 = NonZeroU64::new(1 << 30).expect("positive"),
        max_entry_bytes: NonZeroU64 = NonZeroU64::new(128 << 20).expect("positive"),
        ttl_seconds: Seconds = Seconds(7.0 * 86400.0),
    }
);

table!(SessionConfig {
    /// Whether variables last from one call to the next.
    enabled: bool = true,
    /// Means the same as `limits.memory_mb`.
    max_memory_mb: Option<NonZeroU32> = None,
    /// A session that is not used for this long ends.
    idle_seconds: Seconds = Seconds(3600.0),
    /// Local time in snippets: "local" for this machine's zone, or a name such as "Europe/Paris".
    timezone: String = "UTC".into(),
});

table!(HistoryConfig {
    /// Record runs and their calls, which `resume` needs.
    enabled: bool = true,
    max_age_days: NonZeroUsize = positive(14),
    max_size_mb: NonZeroUsize = positive(512),
    /// Refuse a change that the session's last failed run had made already, unless the run resumes that one.
    refuse_repeats: bool = false,
});

table!(AuditConfig {
    /// Write one JSON line for each call.
    enabled: bool = false,
    /// Default: audit.jsonl in the state directory.
    path: Option<PathBuf> = None,
    /// Include each call's arguments.
    arguments: bool = false,
});
