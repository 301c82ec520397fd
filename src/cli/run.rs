//! `run` and `apply`.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::args::Run;
use super::output::{self, Colour};
use super::settings::Settings;
use super::terminal::Terminal;
use super::{Passed, plans};
use crate::runtime::Asking;
use crate::support::client::OptionNames;
use crate::support::error::{Context, Error, Result};
use crate::support::{exact, files};
use crate::{Execute, Image, Outcome, Status};

const FLAGS: OptionNames = OptionNames {
    timeout: "--timeout",
    resume: |run| format!("`--resume {run}`"),
    plan: "`--plan`",
    apply: |run| format!("`toolplane apply {run}`"),
};

fn read_code(file: &Path) -> Result<String> {
    let text = if file == Path::new("-") {
        files::read_text_from(std::io::stdin())
    } else {
        files::read_text(file)
    };
    text.map_err(|error| {
        Error::usage(format!("cannot read {}: {error}", file.display()))
            .with_hint("Name a Python file in UTF-8, or give the code with -e.")
    })
}

pub async fn run(settings: &Settings, options: Run) -> Passed {
    let code = options
        .code
        .map_or_else(|| read_code(&options.file.unwrap_or_default()), Ok)?;
    let input = |(name, value): (String, String)| {
        (
            name,
            exact::from_slice(value.as_bytes()).unwrap_or(value.into()),
        )
    };
    let request = Execute {
        backend: options.backend,
        packages: options.packages,
        inputs: options.inputs.into_iter().map(input).collect(),
        timeout: options.timeout,
        resume: options.resume,
        is_plan: options.plan,
        leave: options.approved,
        ..Execute::new(code)
    };
    execute(settings, request).await
}

pub async fn apply(
    settings: &Settings,
    run: String,
    yes: bool,
    timeout: Option<Duration>,
) -> Passed {
    let request = Execute {
        asking: if yes {
            Asking::Approved
        } else {
            Asking::Always
        },
        // No client waits for a reply here, so a long plan gets the longest time.
        is_background: true,
        timeout,
        ..Execute::apply(run)
    };
    execute(settings, request).await
}

async fn execute(settings: &Settings, request: Execute) -> Passed {
    let request = Execute {
        is_command: true,
        for_agent: settings.json,
        option_names: if settings.json {
            OptionNames::default()
        } else {
            FLAGS
        },
        client: Arc::new(Terminal::default()),
        ..request
    };
    let (cancel, termination) = (request.cancel.clone(), crate::server::termination());
    tokio::spawn(async move {
        termination.await;
        cancel.cancel();
    });
    let passed = settings.with_runtime(async |toolplane| {
        let outcome = toolplane.execute(request).await;
        if settings.json {
            output::raw(&format!("{}\n", outcome.to_json()))
        } else {
            print(&outcome);
            if outcome.status == Status::Planned {
                plans::print(&toolplane.inspect(&outcome.run).await?);
            }
            print_changes(&outcome);
        }
        for (number, image) in (1..).zip(&outcome.images) {
            save(image, &format!("{}-{number}", outcome.run))?;
        }
        Ok(!outcome.status.is_error())
    });
    passed.await
}

fn print(outcome: &Outcome) {
    output::raw(&outcome.stdout);
    let _ = std::io::stderr().write_all(outcome.stderr.as_bytes());
    if outcome.value.get() != "null" {
        let text = serde_json::from_str::<String>(outcome.value.get())
            .unwrap_or_else(|_| outcome.value.get().to_owned());
        let separator = if outcome.stdout.is_empty() || outcome.stdout.ends_with('\n') {
            ""
        } else {
            "\n"
        };
        output::raw(&format!("{separator}{text}\n"));
    }
    outcome
        .notes
        .iter()
        .for_each(|note| output::labelled(Colour::Yellow, "note", note));
    outcome
        .files_written
        .iter()
        .for_each(|path| output::labelled(Colour::Green, "wrote", path));
    outcome.artifacts.iter().for_each(|entry| {
        output::labelled(
            Colour::Green,
            "saved",
            &format!("{} as {}", entry.filename, entry.handle),
        )
    });
    if let Some(error) = &outcome.error {
        if !error.frames().is_empty() {
            output::tell(error.frames());
        }
        output::error(&error.headline(), Some(&error.hint));
    }
}

fn print_changes(outcome: &Outcome) {
    if outcome.status != Status::Planned {
        for (id, count) in outcome.changes() {
            output::labelled(Colour::Green, "sent", &format!("{count} × {id}"));
        }
    }
    if !outcome.next.is_empty() {
        output::hint(&outcome.next);
    }
}

/// Into a folder of ours, so that a run leaves nothing in the project.
fn save(image: &Image, name: &str) -> Result<()> {
    let path = crate::support::environment::cache_dir()
        .join("images")
        .join(name)
        .with_extension(image.mime_type.trim_start_matches("image/"));
    files::write_atomically(&path, &image.data).cannot(format!("write {}", path.display()))?;
    output::labelled(Colour::Green, "image", &path.display().to_string());
    Ok(())
}
