//! Bytecode for packages and the standard library, compiled on first import and cached by content.
//!
//! A worker that has run a snippet cannot be trusted with the cache, so the compiling is done by one that never has.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::interpreter::{Interpreter, Purpose};
use crate::sandbox::packages;
use crate::sandbox::packages::Progress;
use crate::sandbox::packages::distribution::{self, stdlib_source};
use crate::sandbox::protocol::Order;
use crate::sandbox::worker::{Ending, Worker};
use crate::support::{environment, files, text};

const COMPILER_IDLE: Duration = Duration::from_secs(5);
const STDLIB_PATH: &str = "/lib/python314.zip/";

pub struct Bytecode {
    interpreter: Arc<Interpreter>,
    compiler: Mutex<Option<(Worker, Instant)>>,
}

impl Bytecode {
    pub(super) fn new(interpreter: Arc<Interpreter>) -> Self {
        Self {
            interpreter,
            compiler: Mutex::default(),
        }
    }

    /// `None` leaves the compiling to the worker that asked.
    pub async fn get(
        self: &Arc<Self>,
        path: &str,
        packages: &HashSet<String>,
        progress: &Progress,
    ) -> Option<Bytes> {
        let source = match path.strip_prefix(STDLIB_PATH) {
            Some(name) => stdlib_source(name)?,
            None => {
                let (dir, inner) = packages::open(
                    path.strip_prefix(packages::MOUNT)?.strip_prefix('/')?,
                    packages,
                )
                .ok()?;
                // One spelling of each path, or a snippet could fill the cache with copies.
                let is_plain =
                    !path.contains("//") && !path.contains("/.") && path.ends_with(".py");
                dir.read(inner).ok().filter(|_| is_plain)?
            }
        };
        let key = text::fingerprint([path.as_bytes(), b"\0", &source].concat());
        let cache = environment::cache_dir()
            .join("bytecode")
            .join(distribution::VERSION)
            .join(key);
        if let Some(compiled) = files::read_cached(&cache) {
            return Some(compiled.into());
        }
        let mut slot = self.compiler.lock().await;
        // Taken out, so that a compilation that is abandoned takes its worker with it.
        let mut worker = match slot.take() {
            Some((worker, _)) => worker,
            // One module of the standard library is not worth starting a compiler.
            None if packages.is_empty() => return None,
            None => {
                tokio::spawn(self.clone().retire_when_idle());
                progress("compiling the package, which is needed once on a machine");
                self.interpreter.start(Purpose::Run).await.ok()?
            }
        };
        worker.send(&Order::Compile { path }, source.into());
        let (
            Ending::Finished {
                value: compiled, ..
            },
            _,
        ) = worker.serve(&(), std::future::pending::<()>()).await
        else {
            return None;
        };
        *slot = Some((worker, Instant::now()));
        files::write_cached(&cache, &compiled);
        Some(compiled)
    }

    async fn retire_when_idle(self: Arc<Self>) {
        loop {
            tokio::time::sleep(COMPILER_IDLE).await;
            let mut slot = self.compiler.lock().await;
            slot.take_if(|(_, used)| used.elapsed() >= COMPILER_IDLE);
            if slot.is_none() {
                return;
            }
        }
    }
}
