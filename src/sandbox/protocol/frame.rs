//! What crosses the pipes to a worker: three little-endian `u32`s (lane, header length, body length), a JSON header, and
//! a body of raw bytes. Values travel in the body, which JavaScript never parses.

use bytes::{Buf, BufMut, Bytes, BytesMut};

pub const MAX_HEADER_BYTES: usize = 16 << 20;
pub const MAX_BODY_BYTES: usize = 256 << 20;
const PREFIX_BYTES: usize = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// To and from the guest's Python.
    Message = 0,
    Stdout = 1,
    Stderr = 2,
    /// A request of the JavaScript around Pyodide, which blocks for the answer.
    Engine = 3,
    Interrupt = 4,
}

#[derive(Debug, PartialEq)]
pub struct Frame {
    pub lane: Lane,
    pub header: Bytes,
    pub body: Bytes,
}

/// The prefix and the header; the body follows as it is.
pub fn start(lane: Lane, header: &[u8], body_length: usize) -> BytesMut {
    let mut bytes = BytesMut::with_capacity(PREFIX_BYTES + header.len() + body_length.min(4096));
    [lane as usize, header.len(), body_length]
        .into_iter()
        .for_each(|word| bytes.put_u32_le(word as u32));
    bytes.put_slice(header);
    bytes
}

/// Takes one frame off the buffer if it is all there. An oversized one is refused before its bytes arrive.
pub fn take(buffer: &mut BytesMut) -> Result<Option<Frame>, String> {
    let Some(mut prefix) = buffer.get(..PREFIX_BYTES) else {
        return Ok(None);
    };
    let [lane, header, body] = [(); 3].map(|()| prefix.get_u32_le() as usize);
    let lane = *[Lane::Message, Lane::Stdout, Lane::Stderr, Lane::Engine]
        .get(lane)
        .ok_or("a malformed frame")?;
    if header > MAX_HEADER_BYTES || body > MAX_BODY_BYTES {
        return Err(format!(
            "a frame above the limit of {} MB",
            MAX_BODY_BYTES >> 20
        ));
    }
    if buffer.len() < PREFIX_BYTES + header + body {
        buffer.reserve(PREFIX_BYTES + header + body - buffer.len());
        return Ok(None);
    }
    buffer.advance(PREFIX_BYTES);
    Ok(Some(Frame {
        lane,
        header: buffer.split_to(header).freeze(),
        body: buffer.split_to(body).freeze(),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_survives_arriving_byte_by_byte() {
        let whole = [&start(Lane::Message, b"{}", 3)[..], b"abc"].concat();
        let mut buffer = BytesMut::new();
        for byte in &whole {
            assert_eq!(take(&mut buffer), Ok(None));
            buffer.put_u8(*byte);
        }
        assert_eq!(
            take(&mut buffer),
            Ok(Some(Frame {
                lane: Lane::Message,
                header: "{}".into(),
                body: "abc".into()
            }))
        );
    }

    #[test]
    fn an_oversized_frame_is_refused_from_its_prefix() {
        assert!(
            take(&mut start(Lane::Stdout, b"", MAX_BODY_BYTES + 1))
                .unwrap_err()
                .contains("limit")
        );
    }
}
