//! A stream of output of any length: both ends in memory, and the whole on disk up to a cap.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};

use crate::support::{environment, files, redact};

pub struct Streams {
    pub stdout: Capture,
    pub stderr: Capture,
}

impl Streams {
    pub fn new(max_chars: usize, max_saved_bytes: u64) -> Self {
        Self {
            stdout: Capture::new(max_chars, max_saved_bytes),
            stderr: Capture::new(max_chars, max_saved_bytes),
        }
    }

    /// What has been printed since the last take. Unless the run `has_ended`, more may follow.
    pub fn take(&mut self, has_ended: bool) -> Self {
        Self {
            stdout: self.stdout.take(has_ended),
            stderr: self.stderr.take(has_ended),
        }
    }
}

pub struct Capture {
    /// Held back, since a secret may be split between two writes.
    unchecked: Vec<u8>,
    head: Vec<u8>,
    tail: VecDeque<u8>,
    /// What each end holds.
    end_bytes: usize,
    max_saved_bytes: u64,
    pub total_bytes: u64,
    /// Made when the head is full. An error is kept for the note.
    spool: Option<io::Result<BufWriter<File>>>,
}

impl Capture {
    pub fn new(max_chars: usize, max_saved_bytes: u64) -> Self {
        let end_bytes = max_chars.saturating_mul(4).max(64 << 10);
        Self {
            unchecked: Vec::new(),
            head: Vec::new(),
            tail: VecDeque::new(),
            end_bytes,
            max_saved_bytes,
            total_bytes: 0,
            spool: None,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let clean = redact::redact_bytes([&self.unchecked, bytes].concat().into());
        let (checked, rest) =
            clean.split_at(clean.len().saturating_sub(redact::longest_secret_bytes()));
        self.unchecked = rest.to_vec();
        self.keep(checked);
    }

    /// An unfinished line may end in the start of a secret, so what is held back of it stays.
    fn take(&mut self, has_ended: bool) -> Self {
        let line_start = memchr::memrchr(b'\n', &self.unchecked).map_or(0, |at| at + 1);
        let next = Self {
            unchecked: if has_ended {
                Vec::new()
            } else {
                self.unchecked.split_off(line_start)
            },
            end_bytes: self.end_bytes,
            ..Self::new(0, self.max_saved_bytes)
        };
        self.finish();
        std::mem::replace(self, next)
    }

    /// After the last `push`.
    pub fn finish(&mut self) {
        let rest = std::mem::take(&mut self.unchecked);
        self.keep(&rest);
    }

    fn keep(&mut self, bytes: &[u8]) {
        let (head, rest) = bytes.split_at(bytes.len().min(self.end_bytes - self.head.len()));
        self.head.extend_from_slice(head);
        self.total_bytes += head.len() as u64;
        if rest.is_empty() {
            return;
        }
        let room = self
            .max_saved_bytes
            .saturating_sub(self.total_bytes)
            .min(rest.len() as u64) as usize;
        // Not in the temporary folder, which may be memory.
        let create = || {
            files::create_private_dir(&environment::state_dir())
                .and_then(|()| tempfile::tempfile_in(environment::state_dir()))
        };
        let spool = self.spool.take().unwrap_or_else(|| {
            create()
                .or_else(|_| tempfile::tempfile())
                .map(BufWriter::new)
        });
        self.spool = Some(spool.and_then(|mut file| file.write_all(&rest[..room]).map(|()| file)));
        self.total_bytes += rest.len() as u64;
        self.tail
            .extend(&rest[rest.len().saturating_sub(self.end_bytes)..]);
        self.tail
            .drain(..self.tail.len().saturating_sub(self.end_bytes));
    }

    /// All of it if that is in memory, and otherwise both ends joined, which is still more than can be shown.
    pub fn ends(&self) -> String {
        let bytes: Vec<u8> = self.head.iter().chain(&self.tail).copied().collect();
        redact::redact(&String::from_utf8_lossy(&bytes)).into_owned()
    }

    pub fn saved_bytes(&self) -> u64 {
        self.total_bytes.min(self.max_saved_bytes)
    }

    /// The first [`Self::saved_bytes`]: what is in memory, then the rest.
    pub fn into_whole(mut self) -> io::Result<(Vec<u8>, Option<File>)> {
        self.head.truncate(self.saved_bytes() as usize);
        let rewound = |spool: BufWriter<File>| {
            spool
                .into_inner()
                .map_err(io::Error::from)
                .and_then(|mut file| file.rewind().map(|()| file))
        };
        Ok((self.head, self.spool.transpose()?.map(rewound).transpose()?))
    }

    pub fn into_text(self) -> String {
        let (ends, lost) = (self.ends(), self.total_bytes - self.saved_bytes());
        let read = |(mut bytes, rest): (Vec<u8>, Option<File>)| {
            rest.map_or(Ok(0), |mut file| file.read_to_end(&mut bytes))
                .map(|_| bytes)
        };
        let text = self.into_whole().and_then(read).map_or(ends, |bytes| {
            redact::redact(&String::from_utf8_lossy(&bytes)).into_owned()
        });
        if lost > 0 {
            format!("{text}\n[{lost} more bytes were dropped]\n")
        } else {
            text
        }
    }
}
