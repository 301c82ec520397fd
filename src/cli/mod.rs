//! Arguments in, text and an exit code out: 0 fine, 1 the run or check failed, 2 bad usage or config.

mod apis;
mod args;
mod careful;
mod discover;
mod doctor;
mod import;
mod install;
mod logging;
mod login;
mod output;
mod packages;
mod plans;
mod policy;
mod redirects;
mod reload;
mod run;
mod runs;
mod secrets;
mod serve;
mod servers;
mod settings;
mod setup;
mod terminal;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::{Arguments, Command, ConfigCommand, Mcp, Policy, Serve, Transport};
use self::settings::Settings;
use crate::support::error::{Context, Result};
use crate::support::trace;

/// Whether the run or check succeeded. One that did not has said why.
type Passed = Result<bool>;

/// The `toolplane` command.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let is_http = matches!(&arguments.command, Command::Serve(Serve::Mcp(serve)) if serve.transport == Transport::Http);
    logging::start(is_http);
    trace::start();
    #[cfg(unix)]
    crate::support::process::raise_descriptor_limit();
    // One thread keeps a client's calls in order, and spares each of them the hand-overs between threads.
    let mut builder = if is_http {
        tokio::runtime::Builder::new_multi_thread()
    } else {
        crate::support::memory::use_one_heap();
        tokio::runtime::Builder::new_current_thread()
    };
    let outcome = builder
        .enable_all()
        .build()
        .cannot("start")
        .and_then(|runtime| {
            let outcome = runtime.block_on(dispatch(arguments));
            // A thread may be reading stdin, or waiting on a keychain.
            runtime.shutdown_timeout(std::time::Duration::from_millis(200));
            outcome
        });
    trace::finish();
    match outcome {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            output::error(&error.to_string(), error.users_hint());
            ExitCode::from(if error.is_usage() { 2 } else { 1 })
        }
    }
}

async fn dispatch(arguments: Arguments) -> Passed {
    let settings = &Settings::new(&arguments)?;
    match arguments.command {
        Command::Serve(Serve::Mcp(options)) => serve::serve(settings, &options).await,
        Command::Library => crate::server::library::serve().await.map(|()| true),
        Command::Run(options) => run::run(settings, options).await,
        Command::Apply { run, yes, timeout } => run::apply(settings, run, yes, timeout).await,
        Command::Approve { run } => plans::decide(settings, run, plans::Verdict::Approve).await,
        Command::Reject { run } => plans::decide(settings, run, plans::Verdict::Reject).await,
        Command::Search {
            query,
            tags,
            limit,
            detail,
        } => discover::search(settings, &query.join(" "), tags, limit, detail).await,
        Command::Schema { names, detail } => discover::schema(settings, &names, detail).await,
        Command::Policy { command } => match command {
            None => policy::show(settings).await,
            Some(Policy::Explain { words, args }) => policy::explain(settings, &words, args).await,
            Some(Policy::Careful) => careful::make_careful(settings),
            Some(Policy::Approve { entries }) => careful::approve(settings, &entries),
        },
        Command::Cli(command) => policy::binaries(settings, command),
        Command::Init { force, careful } => setup::init(settings, force, careful).await,
        Command::Config(ConfigCommand::Check) => setup::check(settings),
        Command::Config(ConfigCommand::Schema) => Ok(setup::schema()),
        Command::Trust { revoke } => setup::trust(settings, !revoke),
        Command::Reload => reload::reload(settings).await,
        Command::Doctor => doctor::doctor(settings).await,
        Command::Mcp(Mcp::Add(options)) => servers::add(settings, *options).await,
        Command::Mcp(Mcp::Remove { name }) => servers::remove(settings, &name),
        Command::Mcp(Mcp::List) => servers::list(settings),
        Command::Mcp(Mcp::Status { names, timeout }) => {
            servers::status(settings, &names, timeout).await
        }
        Command::Mcp(Mcp::Login {
            name,
            no_browser,
            timeout,
        }) => login::login(settings, &name, !no_browser, timeout).await,
        Command::Mcp(Mcp::Logout { name, account }) => {
            login::logout(settings, &name, account).await
        }
        Command::Mcp(Mcp::Import {
            from,
            dry_run,
            force,
        }) => import::import(settings, from.as_deref(), dry_run, force),
        Command::Api(command) => apis::api(settings, command).await,
        Command::Secret(command) => secrets::secret(settings, command),
        Command::Packages(command) => packages::packages(settings, command).await,
        Command::Install { client } => install::install(settings, client),
        Command::Uninstall { client } => install::uninstall(client),
        Command::Runs { limit, command } => runs::runs(settings, limit, command),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "toolplane", &mut script);
            output::raw(&String::from_utf8_lossy(&script));
            Ok(true)
        }
    }
}
