//! What is at a path, in a few bytes, so that an edit can be noticed later.

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use cap_std::fs::Dir;
use serde::{Deserialize, Serialize};

use crate::support::text;

/// A larger file is known by its size and its time, so that moving it needs no reading.
const MAX_SUMMED_BYTES: u64 = 16 << 20;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stamp {
    Absent,
    Folder,
    Link(String),
    File { size: u64, checksum: u32 },
    Large { size: u64, modified_ms: i64 },
}

impl Stamp {
    pub const EMPTY: Self = Self::File {
        size: 0,
        checksum: 0,
    };

    /// `like` is the stamp that it will be compared with.
    pub fn of(dir: &Dir, real: &Path, like: &Self) -> io::Result<Self> {
        let is_absent = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory);
        let metadata = match dir.symlink_metadata(super::on_disk(real)) {
            Err(error) if is_absent(error.kind()) => return Ok(Self::Absent),
            metadata => metadata?,
        };
        let size = metadata.len();
        if metadata.is_dir() {
            return Ok(Self::Folder);
        }
        if metadata.is_symlink() {
            return Ok(Self::Link(
                dir.read_link_contents(real)?.to_string_lossy().into(),
            ));
        }
        let is_summed = size <= MAX_SUMMED_BYTES
            || matches!(like, Self::File { size: known, .. } if *known == size);
        if is_summed && metadata.is_file() {
            return Self::of_content(dir.open(real)?);
        }
        let modified_ms = text::unix_millis(metadata.modified()?.into_std());
        Ok(Self::Large { size, modified_ms })
    }

    pub fn of_content(mut content: impl Read) -> io::Result<Self> {
        let mut stamp = Self::EMPTY;
        let mut buffer = vec![0; 64 << 10];
        loop {
            match content.read(&mut buffer)? {
                0 => return Ok(stamp),
                length => stamp = stamp.after_appending(&buffer[..length]).unwrap_or(stamp),
            }
        }
    }

    /// There is none for what has no checksum.
    pub fn after_appending(&self, bytes: &[u8]) -> Option<Self> {
        let &Self::File { size, checksum } = self else {
            return None;
        };
        let mut hasher = crc32fast::Hasher::new_with_initial(checksum);
        hasher.update(bytes);
        Some(Self::File {
            size: size + bytes.len() as u64,
            checksum: hasher.finalize(),
        })
    }

    /// Only a file has one.
    pub fn size(&self) -> Option<u64> {
        match self {
            Self::File { size, .. } | Self::Large { size, .. } => Some(*size),
            _ => None,
        }
    }
}
