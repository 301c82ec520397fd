//! CPython in WebAssembly, started from a memory snapshot. Its only way out is the pipe to the host.

mod bytecode;
pub mod engine;
mod interpreter;
mod preload;
mod snapshot;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use regex::Regex;
use tokio_util::task::AbortOnDropHandle;

use self::bytecode::Bytecode;
use self::interpreter::{Interpreter, Purpose};
use self::preload::Preload;
use super::Abilities;
use crate::config::Config;
use crate::sandbox::packages::{Packages, Progress};
use crate::sandbox::worker::Worker;
use crate::support::error::Result;

pub const ABILITIES: Abilities = Abilities {
    is_confined: true,
    is_elsewhere: false,
    gets_packages: true,
    follows_workspace: true,
};
const PREPARING: &str = "preparing Python, which is needed once on a machine";
/// A short-lived process would otherwise never get to finish its snapshot of imports.
const TIME_TO_FINISH: Duration = Duration::from_secs(4);

pub struct Pyodide {
    interpreter: Arc<Interpreter>,
    pub bytecode: Arc<Bytecode>,
    pub preload: Arc<Preload>,
    spare: Mutex<Option<AbortOnDropHandle<Result<Worker>>>>,
}

/// pandas decides as it loads whether it has pyarrow, which is too large to fetch for every snippet.
pub fn may_use_pyarrow(code: &str) -> bool {
    static SIGNS: LazyLock<Regex> = LazyLock::new(|| {
        let pattern = r#"pyarrow|parquet|[._]feather\b|(read|to)_orc\b|Arrow(Dtype|\w+Array)|_arrow\w*\(|arrow_table|\.arrow(\(\)|["'])"#;
        Regex::new(pattern).expect("the pattern is valid")
    });
    SIGNS.is_match(code)
}

async fn start_quickest(interpreter: Arc<Interpreter>, preload: Arc<Preload>) -> Result<Worker> {
    match preload.start().await {
        Some(worker) => Ok(worker),
        None => interpreter.start(Purpose::Run).await,
    }
}

impl Pyodide {
    pub fn new(config: Arc<Config>, packages: Arc<Packages>) -> Self {
        let interpreter = Arc::new(Interpreter::new(config.memory_mb()));
        let bytecode = Arc::new(Bytecode::new(interpreter.clone()));
        let preload = Preload::new(config, interpreter.clone(), packages, bytecode.clone());
        Self {
            interpreter,
            bytecode,
            preload: Arc::new(preload),
            spare: Mutex::default(),
        }
    }

    /// Gets a worker ready in the background, for the next `start`.
    pub fn keep_warm(&self) {
        self.spare.lock().get_or_insert_with(|| {
            let starting = start_quickest(self.interpreter.clone(), self.preload.clone());
            AbortOnDropHandle::new(tokio::spawn(starting))
        });
    }

    /// Does now what would slow down the first snippet, and the first import of pandas.
    pub async fn prepare(&self, progress: &Progress) -> Result<()> {
        if !self.interpreter.is_prepared() {
            progress(PREPARING);
            self.interpreter.start(Purpose::Run).await?;
        }
        self.preload.prepare(progress).await
    }

    pub(super) async fn start(&self, code: &str, progress: &Progress) -> Result<Worker> {
        if !self.interpreter.is_prepared() {
            progress(PREPARING);
        }
        let spare = self.spare.lock().take();
        let mut spare = match spare {
            Some(starting) => starting.await.ok().and_then(Result::ok),
            None => None,
        };
        spare.take_if(Worker::has_ended);
        // No snapshot of imports has a pandas that was loaded with pyarrow.
        if may_use_pyarrow(code) {
            return match spare.filter(|worker| worker.packages.is_empty()) {
                Some(worker) => Ok(worker),
                None => self.interpreter.start(Purpose::Run).await,
            };
        }
        match spare {
            Some(worker) => Ok(worker),
            None => start_quickest(self.interpreter.clone(), self.preload.clone()).await,
        }
    }

    pub async fn shut_down(&self) {
        self.spare.lock().take();
        self.preload.finish(TIME_TO_FINISH).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_use_of_arrows_formats_needs_pyarrow() {
        for (code, expected) in [
            ("pd.read_parquet(path)", true),
            ("frame.to_feather('a')", true),
            ("series.astype('string[pyarrow]')", true),
            ("pd.ArrowDtype(kind)", true),
            ("frame.to_arrow()", true),
            ("duckdb.sql(query).arrow()", true),
            ("narrow = frame[columns]", false),
            ("ax.annotate('a', arrowprops={})", false),
            ("ax.arrow(0, 0, 1, 1); FancyArrowPatch(a, b)", false),
            ("import arrow  # as light as a feather", false),
        ] {
            assert_eq!(may_use_pyarrow(code), expected, "{code}");
        }
    }
}
