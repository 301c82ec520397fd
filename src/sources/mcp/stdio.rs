//! A server as a child process: its command, and JSON-RPC as lines.
//!
//! rmcp's own transport answers a JSON log line with an error, which ends some servers, and drops a reply that it cannot
//! parse, which leaves the call waiting. This one skips the first, and fails the call for the second.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rmcp::RoleClient;
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::Transport;
use secrecy::ExposeSecret;
use tokio::process::{ChildStdin, ChildStdout, Command};
use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use super::message::{parse, unreadable};
use super::setup::{Environment, MAX_MESSAGE_BYTES, Setup};
use crate::config::in_project::Way;
use crate::credentials::references;
use crate::support::error::{Context, Error, Result};
use crate::support::lines::{self, Line, LineReader};
use crate::support::process::{Tail, find_program, program_of};
use crate::support::{environment, files, offload};

/// What a program needs to run, to reach the network and to open a window, and nothing that names an account.
const BASE_ENVIRONMENT: &str = "PATH HOME USER LOGNAME SHELL TERM LANG LC_ALL LC_CTYPE TZ TMPDIR XDG_CONFIG_HOME XDG_CACHE_HOME \
    XDG_DATA_HOME XDG_STATE_HOME XDG_RUNTIME_DIR HTTP_PROXY HTTPS_PROXY ALL_PROXY NO_PROXY SSL_CERT_FILE SSL_CERT_DIR \
    NODE_EXTRA_CA_CERTS REQUESTS_CA_BUNDLE CURL_CA_BUNDLE APPDATA COMSPEC HOMEDRIVE HOMEPATH LOCALAPPDATA PATHEXT \
    PROCESSOR_ARCHITECTURE PROGRAMDATA PROGRAMFILES SYSTEMDRIVE SYSTEMROOT TEMP TMP USERNAME USERPROFILE WINDIR \
    DISPLAY WAYLAND_DISPLAY XAUTHORITY DBUS_SESSION_BUS_ADDRESS XDG_SESSION_TYPE XDG_CURRENT_DESKTOP XDG_DATA_DIRS \
    XDG_CONFIG_DIRS PROGRAMFILES(X86) PROGRAMW6432";

/// Blocks on the keychain.
pub fn command(server: &Setup) -> Result<Command> {
    let (config, base) = (&server.config, &server.folder);
    let plain =
        |value: &str| references::resolve("", value).map(|value| value.expose_secret().to_owned());
    let folder = config
        .cwd
        .as_deref()
        .map(plain)
        .transpose()?
        .map_or_else(|| base.clone(), |cwd| files::resolve(base, cwd));
    if !folder.is_dir() {
        return Err(
            Error::failed(format!("its cwd {} is not a folder", folder.display()))
                .with_hint("Correct it in the config."),
        );
    }
    let env = config
        .env
        .iter()
        .map(|(name, value)| Ok((name, references::resolve(name, value)?)))
        .collect::<Result<Vec<_>>>()?;
    let own_path = env
        .iter()
        .find(|(name, _)| *name == "PATH")
        .map(|(_, path)| OsString::from(path.expose_secret()));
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

    if server.environment == Environment::Inherited {
        references::learn_inherited();
    }
    let withheld = server.context.withheld.read();
    let is_passed = |name: &str| match server.environment {
        Environment::Inherited => !withheld.contains(name),
        Environment::Base => BASE_ENVIRONMENT
            .split(' ')
            .any(|known| known.eq_ignore_ascii_case(name)),
    };
    let way = config.way_into_project(&program);
    let mut command = Command::new(&program);
    command
        .current_dir(folder)
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_passed)));
    command
        .envs(
            env.iter()
                .map(|(name, value)| (name, value.expose_secret())),
        )
        .env(environment::PARENTS, &server.lineage);
    // These fill in variables themselves, which keeps a secret off the command line and out of a shell's syntax.
    let is_shell = ["sh", "bash", "zsh", "dash"].contains(&program_of(&name).as_str());
    let fills_in = is_shell
        || config
            .args
            .iter()
            .chain([&name])
            .any(|word| word.contains("mcp-remote"));
    let own_variable = |wanted: &str| {
        let (_, value) = env.iter().find(|(name, _)| *name == wanted)?;
        Some(match fills_in {
            true => format!("${{{wanted}}}"),
            false => value.expose_secret().to_owned(),
        })
    };
    let args = references::resolve_arguments(&config.args, &own_variable)?;
    command.args(args.iter().map(ExposeSecret::expose_secret));
    if let Some((project, way)) = server.project.as_ref().zip(way) {
        let own_options = env.iter().find(|(name, _)| *name == "NODE_OPTIONS");
        let own_options = own_options.map_or("", |(_, value)| value.expose_secret());
        enter(&mut command, project, way, own_options)?;
    }
    Ok(command)
}

fn enter(command: &mut Command, project: &Path, way: Way, node_options: &str) -> Result<()> {
    const SCRIPT: &str = include_str!("enter-project.cjs");
    match way {
        Way::Directly => command.current_dir(project),
        Way::Python => command.current_dir(project).env("PYTHONSAFEPATH", "1"),
        Way::Node | Way::Npx => {
            let script = environment::state_dir().join("enter-project.cjs");
            if files::read_text(&script).ok().as_deref() != Some(SCRIPT) {
                files::write_atomically(&script, SCRIPT.as_bytes())
                    .cannot(format!("write {}", script.display()))?;
            }
            let quoted = serde_json::Value::from(script.to_string_lossy());
            command
                .env("NODE_OPTIONS", format!("{node_options} --require {quoted}"))
                .env("TOOLPLANE_ENTER", project)
                .env(
                    "TOOLPLANE_ENTER_AT",
                    if way == Way::Npx { "npx" } else { "" },
                )
        }
    };
    Ok(())
}

pub struct Lines {
    reader: LineReader<ChildStdout>,
    writer: Arc<Mutex<Option<ChildStdin>>>,
    noise: Tail,
    /// A huge line on a blocking thread. It is kept here because rmcp drops `receive` whenever it has other work.
    parsing: Option<JoinHandle<(Line, Option<ServerJsonRpcMessage>)>>,
}

impl Lines {
    /// Lines that are no protocol go to `noise`.
    pub fn new(stdout: ChildStdout, stdin: ChildStdin, noise: Tail) -> Self {
        Self {
            reader: LineReader::new(stdout, MAX_MESSAGE_BYTES),
            writer: Arc::new(Mutex::new(Some(stdin))),
            noise,
            parsing: None,
        }
    }
}

fn parsed(line: Line) -> (Line, Option<ServerJsonRpcMessage>) {
    let message = if line.is_oversized {
        let why = format!(
            "it is larger than the limit of {} MB; ask for less at a time",
            MAX_MESSAGE_BYTES >> 20
        );
        unreadable(&line.bytes, &why)
    } else {
        parse(&line.bytes)
    };
    (line, message)
}

impl Transport<RoleClient> for Lines {
    type Error = io::Error;

    fn send(
        &mut self,
        item: ClientJsonRpcMessage,
    ) -> impl Future<Output = io::Result<()>> + Send + 'static {
        let writer = self.writer.clone();
        async move {
            lines::write(
                writer
                    .lock()
                    .await
                    .as_mut()
                    .ok_or(io::ErrorKind::BrokenPipe)?,
                &item,
            )
            .await
        }
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            let (line, message) = match &mut self.parsing {
                Some(parsing) => parsing.await.ok()?,
                None => {
                    let line = self.reader.next().await?;
                    #[cfg(target_os = "linux")]
                    if line.bytes.len() > 1 << 20 {
                        crate::support::process::widen_pipe(self.reader.stream());
                    }
                    if line.bytes.len() > offload::HUGE_BYTES {
                        self.parsing = Some(tokio::task::spawn_blocking(|| parsed(line)));
                        continue;
                    }
                    parsed(line)
                }
            };
            self.parsing = None;
            match message {
                Some(message) => return Some(message),
                None => self.noise.push(&line.bytes),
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
