//! JSON-RPC as lines, from a peer that may send anything.

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};

/// How much of each end of an oversized line is kept, to find its id in.
const EDGE_BYTES: usize = 128;

#[derive(Default)]
pub struct Line {
    pub bytes: Vec<u8>,
    /// Only its two ends are left.
    pub is_oversized: bool,
}

pub struct LineReader<R> {
    reader: BufReader<R>,
    line: Line,
    max_bytes: usize,
}

impl<R: AsyncRead + Unpin> LineReader<R> {
    pub fn new(stream: R, max_bytes: usize) -> Self {
        Self {
            reader: BufReader::with_capacity(64 << 10, stream),
            line: Line::default(),
            max_bytes,
        }
    }

    #[cfg(target_os = "linux")]
    pub fn stream(&self) -> &R {
        self.reader.get_ref()
    }

    /// Cancel safe.
    pub async fn next(&mut self) -> Option<Line> {
        loop {
            let available = self
                .reader
                .fill_buf()
                .await
                .ok()
                .filter(|available| !available.is_empty())?;
            let (end, line) = (memchr::memchr(b'\n', available), &mut self.line);
            let taken = end.map_or(available.len(), |end| end + 1);
            line.bytes.extend_from_slice(&available[..taken]);
            self.reader.consume(taken);
            line.is_oversized |= line.bytes.len() > self.max_bytes;
            if line.is_oversized {
                line.bytes.drain(EDGE_BYTES..line.bytes.len() - EDGE_BYTES);
            }
            if end.is_some() {
                return Some(std::mem::take(line));
            }
        }
    }
}

pub async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl serde::Serialize,
) -> std::io::Result<()> {
    let mut line = super::exact::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line).await?;
    stream.flush().await
}

/// The id of a message that cannot be parsed, if one of `members` holds its body. SDKs put the id first or last.
pub fn id_of(line: &[u8], members: &[&str]) -> Option<serde_json::Value> {
    let compact = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace([' ', '\r', '\n'], "");
    let (head, tail) = (
        compact(&line[..line.len().min(EDGE_BYTES)]),
        compact(&line[line.len().saturating_sub(EDGE_BYTES)..]),
    );
    let (before, _) = members
        .iter()
        .find_map(|member| head.split_once(&format!("\"{member}\":")))?;
    let (_, id) = before
        .split_once("\"id\":")
        .or(tail.rsplit_once("\"id\":"))?;
    serde_json::from_str(id.split([',', '}']).next()?).ok()
}

/// Without a log's unfinished line ahead of it, bytes that are not UTF-8, and the half of a surrogate pair that
/// JavaScript leaves when it cuts a string.
pub fn repaired(line: &[u8]) -> String {
    let text = String::from_utf8_lossy(line);
    let mut rest = &text[text.find("{\"").unwrap_or(0)..];
    let unit = |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let mut whole = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\\') {
        whole.push_str(&rest[..at]);
        rest = &rest[at..];
        let length = match (unit(rest), rest.get(6..).and_then(unit)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => 12,
            (Some(0xd800..=0xdfff), _) => 6,
            _ => rest.ceil_char_boundary(2),
        };
        whole.push_str(if length == 6 {
            "\u{fffd}"
        } else {
            &rest[..length]
        });
        rest = &rest[length..];
    }
    whole + rest
}
