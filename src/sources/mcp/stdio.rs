//! A server as a child process: its command, and JSON-RPC as lines.
//!
//! rmcp's own transport answers a JSON log line with an error, which ends some servers, and drops a reply that it cannot
//! parse, which leaves the call waiting. This one skips the first, and fails the call for the second.

use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use rmcp::RoleClient;
use rmcp::model::{
    ClientJsonRpcMessage, CustomResult, ErrorCode, ErrorData, RequestId, ServerJsonRpcMessage, ServerResult,
};
use rmcp::transport::Transport;
use secrecy::ExposeSecret;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{ChildStdin, ChildStdout, Command};
use tokio::sync::Mutex;

use super::{MAX_MESSAGE_BYTES, Server};
use crate::catalog::Kind;
use crate::credentials::references;
use crate::support::error::{Error, Result};
use crate::support::process::{Tail, find_program};
use crate::support::{environment, files};

/// Our own code for a reply that arrived but cannot be used.
pub const UNREADABLE_REPLY: ErrorCode = ErrorCode(-32_900);
/// How much of each end of an oversized line is kept, to find its id in.
const EDGE_BYTES: usize = 128;

/// What a program needs to run and to reach the network, and nothing that names an account.
const BASE_ENVIRONMENT: &str = "PATH HOME USER LOGNAME SHELL TERM LANG LC_ALL LC_CTYPE TZ TMPDIR XDG_CONFIG_HOME XDG_CACHE_HOME \
    XDG_DATA_HOME XDG_STATE_HOME XDG_RUNTIME_DIR HTTP_PROXY HTTPS_PROXY ALL_PROXY NO_PROXY SSL_CERT_FILE SSL_CERT_DIR \
    NODE_EXTRA_CA_CERTS REQUESTS_CA_BUNDLE CURL_CA_BUNDLE APPDATA COMSPEC HOMEDRIVE HOMEPATH LOCALAPPDATA PATHEXT \
    PROCESSOR_ARCHITECTURE PROGRAMDATA PROGRAMFILES SYSTEMDRIVE SYSTEMROOT TEMP TMP USERNAME USERPROFILE WINDIR";

/// Blocks on the keychain.
pub fn command(server: &Server) -> Result<Command> {
    let (config, base) = (&server.config, &server.around.folder);
    let plain = |value: &str| references::resolve("", value).map(|value| value.expose_secret().to_owned());
    let folder =
        config.cwd.as_deref().map(plain).transpose()?.map_or_else(|| base.clone(), |cwd| files::resolve(base, cwd));
    if !folder.is_dir() {
        return Err(Error::failed(format!("its cwd {} is not a folder", folder.display()))
            .with_hint("Correct it in the config."));
    }
    let env = config
        .env
        .iter()
        .map(|(name, value)| Ok((name, references::resolve(name, value)?)))
        .collect::<Result<Vec<_>>>()?;
    let own_path = env.iter().find(|(name, _)| *name == "PATH").map(|(_, path)| OsString::from(path.expose_secret()));
    let name = plain(config.command.as_deref().unwrap_or_default())?;
    let program = find_program(&name, own_path.clone(), base)
        .or_else(|error| find_program(&name, own_path, &folder).map_err(|_| error));
    let program = program.map_err(|error| {
        if name.contains(' ') {
            error.with_hint("`command` is the program alone; its arguments go in `args`.")
        } else {
            error
        }
    })?;

    // A helper is the user's own code, and may need their credentials.
    let withheld = server.around.withheld.read();
    let is_passed = |name: &str| match server.id.kind {
        Kind::Python => !withheld.contains(name),
        _ => BASE_ENVIRONMENT.split(' ').any(|known| known.eq_ignore_ascii_case(name)),
    };
    let mut command = Command::new(program);
    command
        .current_dir(folder)
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_passed)));
    command
        .envs(env.iter().map(|(name, value)| (name, value.expose_secret())))
        .env(environment::PARENTS, &server.around.lineage);
    command.args(references::resolve_arguments(&config.args)?.iter().map(ExposeSecret::expose_secret));
    Ok(command)
}

pub struct Lines {
    reader: BufReader<ChildStdout>,
    writer: Arc<Mutex<Option<ChildStdin>>>,
    line: Vec<u8>,
    oversized: bool,
    noise: Tail,
}

impl Lines {
    /// Lines that are no protocol go to `noise`.
    pub fn new(stdout: ChildStdout, stdin: ChildStdin, noise: Tail) -> Self {
        let reader = BufReader::with_capacity(64 << 10, stdout);
        Self { reader, writer: Arc::new(Mutex::new(Some(stdin))), line: Vec::new(), oversized: false, noise }
    }

    /// Cancel safe.
    async fn next_line(&mut self) -> Option<(Vec<u8>, bool)> {
        loop {
            let available = self.reader.fill_buf().await.ok().filter(|available| !available.is_empty())?;
            let end = memchr::memchr(b'\n', available);
            let taken = end.map_or(available.len(), |end| end + 1);
            self.line.extend_from_slice(&available[..taken]);
            self.reader.consume(taken);
            self.oversized |= self.line.len() > MAX_MESSAGE_BYTES;
            if self.oversized {
                self.line.drain(EDGE_BYTES..self.line.len() - EDGE_BYTES);
            }
            if end.is_some() {
                return Some((std::mem::take(&mut self.line), std::mem::take(&mut self.oversized)));
            }
        }
    }
}

impl Transport<RoleClient> for Lines {
    type Error = io::Error;

    fn send(&mut self, item: ClientJsonRpcMessage) -> impl Future<Output = io::Result<()>> + Send + 'static {
        let writer = self.writer.clone();
        async move {
            let mut line = serde_json::to_vec(&item)?;
            line.push(b'\n');
            writer.lock().await.as_mut().ok_or(io::ErrorKind::BrokenPipe)?.write_all(&line).await
        }
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            let (line, oversized) = self.next_line().await?;
            let too_large = || {
                unreadable(
                    &line,
                    &format!("it is larger than the limit of {} MB; ask for less at a time", MAX_MESSAGE_BYTES >> 20),
                )
            };
            match if oversized { too_large() } else { parse(&line) } {
                Some(message) => return Some(message),
                None => self.noise.push(&line),
            }
        }
    }

    async fn close(&mut self) -> io::Result<()> {
        // A write that is stuck holds the lock, and ends with the process.
        if let Ok(mut writer) = self.writer.try_lock() {
            writer.take();
        }
        Ok(())
    }
}

/// `None` for what is no JSON-RPC message.
pub fn parse(line: &[u8]) -> Option<ServerJsonRpcMessage> {
    let mut message: Value = match serde_json::from_slice(line) {
        Ok(message) => message,
        Err(error) => {
            memchr::memmem::find(line, b"\"jsonrpc\"")?;
            match serde_json::from_str(&repaired(line)) {
                Ok(message) => message,
                Err(_) => return unreadable(line, &format!("it is not valid JSON of at most 128 levels ({error})")),
            }
        }
    };
    message.get("jsonrpc")?;
    // Results that we read ourselves stay as they are: rmcp's types would drop unknown fields, or a list for one odd tool.
    let is_ours = ["content", "structuredContent", "tools", "contents", "messages"]
        .iter()
        .any(|key| message["result"].get(key).is_some());
    match serde_json::from_value::<RequestId>(message["id"].clone()) {
        Ok(id) if is_ours => {
            Some(ServerJsonRpcMessage::response(ServerResult::CustomResult(CustomResult(message["result"].take())), id))
        }
        _ => serde_json::from_value(message).ok().or_else(|| unreadable(line, "it is no JSON-RPC reply")),
    }
}

/// Without a log's unfinished line ahead of it, bytes that are not UTF-8, and the half of a surrogate pair that
/// JavaScript leaves when it cuts a string.
fn repaired(line: &[u8]) -> String {
    let text = String::from_utf8_lossy(line);
    let mut rest = &text[text.find("{\"").unwrap_or(0)..];
    let unit = |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let mut whole = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\\') {
        whole.push_str(&rest[..at]);
        rest = &rest[at..];
        let length = match (unit(rest), rest.get(6..).and_then(unit)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => 12,
            (Some(0xd800..=0xdfff), _) => 6,
            _ => rest.ceil_char_boundary(2),
        };
        whole.push_str(if length == 6 { "\u{fffd}" } else { &rest[..length] });
        rest = &rest[length..];
    }
    whole + rest
}

/// An error for the call that a broken reply answers. SDKs put the id first or last, never in the middle.
fn unreadable(line: &[u8], why: &str) -> Option<ServerJsonRpcMessage> {
    let compact = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace([' ', '\r', '\n'], "");
    let (head, tail) =
        (compact(&line[..line.len().min(EDGE_BYTES)]), compact(&line[line.len().saturating_sub(EDGE_BYTES)..]));
    let (before, _) = head.split_once("\"result\":").or(head.split_once("\"error\":"))?;
    let (_, id) = before.split_once("\"id\":").or(tail.rsplit_once("\"id\":"))?;
    let id = id.split([',', '}']).next()?.parse().ok()?;
    let error = ErrorData::new(UNREADABLE_REPLY, format!("its reply cannot be used: {why}"), None);
    Some(ServerJsonRpcMessage::error(error, Some(RequestId::Number(id))))
}
