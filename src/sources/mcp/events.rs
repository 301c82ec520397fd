//! Server-sent events of a bounded size.

use std::io;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use rmcp::transport::streamable_http_client::SseError;

use super::setup::MAX_MESSAGE_BYTES;

pub type Events = BoxStream<'static, Result<sse_stream::Sse, SseError>>;

/// The parser ends the stream at a byte that is not UTF-8. A character that two chunks share waits in `held_back`.
fn as_utf8(chunk: Bytes, held_back: &mut Vec<u8>) -> Bytes {
    if held_back.is_empty() && std::str::from_utf8(&chunk).is_ok() {
        return chunk;
    }
    let mut bytes = [&held_back[..], &chunk].concat();
    let unfinished = bytes
        .utf8_chunks()
        .last()
        .map_or(0, |last| last.invalid().len());
    *held_back = bytes.split_off(bytes.len() - unfinished);
    String::from_utf8_lossy(&bytes).into_owned().into()
}

/// The parser has no limit of its own, so an event that grows too large is an error here.
pub fn of_response(response: reqwest::Response) -> Events {
    let mut unfinished_bytes = 0;
    let mut held_back = Vec::new();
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
        Ok(as_utf8(chunk, &mut held_back))
    });
    sse_stream::SseStream::from_bytes_stream(chunks).boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_survives_any_cut_and_a_stray_byte_costs_only_itself() {
        let bytes = ["é😀".as_bytes(), b"\xff", "語\n".as_bytes()].concat();
        for size in 1..bytes.len() {
            let mut held_back = Vec::new();
            let chunks = bytes
                .chunks(size)
                .map(|chunk| as_utf8(Bytes::copy_from_slice(chunk), &mut held_back));
            assert_eq!(
                Vec::from_iter(chunks).concat(),
                "é😀\u{fffd}語\n".as_bytes()
            );
        }
    }
}
