//! A snapshot of Pyodide's memory, as it is stored. `js/snapshot.js` makes and reads its parts.
//!
//! Each part follows its length, and a checksum ends the file. The parts are the heap's layout, V8's machine code, the
//! trampolines of shared libraries, the packages that it was made with, and then the ranges of the heap. Each range is
//! padded to start on a block, so that a worker can map it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::support::files;

pub const MACHINE_CODE: usize = 1;
/// Only the host reads this part.
pub const PACKAGES: usize = 3;
const FIRST_OF_HEAP: usize = 4;
const BLOCK_BYTES: u64 = 64 << 10;
const CHECKSUM_BYTES: u64 = 4;

enum Content {
    /// With its size and time when it was opened.
    File(Mutex<File>, Option<(u64, SystemTime)>),
    /// For when the cache cannot be written.
    Memory(Bytes),
}

pub struct Snapshot {
    content: Content,
    /// Where each part is. `None` if the file is damaged.
    parts: OnceLock<Option<Vec<Range<u64>>>>,
}

fn stamp(file: &File) -> Option<(u64, SystemTime)> {
    let metadata = file.metadata().ok()?;
    Some((metadata.len(), metadata.modified().ok()?))
}

fn start_of(part: usize, after_length: u64) -> u64 {
    if part < FIRST_OF_HEAP {
        return after_length;
    }
    after_length.next_multiple_of(BLOCK_BYTES)
}

/// The file's content, without its checksum.
pub fn join(parts: &[Bytes]) -> Vec<u8> {
    let mut joined = Vec::new();
    for (number, part) in parts.iter().enumerate() {
        joined.extend((part.len() as u32).to_le_bytes());
        joined.resize(start_of(number, joined.len() as u64) as usize, 0);
        joined.extend_from_slice(part);
    }
    joined
}

/// Writes a snapshot, and keeps only the newest `most` of its folder. One that is removed while in use goes on working.
pub fn store(path: &Path, joined: &[u8], most: usize) {
    files::write_cached(path, joined);
    let entries = std::fs::read_dir(files::folder_of(path));
    let entries = entries.into_iter().flatten().flatten();
    let mut dated: Vec<_> = entries
        .filter_map(|entry| Some((entry.metadata().ok()?.modified().ok()?, entry.path())))
        .collect();
    dated.sort();
    for (_, path) in dated.into_iter().rev().skip(most) {
        let _ = std::fs::remove_file(path);
    }
}

impl Snapshot {
    /// It reads nothing yet.
    pub fn open(path: &Path) -> Option<Self> {
        let file = File::open(path).ok()?;
        let stamp = stamp(&file);
        Some(Self {
            content: Content::File(Mutex::new(file), stamp),
            parts: OnceLock::new(),
        })
    }

    pub fn in_memory(joined: Vec<u8>) -> Self {
        Self {
            content: Content::Memory(joined.into()),
            parts: OnceLock::new(),
        }
    }

    pub fn file(&self) -> Option<File> {
        match &self.content {
            Content::File(file, _) => file.lock().try_clone().ok(),
            Content::Memory(_) => None,
        }
    }

    /// We only ever replace such a file. If something else writes into it, that shows in the workers that map it.
    pub fn is_unchanged(&self) -> bool {
        match &self.content {
            Content::File(file, first) => stamp(&file.lock()) == *first,
            Content::Memory(_) => true,
        }
    }

    /// It blocks.
    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        match &self.content {
            Content::Memory(bytes) => Ok(bytes.slice(range.start as usize..range.end as usize)),
            Content::File(..) => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                self.read_file(range.start, &mut bytes)?;
                Ok(bytes.into())
            }
        }
    }

    fn read_file(&self, start: u64, into: &mut [u8]) -> io::Result<()> {
        let Content::File(file, _) = &self.content else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        let mut file = file.lock();
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(into)
    }

    /// It blocks. `None` if it is damaged.
    pub fn part(&self, number: usize) -> Option<Bytes> {
        self.read(self.parts()?.get(number)?.clone()).ok()
    }

    /// The first call blocks, since it checks the whole file. `None` if that is damaged.
    pub fn parts(&self) -> Option<&[Range<u64>]> {
        self.parts.get_or_init(|| self.find_parts()).as_deref()
    }

    fn number_at(&self, at: u64) -> Option<u32> {
        let bytes = self.read(at..at + 4).ok()?;
        Some(u32::from_le_bytes(bytes[..].try_into().ok()?))
    }

    /// The length without the checksum, if that is right.
    fn checked_length(&self) -> Option<u64> {
        let length = match &self.content {
            Content::Memory(bytes) => return Some(bytes.len() as u64),
            Content::File(_, stamp) => stamp.as_ref()?.0.checked_sub(CHECKSUM_BYTES)?,
        };
        let mut hasher = crc32fast::Hasher::new();
        let mut block = vec![0; BLOCK_BYTES as usize];
        for start in (0..length).step_by(block.len()) {
            let block = &mut block[..BLOCK_BYTES.min(length - start) as usize];
            self.read_file(start, block).ok()?;
            hasher.update(block);
        }
        (self.number_at(length)? == hasher.finalize()).then_some(length)
    }

    fn find_parts(&self) -> Option<Vec<Range<u64>>> {
        let length = self.checked_length()?;
        let mut parts = Vec::new();
        let mut at = 0;
        while at < length {
            let start = start_of(parts.len(), at + 4);
            at = start + u64::from(self.number_at(at)?);
            parts.push(start..at);
        }
        (at == length && parts.len() > FIRST_OF_HEAP).then_some(parts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heap_starts_on_a_block_and_damage_is_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("one");
        let parts = ["layout", "code", "", "[]", "heap", "more"].map(Bytes::from);
        store(&path, &join(&parts), 1);
        let snapshot = Snapshot::open(&path).unwrap();
        assert_eq!(
            snapshot.parts().unwrap()[4..],
            [65536..65540, 131072..131076]
        );
        assert_eq!(snapshot.part(MACHINE_CODE).unwrap(), "code");

        let mut bytes = std::fs::read(&path).unwrap();
        bytes[65537] ^= 1;
        std::fs::write(&path, bytes).unwrap();
        assert_eq!(Snapshot::open(&path).unwrap().parts(), None);
    }
}
