//! One downstream server's table.

use std::marker::PhantomData;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::rate::Rate;
use super::tables::Seconds;

/// An MCP server: a `command` to start, or a `url` to connect to.
#[derive(Debug, Clone, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct ServerConfig {
    pub command: Option<String>,
    pub args: Vec<String>,
    /// Added to a small base environment.
    #[serde(deserialize_with = "scalars")]
    #[schemars(with = "IndexMap<String, Value>")]
    pub env: IndexMap<String, String>,
    pub cwd: Option<String>,
    /// Without a `cwd`, run it in the open project, if that can be done without taking code from there.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub in_project: bool,
    pub url: Option<String>,
    pub headers: IndexMap<String, String>,
    /// Also spelt `type`. Default: what the server turns out to speak.
    #[serde(alias = "type")]
    pub transport: Option<Transport>,
    /// "oauth", a bearer token, or a table.
    pub auth: Option<Auth>,
    /// Keeps this server's login apart from that of another with the same URL.
    pub account: Option<String>,
    /// Over HTTP, each caller gets a connection and a login of their own.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub per_caller: bool,
    /// Its calls depend on earlier ones, as a browser's do. A resumed run replays them only if its state is unchanged.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub stateful: bool,
    /// Shown to the agent in the overview.
    pub description: Option<String>,
    /// Default: true.
    pub enabled: Option<bool>,
    /// Milliseconds for each call.
    pub timeout: Option<std::num::NonZeroU32>,
    /// No more calls than this are sent. Without it, the pace follows the server's refusals.
    pub rate_limit: Option<Rate>,
    /// How many calls may be in flight at once. Default: 32.
    pub max_concurrency: Option<std::num::NonZeroU16>,
    /// Once its tools are cached, start it only when one is called.
    pub lazy: bool,
    /// Stop it once it has not been called for this long. The next call starts it again.
    pub idle_seconds: Option<Seconds>,
    /// Folders to offer the server as its roots.
    pub roots: Option<Vec<String>>,
    /// Keep only the tools that have one of these FastMCP tags.
    pub include_tags: Vec<String>,
    pub exclude_tags: Vec<String>,
    /// If it is set, only the tools with these names may be called.
    pub enabled_tools: Option<Vec<String>>,
    /// The tools with these names may not be called.
    pub disabled_tools: Vec<String>,
    #[serde(flatten, skip_serializing)]
    #[schemars(skip)]
    pub unknown: IndexMap<String, Value>,
}

impl ServerConfig {
    pub const KEYS: [&str; 25] = [
        "command",
        "args",
        "env",
        "cwd",
        "in_project",
        "url",
        "headers",
        "transport",
        "type",
        "auth",
        "description",
        "enabled",
        "timeout",
        "lazy",
        "roots",
        "include_tags",
        "exclude_tags",
        "account",
        "per_caller",
        "stateful",
        "rate_limit",
        "max_concurrency",
        "idle_seconds",
        "enabled_tools",
        "disabled_tools",
    ];

    pub fn is_enabled(&self) -> bool {
        self.enabled.unwrap_or(true)
    }

    pub fn oauth(&self) -> Option<OAuthConfig> {
        match &self.auth {
            Some(Auth::Text(text)) if text == "oauth" => Some(OAuthConfig::default()),
            Some(Auth::Table(AuthTable::Oauth(oauth))) => Some(oauth.clone()),
            _ => None,
        }
    }

    /// The token, or a reference to it.
    pub fn bearer(&self) -> Option<String> {
        match &self.auth {
            Some(Auth::Text(text)) if text != "oauth" => Some(text.clone()),
            Some(Auth::Table(AuthTable::Bearer { env, token })) => token
                .clone()
                .or_else(|| env.as_ref().map(|name| format!("env://{name}"))),
            _ => None,
        }
    }

    /// Whether it has a token of its own, and so no use for a login.
    pub fn has_token(&self) -> bool {
        let is_authorization = |name: &String| name.eq_ignore_ascii_case("authorization");
        self.bearer().is_some() || self.headers.keys().any(is_authorization)
    }

    /// What its login is stored under, given its URL. No URL has a space in it.
    pub fn login_name(&self, url: &str) -> String {
        match self.account.as_deref().filter(|name| !name.is_empty()) {
            Some(account) => format!("{url} {account}"),
            None => url.to_owned(),
        }
    }

    /// The same for its URL as the config has it, if it could use a login.
    pub fn written_login_name(&self) -> Option<String> {
        let url = self.url.as_ref().filter(|_| !self.has_token())?;
        Some(self.login_name(url))
    }

    /// The key that rules a tool out, if one does.
    pub fn key_against(&self, tool: &str) -> Option<&'static str> {
        let has = |tools: &Vec<String>| tools.iter().any(|name| name == tool);
        if has(&self.disabled_tools) {
            return Some("disabled_tools");
        }
        (!self.enabled_tools.as_ref().is_none_or(has)).then_some("enabled_tools")
    }

    /// Afterwards it allows no tool that `other` rules out.
    pub fn narrow_to(&mut self, other: &Self) {
        for tool in &other.disabled_tools {
            if !self.disabled_tools.contains(tool) {
                self.disabled_tools.push(tool.clone());
            }
        }
        if let Some(enabled) = &other.enabled_tools {
            let own = self.enabled_tools.get_or_insert_with(|| enabled.clone());
            own.retain(|tool| enabled.contains(tool));
        }
    }

    /// What is wrong with the table as a whole.
    pub fn problem(&self) -> Option<&'static str> {
        let remote = matches!(
            self.transport,
            Some(Transport::Http | Transport::StreamableHttp | Transport::Sse)
        );
        match (&self.command, &self.url) {
            (None, None) if self.is_enabled() => {
                Some("needs a `command` to start or a `url` to connect to")
            }
            (Some(command), None) if command.trim().is_empty() => Some("has an empty `command`"),
            (Some(_), Some(_)) => Some("has both `command` and `url`; keep one"),
            (Some(_), _) if remote => Some(
                "has a `command`, so its transport is stdio; remove the transport or give a `url`",
            ),
            (_, Some(_)) if self.transport == Some(Transport::Stdio) => {
                Some("has a `url`, so its transport cannot be stdio")
            }
            (Some(_), _) if self.auth.is_some() => {
                Some("has `auth`, which needs a `url`; give a command its token in `env`")
            }
            (_, Some(url)) if !(url.contains("://") || url.contains("${")) => {
                Some("has a `url` that lacks https:// or http://")
            }
            _ if self.auth.is_some() && self.oauth().is_none() && self.bearer().is_none() => {
                Some("has bearer `auth` without `env` or `token`")
            }
            _ if self.per_caller && self.has_token() => {
                Some("has `per_caller` and a token that all callers would share; keep one")
            }
            _ if !self.oauth().unwrap_or_default().has_valid_redirect() => {
                Some("has a `redirect_uri` that is no http(s) URL")
            }
            _ => None,
        }
    }
}

/// People write `PORT = 8080` and `DEBUG = true`.
fn scalars<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<IndexMap<String, String>, D::Error> {
    let convert = |(name, value): (String, Value)| match value {
        Value::String(text) => Ok((name, text)),
        Value::Number(_) | Value::Bool(_) => Ok((name, value.to_string())),
        _ => Err(de::Error::custom(format!(
            "the value of {name} must be a string"
        ))),
    };
    IndexMap::<String, Value>::deserialize(deserializer)?
        .into_iter()
        .map(convert)
        .collect()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Transport {
    Stdio,
    Http,
    #[serde(alias = "streamable_http", alias = "streamableHttp")]
    StreamableHttp,
    Sse,
}

#[derive(Debug, Clone, Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(rename = "TextOr{T}")]
pub enum Auth<T = AuthTable> {
    Text(String),
    Table(T),
}

/// An untagged enum would swallow the table's own errors.
impl<'de, T: Deserialize<'de>> Deserialize<'de> for Auth<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TextOrTable<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for TextOrTable<T> {
            type Value = Auth<T>;

            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str("\"oauth\", a bearer token, or a table with a `type`")
            }

            fn visit_str<E>(self, text: &str) -> Result<Auth<T>, E> {
                Ok(Auth::Text(text.to_owned()))
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Auth<T>, A::Error> {
                T::deserialize(de::value::MapAccessDeserializer::new(map)).map(Auth::Table)
            }
        }
        deserializer.deserialize_any(TextOrTable(PhantomData))
    }
}

#[derive(Debug, Clone, Deserialize, Serialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub enum AuthTable {
    Bearer {
        /// The variable that holds the token.
        env: Option<String>,
        token: Option<String>,
    },
    Oauth(OAuthConfig),
}

#[derive(Debug, Clone, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct OAuthConfig {
    /// For a server without dynamic registration.
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
    /// The https URL of a client ID metadata document, for servers that accept one.
    pub client_metadata_url: Option<String>,
    pub scopes: Vec<String>,
    /// The redirect goes to http://127.0.0.1:PORT/callback. Default: any free port.
    pub callback_port: Option<u16>,
    /// The redirect exactly as the app was registered, such as "http://localhost:8765/callback".
    pub redirect_uri: Option<String>,
    /// Sent as the `resource` parameter in place of the server's own; "" sends none.
    pub resource: Option<String>,
}

impl OAuthConfig {
    fn has_valid_redirect(&self) -> bool {
        self.redirect_uri.as_deref().is_none_or(|uri| {
            url::Url::parse(uri).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
        })
    }
}
