//! The locks that a worker has on one file, and giving them up between its runs.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};

use super::sqlite::{self, Named, PENDING, Pin, SHARED};
use super::system::{Lockable, Range, with_range};
use crate::sandbox::protocol::{Mode, View};

const MAX_RANGES: usize = 1000;

#[derive(PartialEq)]
enum State {
    InForce,
    /// Given up until the next run. They are taken again only if the file still has this stamp.
    SetAside(String),
    /// The same for a connection in WAL mode with no transaction, which minds no change. They are taken at its next use.
    Resting,
    /// Another program has got in between. The file cannot be used until the worker has unlocked it.
    Lost,
}

/// A transaction in WAL mode.
struct Transaction {
    /// There is none between runs.
    pin: Option<Pin>,
    is_writing: bool,
}

pub struct Held {
    pub named: Named,
    /// As the guest sees it.
    pub path: String,
    lockable: Lockable,
    is_writable: bool,
    /// What the guest takes itself to have, whether that is in force or not.
    ranges: Vec<Range>,
    flock: Mode,
    transaction: Option<Transaction>,
    is_in_wal_mode: bool,
    state: State,
}

fn flock(file: &File, mode: Mode) -> io::Result<()> {
    let outcome = match mode {
        Mode::Shared => file.try_lock_shared(),
        Mode::Exclusive => file.try_lock(),
        Mode::Unlocked => return file.unlock(),
    };
    outcome.map_err(|error| match error {
        TryLockError::WouldBlock => ErrorKind::WouldBlock.into(),
        TryLockError::Error(_) => ErrorKind::Unsupported.into(),
    })
}

impl Held {
    pub fn new(named: Named, path: &str, file: File, is_writable: bool) -> Self {
        Self {
            named,
            path: path.to_owned(),
            lockable: Lockable::new(file),
            is_writable,
            ranges: Vec::new(),
            flock: Mode::Unlocked,
            transaction: None,
            is_in_wal_mode: false,
            state: State::InForce,
        }
    }

    /// Only a file that is open for writing can have an exclusive lock. The locks so far are shared, and move over.
    pub fn make_writable(&mut self, open: impl FnOnce() -> io::Result<File>) -> io::Result<()> {
        if self.is_writable {
            return Ok(());
        }
        let mut lockable = Lockable::new(open()?);
        if self.state == State::InForce {
            self.ranges
                .iter()
                .try_for_each(|range| lockable.set(*range))?;
        }
        self.lockable = lockable;
        self.is_writable = true;
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.flock == Mode::Unlocked
    }

    pub fn is_lost(&self) -> bool {
        let pin = self
            .transaction
            .as_ref()
            .and_then(|it| it.pin.as_ref().filter(|_| !it.is_writing));
        self.state == State::Lost || pin.is_some_and(|pin| pin.is_broken(&self.lockable.file))
    }

    pub fn obstacle(&self, range: Range) -> io::Result<Option<Range>> {
        self.lockable.obstacle(range)
    }

    /// Ahead of any new lock.
    fn wake(&mut self) -> io::Result<()> {
        if self.state == State::Resting {
            self.take_ranges()?;
            self.state = State::InForce;
        }
        match self.state {
            State::InForce => Ok(()),
            _ => Err(ErrorKind::Deadlock.into()),
        }
    }

    fn take_ranges(&mut self) -> io::Result<()> {
        let mut ranges = self.ranges.iter();
        let taken = ranges.try_for_each(|range| self.lockable.set(*range));
        taken.inspect_err(|_| self.lockable.unlock_all())
    }

    fn start_afresh_if_empty(&mut self) {
        if self.is_empty() {
            self.transaction = None;
            self.is_in_wal_mode = false;
            self.state = State::InForce;
        }
    }

    pub fn set(&mut self, range: Range) -> io::Result<()> {
        if range.mode != Mode::Unlocked {
            self.wake()?;
        }
        let after = with_range(&self.ranges, range);
        if after.len() > MAX_RANGES {
            return Err(ErrorKind::Unsupported.into());
        }
        self.lockable.set(range)?;
        self.ranges = after;
        self.start_afresh_if_empty();
        Ok(())
    }

    pub fn set_flock(&mut self, mode: Mode) -> io::Result<()> {
        if mode != Mode::Unlocked {
            self.wake()?;
        }
        // As on Linux, a change of mode gives the old lock up even if the new one is not to be had.
        if mode != self.flock {
            self.flock = Mode::Unlocked;
        }
        let outcome = flock(&self.lockable.file, mode).map(|()| self.flock = mode);
        self.start_afresh_if_empty();
        outcome
    }

    /// Every other connection in WAL mode has `SHARED`, so this works only while there is none.
    fn exclude_others(&mut self) -> io::Result<()> {
        let taken = self.lockable.set(PENDING);
        let taken = taken.and_then(|()| self.lockable.set(SHARED.with(Mode::Exclusive)));
        taken.map_err(|_| {
            self.admit_others();
            ErrorKind::WouldBlock.into()
        })
    }

    /// Back to what the guest has asked for itself.
    fn admit_others(&mut self) {
        for own in [SHARED, PENDING] {
            let asked = self
                .ranges
                .iter()
                .find(|it| (it.start..it.end).contains(&own.start));
            let _ = self
                .lockable
                .set(own.with(asked.map_or(Mode::Unlocked, |it| it.mode)));
        }
    }

    /// Begins a transaction in WAL mode, or changes whether it writes. `make_index` is called if there is no index.
    pub fn use_log(
        &mut self,
        is_writing: bool,
        make_index: impl FnOnce(&Named),
    ) -> io::Result<View> {
        self.wake()?;
        self.is_in_wal_mode = true;
        let (mut pin, was_writing) = match self.transaction.take() {
            Some(Transaction {
                pin: Some(pin),
                is_writing,
            }) => (pin, is_writing),
            _ => {
                make_index(&self.named);
                (Pin::take(&self.named, &self.lockable.file)?, false)
            }
        };
        let mut outcome = if is_writing {
            self.exclude_others()
        } else {
            Ok(())
        };
        // A writer must know of all commits, and a reader of those that it has just made itself.
        if outcome.is_ok() && (is_writing || was_writing) {
            let latest = pin.latest_view(&self.named, &self.lockable.file);
            outcome = latest.map(|view| pin.view = view);
        }
        let is_writing = is_writing && outcome.is_ok();
        if !is_writing {
            self.admit_others();
        }
        let view = pin.view.clone();
        self.transaction = Some(Transaction {
            pin: Some(pin),
            is_writing,
        });
        outcome.map(|()| view)
    }

    pub fn leave_log(&mut self) {
        if self.transaction.take().is_some() && self.state == State::InForce {
            self.admit_others();
        }
    }

    fn stamp(&self) -> io::Result<String> {
        let file = &self.lockable.file;
        match &self.transaction {
            Some(Transaction {
                pin: Some(pin),
                is_writing: true,
            }) => Ok(pin.latest_view(&self.named, file)?.version),
            Some(Transaction { pin: Some(pin), .. }) => Ok(pin.view.version.clone()),
            _ => sqlite::stamp_of(file),
        }
    }

    fn give_up(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            transaction.pin = None;
        }
        self.lockable.unlock_all();
        if self.flock != Mode::Unlocked {
            let _ = flock(&self.lockable.file, Mode::Unlocked);
        }
    }

    /// It says whether the guest counts on them to keep others from writing, beyond a reader of SQLite's.
    pub fn set_aside(&mut self) -> bool {
        if self.state != State::InForce || self.is_empty() {
            return false;
        }
        let only_reads =
            self.ranges == [SHARED] && !self.transaction.as_ref().is_some_and(|it| it.is_writing);
        self.state = if only_reads && self.is_in_wal_mode && self.transaction.is_none() {
            State::Resting
        } else {
            self.stamp().map_or(State::Lost, State::SetAside)
        };
        self.give_up();
        !only_reads
    }

    /// It says whether they have now been lost.
    pub fn take_back(&mut self, make_index: impl FnOnce(&Named)) -> bool {
        let State::SetAside(before) = &self.state else {
            return false;
        };
        let before = before.clone();
        self.state = State::InForce;
        let transaction = self.transaction.take();
        let mut taken = self.take_ranges();
        if self.flock != Mode::Unlocked {
            taken = taken.and_then(|()| flock(&self.lockable.file, self.flock));
        }
        if let Some(Transaction { is_writing, .. }) = transaction {
            taken = taken.and_then(|()| self.use_log(is_writing, make_index).map(drop));
        }
        if taken
            .and_then(|()| self.stamp())
            .is_ok_and(|now| now == before)
        {
            return false;
        }
        self.give_up();
        self.state = State::Lost;
        true
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.give_up();
    }
}
