//! The system's locks on ranges of a file. Each belongs to one open file, so no two workers share any.
//!
//! They conflict with the locks that SQLite and `lockf` take in other programs. Nothing here waits.

use std::fs::File;
use std::io;

use crate::sandbox::protocol::Mode;

/// The end of a range that has none.
pub const END: u64 = i64::MAX as u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Range {
    pub mode: Mode,
    pub start: u64,
    pub end: u64,
}

impl Range {
    pub const NOTHING_LOCKED: Self = Self::new(Mode::Unlocked, 0, 0);

    /// A length of 0 reaches to any end that the file may get.
    pub const fn new(mode: Mode, start: u64, length: u64) -> Self {
        let end = start.saturating_add(length);
        Self {
            mode,
            start: if start < END { start } else { END - 1 },
            end: if length == 0 || end > END { END } else { end },
        }
    }

    pub const fn with(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    pub fn length(self) -> u64 {
        if self.end == END {
            0
        } else {
            self.end - self.start
        }
    }
}

/// An open file with the locks that it has.
pub struct Lockable {
    pub file: File,
    ranges: Vec<Range>,
}

/// What is locked once `new` has been set.
pub fn with_range(ranges: &[Range], new: Range) -> Vec<Range> {
    let mut after = Vec::new();
    for old in ranges {
        let end = old.end.min(new.start);
        let start = old.start.max(new.end);
        after.extend([Range { end, ..*old }, Range { start, ..*old }]);
    }
    after.push(new);
    after.retain(|range| range.start < range.end && range.mode != Mode::Unlocked);
    after
}

impl Lockable {
    pub fn new(file: File) -> Self {
        Self {
            file,
            ranges: Vec::new(),
        }
    }

    /// It fails with `WouldBlock` if another lock is in the way, and then changes nothing.
    pub fn set(&mut self, range: Range) -> io::Result<()> {
        let after = with_range(&self.ranges, range);
        platform::set(&self.file, range, &self.ranges, &after)?;
        self.ranges = after;
        Ok(())
    }

    /// A lock of another's that is in the way of this one.
    pub fn obstacle(&self, range: Range) -> io::Result<Option<Range>> {
        platform::obstacle(&self.file, range, &self.ranges)
    }

    pub fn unlock_all(&mut self) {
        if !self.ranges.is_empty() {
            let _ = self.set(Range::NOTHING_LOCKED);
        }
    }
}

impl Drop for Lockable {
    /// Closing would not do, since the file may be a copy of a descriptor that stays open.
    fn drop(&mut self) {
        self.unlock_all();
    }
}

#[cfg(unix)]
mod platform {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsRawFd;

    use super::{Mode, Range};

    fn control(file: &File, command: libc::c_int, range: Range) -> io::Result<libc::flock> {
        // SAFETY: zeroes are a valid flock.
        let mut lock: libc::flock = unsafe { std::mem::zeroed() };
        lock.l_type = match range.mode {
            Mode::Shared => libc::F_RDLCK,
            Mode::Exclusive => libc::F_WRLCK,
            Mode::Unlocked => libc::F_UNLCK,
        } as _;
        lock.l_whence = libc::SEEK_SET as _;
        lock.l_start = range.start as _;
        lock.l_len = range.length() as _;
        // SAFETY: the descriptor is open, and these commands take a pointer to a flock.
        if unsafe { libc::fcntl(file.as_raw_fd(), command, &mut lock) } == 0 {
            return Ok(lock);
        }
        let error = io::Error::last_os_error();
        Err(match error.raw_os_error() {
            Some(libc::EAGAIN | libc::EACCES) => io::ErrorKind::WouldBlock.into(),
            Some(libc::EBADF) => io::ErrorKind::PermissionDenied.into(),
            _ => io::ErrorKind::Unsupported.into(),
        })
    }

    pub fn set(file: &File, range: Range, _before: &[Range], _after: &[Range]) -> io::Result<()> {
        control(file, libc::F_OFD_SETLK, range).map(drop)
    }

    pub fn obstacle(file: &File, range: Range, _own: &[Range]) -> io::Result<Option<Range>> {
        let found = control(file, libc::F_OFD_GETLK, range)?;
        let mode = match found.l_type as _ {
            libc::F_RDLCK => Mode::Shared,
            libc::F_WRLCK => Mode::Exclusive,
            _ => return Ok(None),
        };
        Ok(Some(Range::new(
            mode,
            found.l_start as u64,
            found.l_len as u64,
        )))
    }
}

/// Windows neither splits a lock nor changes its mode, so each that changes is given up and taken anew.
#[cfg(windows)]
mod platform {
    use std::fs::File;
    use std::io;
    use std::os::windows::io::AsRawHandle;

    use windows_sys::Win32::Storage::FileSystem::{
        LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx, UnlockFileEx,
    };
    use windows_sys::Win32::System::IO::OVERLAPPED;

    use super::{Mode, Range};

    fn control(file: &File, range: Range) -> bool {
        let mut place = OVERLAPPED::default();
        place.Anonymous.Anonymous.Offset = range.start as u32;
        place.Anonymous.Anonymous.OffsetHigh = (range.start >> 32) as u32;
        let length = range.end - range.start;
        let (low, high) = (length as u32, (length >> 32) as u32);
        let handle = file.as_raw_handle();
        let flags = match range.mode {
            Mode::Exclusive => LOCKFILE_FAIL_IMMEDIATELY | LOCKFILE_EXCLUSIVE_LOCK,
            _ => LOCKFILE_FAIL_IMMEDIATELY,
        };
        // SAFETY: the handle is open, and neither call keeps `place`, since neither waits.
        unsafe {
            match range.mode {
                Mode::Unlocked => UnlockFileEx(handle, 0, low, high, &mut place) != 0,
                _ => LockFileEx(handle, flags, 0, low, high, &mut place) != 0,
            }
        }
    }

    pub fn set(file: &File, range: Range, before: &[Range], after: &[Range]) -> io::Result<()> {
        let gone = || before.iter().filter(|it| !after.contains(it));
        gone().for_each(|it| _ = control(file, it.with(Mode::Unlocked)));
        if range.mode != Mode::Unlocked && !before.contains(&range) && !control(file, range) {
            gone().for_each(|it| _ = control(file, *it));
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let remainders = after
            .iter()
            .filter(|it| **it != range && !before.contains(it));
        remainders.for_each(|it| _ = control(file, *it));
        Ok(())
    }

    pub fn obstacle(file: &File, range: Range, own: &[Range]) -> io::Result<Option<Range>> {
        if own
            .iter()
            .any(|it| it.start < range.end && range.start < it.end)
        {
            return Ok(None);
        }
        let is_free =
            |range: Range| control(file, range) && control(file, range.with(Mode::Unlocked));
        if is_free(range) {
            return Ok(None);
        }
        let is_shared = is_free(range.with(Mode::Shared));
        Ok(Some(range.with(if is_shared {
            Mode::Shared
        } else {
            Mode::Exclusive
        })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_open_files_of_one_process_exclude_each_other() {
        let named = tempfile::NamedTempFile::new().unwrap();
        let [mut one, mut other] = [(); 2].map(|()| Lockable::new(named.reopen().unwrap()));
        one.set(Range::new(Mode::Exclusive, 10, 10)).unwrap();
        one.set(Range::new(Mode::Unlocked, 12, 2)).unwrap();
        other.set(Range::new(Mode::Shared, 12, 2)).unwrap();
        let wanted = Range::new(Mode::Shared, 14, 1);
        assert_eq!(
            other.set(wanted).unwrap_err().kind(),
            io::ErrorKind::WouldBlock
        );
        assert_eq!(
            other.obstacle(wanted).unwrap().unwrap().mode,
            Mode::Exclusive
        );
        drop(one);
        other.set(wanted).unwrap();
    }
}
