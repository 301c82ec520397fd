//! The history's SQLite file. Its tables are [`SCHEMA`] and [`PLANS`]. `user_version` is 1 for as long as the first stay the same.
//!
//! A run of format 2 differs from one of format 1 in two columns: its `seed` starts with `2-`, and each call's `position`
//! is an `Identity`. Both kinds stand side by side, so an older release that is still running can go on writing.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rusqlite::{Connection, ErrorCode};

use crate::support::error::Error;
use crate::support::{files, text};

const VERSION: i64 = 1;

const SCHEMA: &str = "
    CREATE TABLE runs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        family INTEGER,            -- the number of the first run of a chain of resumed runs; NULL for that run itself
        resumed_from TEXT,
        caller TEXT NOT NULL,
        project TEXT NOT NULL,     -- a hash of the project's folder
        started_ms INTEGER NOT NULL,
        backend TEXT NOT NULL,
        seed TEXT NOT NULL,
        code TEXT NOT NULL,
        status TEXT,               -- NULL until it ends
        error TEXT,                -- JSON
        duration_ms REAL,
        complete INTEGER NOT NULL DEFAULT 1
    );
    CREATE INDEX resumed ON runs (family) WHERE family IS NOT NULL;
    CREATE TABLE calls (
        id INTEGER PRIMARY KEY,
        capability TEXT NOT NULL,
        fingerprint TEXT NOT NULL, -- of the capability and its arguments before redaction
        position INTEGER NOT NULL, -- JSON, as in identity.rs; in a run of format 1, a number that nothing reads
        repeatable INTEGER NOT NULL, -- 0 if it must not be sent twice, 1 if it only reads, 2 if it is idempotent
        replaces INTEGER,          -- an earlier call that this one sent again
        state TEXT NOT NULL,       -- unknown (also while in flight), done, failed, replayed or planned
        started_ms REAL NOT NULL,  -- since the run's start
        duration_ms REAL,
        arguments TEXT NOT NULL,   -- JSON
        form TEXT,                 -- json, media, with_media, text or bytes; NULL for a result that was too large to keep
        result BLOB
    );
    CREATE TABLE shapes (caller TEXT, capability TEXT, schema TEXT NOT NULL, seen_ms INTEGER NOT NULL, PRIMARY KEY (caller, capability));
";

/// These are added to a file that lacks them. An older release does not know them, so a trigger keeps them in step with it.
const PLANS: &str = "
    CREATE TABLE IF NOT EXISTS plans (
        run INTEGER PRIMARY KEY,   -- the number of the run that made it
        about TEXT NOT NULL,       -- JSON, as in runtime/plan/record.rs, with the plan's format
        consent TEXT NOT NULL DEFAULT 'unasked',
        checked_ms INTEGER NOT NULL DEFAULT 0,
        changed_reads TEXT NOT NULL DEFAULT ''
    );
    CREATE TABLE IF NOT EXISTS files (
        id INTEGER PRIMARY KEY,    -- as that of a call
        state TEXT NOT NULL,       -- planned, unknown (also while it is being made) or done
        step TEXT NOT NULL,        -- JSON, as in sandbox/files/overlay/step.rs
        content BLOB NOT NULL,
        original BLOB
    );
    CREATE TRIGGER IF NOT EXISTS forget_plan AFTER DELETE ON runs BEGIN
        DELETE FROM plans WHERE run = old.number;
        DELETE FROM files WHERE id >= old.number << 24 AND id < (old.number + 1) << 24;
    END;
";

pub enum Failure {
    /// Another thread or process holds a lock.
    Busy,
    Broken(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Broken(error)
    }
}

pub fn is_busy(error: &rusqlite::Error) -> bool {
    matches!(
        error.sqlite_error_code(),
        Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked)
    )
}

pub struct DatabaseFile {
    path: PathBuf,
}

impl DatabaseFile {
    pub fn new(state: &Path) -> Self {
        Self {
            path: state.join("history.db"),
        }
    }

    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    pub fn explain(&self, failure: Failure) -> Error {
        match failure {
            Failure::Busy => self.locked(),
            Failure::Broken(error) => error,
        }
    }

    fn failure(&self, error: impl std::fmt::Display) -> Error {
        Error::failed(format!(
            "cannot use the history in {}: {error}",
            self.path.display()
        ))
        .with_hint("Free some disk space, or start afresh with `toolplane runs clear`.")
    }

    pub fn locked(&self) -> Error {
        let holder = self
            .lock_holder()
            .map_or("another process".to_owned(), |id| format!("process {id}"));
        self.failure(format!("{holder} has it locked")).with_hint(
            "Try again in a moment. If it lasts, that process may be suspended, as by Ctrl-Z: ask the user to continue or end it.",
        )
    }

    /// Only Linux tells. Asking through a descriptor would not do, since closing that would drop our own locks.
    #[cfg(target_os = "linux")]
    fn lock_holder(&self) -> Option<u32> {
        use std::os::unix::fs::MetadataExt;
        let inode_of = |extension| Some(self.path.with_extension(extension).metadata().ok()?.ino());
        let inodes = ["db", "db-shm", "lock"].map(inode_of);
        let holder = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, _, _, "WRITE", process, file, ..] => {
                let inode = file.rsplit(':').next()?.parse().ok()?;
                let process = process.parse().ok()?;
                (inodes.contains(&Some(inode)) && process != std::process::id()).then_some(process)
            }
            _ => None,
        };
        let locks = std::fs::read_to_string("/proc/locks").ok()?;
        locks.lines().find_map(holder)
    }

    #[cfg(not(target_os = "linux"))]
    fn lock_holder(&self) -> Option<u32> {
        None
    }

    pub fn open(&self) -> Result<Connection, Failure> {
        // SQLite gives its other files the same permissions. Closing a second descriptor of an open database would drop its locks.
        if !self.path.exists() {
            files::open_private(&self.path).map_err(|error| self.failure(error))?;
        }
        // Switching to WAL does not wait for other processes.
        let lock = files::open_private(&self.path.with_extension("lock"))
            .map_err(|error| self.failure(error))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(std::fs::TryLockError::WouldBlock) => return Err(Failure::Busy),
            Err(error) => return Err(self.failure(error).into()),
        }
        let prepare = || {
            let connection = Connection::open(&self.path)?;
            connection.busy_timeout(Duration::ZERO)?;
            let version: i64 =
                connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
            if version == 0 {
                connection.execute_batch(&format!("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; BEGIN; {SCHEMA} PRAGMA user_version = {VERSION}; COMMIT;"))?;
            }
            if version <= VERSION {
                connection.execute_batch(PLANS)?;
            }
            // A commit survives the death of the process, and waits for no disk. Only `checkpoint` does.
            connection.execute_batch(
                "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = 16777216; PRAGMA cache_size = -512;",
            )?;
            Ok::<_, rusqlite::Error>((connection, version))
        };
        match prepare() {
            Ok((_, version)) if version > VERSION => Err(self
                .failure("it was written by a newer toolplane")
                .with_hint("Upgrade this one.")
                .into()),
            Ok((connection, _)) => Ok(connection),
            Err(error) if is_busy(&error) => Err(Failure::Busy),
            Err(error) => Err(self.set_aside_if_damaged(&error).into()),
        }
    }

    /// So that the next run is recorded again.
    pub fn set_aside_if_damaged(&self, error: &rusqlite::Error) -> Error {
        let aside = self
            .path
            .with_extension(format!("damaged-{}", text::unix_millis(SystemTime::now())));
        if !matches!(
            error.sqlite_error_code(),
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt)
        ) || std::fs::rename(&self.path, &aside).is_err()
        {
            return self.failure(error);
        }
        for suffix in ["-wal", "-shm"] {
            let _ = std::fs::rename(
                format!("{}{suffix}", self.path.display()),
                format!("{}{suffix}", aside.display()),
            );
        }
        Error::failed(format!(
            "the history was damaged ({error}); it was moved to {}, and a new one begins",
            aside.display()
        ))
    }
}
