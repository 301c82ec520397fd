//! Server-sent events of a bounded size.

use std::io;

use futures::StreamExt;
use futures::stream::BoxStream;
use rmcp::transport::streamable_http_client::SseError;

use super::setup::MAX_MESSAGE_BYTES;

pub type Events = BoxStream<'static, Result<sse_stream::Sse, SseError>>;

/// The parser has no limit of its own, so an event that grows too large is an error here.
pub fn of_response(response: reqwest::Response) -> Events {
    let mut unfinished_bytes = 0;
    let mut last_byte = b'\n';
    let chunks = response.bytes_stream().map(move |chunk| {
        let chunk = chunk.map_err(io::Error::other)?;
        // A blank line ends an event, and may be split between two chunks.
        let starts_blank = last_byte == b'\n' && chunk.starts_with(b"\n");
        let has_blank = [&b"\n\n"[..], b"\n\r", b"\r\r"]
            .iter()
            .any(|end| memchr::memmem::find(&chunk, end).is_some());
        last_byte = chunk.last().copied().unwrap_or(last_byte);
        unfinished_bytes = if starts_blank || has_blank {
            0
        } else {
            unfinished_bytes + chunk.len()
        };
        if unfinished_bytes > MAX_MESSAGE_BYTES {
            return Err(io::Error::other(format!(
                "an event is larger than {} MB",
                MAX_MESSAGE_BYTES >> 20
            )));
        }
        Ok(chunk)
    });
    sse_stream::SseStream::from_bytes_stream(chunks).boxed()
}
