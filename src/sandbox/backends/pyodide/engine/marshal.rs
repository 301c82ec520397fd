//! JSON text to Python's `marshal` format, inside the worker. Python's own parser is slow in WebAssembly, and loads
//! this about four times as fast. Whatever it would read otherwise than serde is left to it.

use std::fmt;

use ahash::HashMap;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

/// The output can be two and a half times the input, and has to fit beside Python's heap.
const MAX_JSON_BYTES: usize = 64 << 20;
/// Short strings that recur, such as keys, become one object each.
const MAX_SHARED_BYTES: usize = 64;
const MAX_SHARED_STRINGS: usize = 8192;
/// On a type code: the object gets the next number, by which `r` refers to it.
const NUMBERED: u8 = 0x80;
const DIGIT_BITS: u32 = 15;

/// `None` if Python has to parse it.
pub fn from_json(json: &[u8]) -> Option<Vec<u8>> {
    if json.len() > MAX_JSON_BYTES {
        return None;
    }
    let mut parser = serde_json::Deserializer::from_str(std::str::from_utf8(json).ok()?);
    let mut writer = Writer {
        bytes: Vec::with_capacity(json.len()),
        ..Writer::default()
    };
    (&mut writer)
        .deserialize(&mut parser)
        .and_then(|()| parser.end())
        .ok()?;
    Some(writer.bytes)
}

#[derive(Default)]
struct Writer<'json> {
    bytes: Vec<u8>,
    numbers: HashMap<&'json str, usize>,
}

impl<'json> Writer<'json> {
    fn short_string(&mut self, text: &'json str) {
        match self.numbers.get(text) {
            Some(&number) => self.word(b'r', number as u32),
            None if self.numbers.len() < MAX_SHARED_STRINGS => {
                self.string(NUMBERED, text);
                self.numbers.insert(text, self.numbers.len());
            }
            None => self.string(0, text),
        }
    }

    fn word(&mut self, code: u8, word: u32) {
        let [a, b, c, d] = word.to_le_bytes();
        self.bytes.extend_from_slice(&[code, a, b, c, d]);
    }

    fn string(&mut self, flag: u8, text: &str) {
        self.word(
            flag | if text.is_ascii() { b'a' } else { b'u' },
            text.len() as u32,
        );
        self.bytes.extend_from_slice(text.as_bytes());
    }

    fn integer(&mut self, value: i128) {
        if let Ok(small) = i32::try_from(value) {
            return self.word(b'i', small.cast_unsigned());
        }
        let size = value.unsigned_abs();
        let digits = size.ilog2() / DIGIT_BITS + 1;
        self.word(
            b'l',
            if value < 0 {
                digits.wrapping_neg()
            } else {
                digits
            },
        );
        for place in 0..digits {
            let digit = (size >> (place * DIGIT_BITS)) as u16 & ((1 << DIGIT_BITS) - 1);
            self.bytes.extend_from_slice(&digit.to_le_bytes());
        }
    }
}

impl<'json> DeserializeSeed<'json> for &mut Writer<'json> {
    type Value = ();

    fn deserialize<D: Deserializer<'json>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'json> Visitor<'json> for &mut Writer<'json> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.bytes.push(b'N');
        Ok(())
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.bytes.push(if value { b'T' } else { b'F' });
        Ok(())
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.integer(value.into());
        Ok(())
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.integer(value.into());
        Ok(())
    }

    fn visit_f64<E: Error>(self, value: f64) -> Result<(), E> {
        // serde makes floats of `-0` and of integers beyond 64 bits.
        if value.abs() >= i64::MAX as f64 || value == 0.0 && value.is_sign_negative() {
            return Err(E::custom("it may be an integer"));
        }
        self.bytes.push(b'g');
        self.bytes.extend_from_slice(&value.to_le_bytes());
        Ok(())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.string(0, text);
        Ok(())
    }

    fn visit_borrowed_str<E>(self, text: &'json str) -> Result<(), E> {
        if text.len() > MAX_SHARED_BYTES {
            self.string(0, text)
        } else {
            self.short_string(text)
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'json>>(self, mut items: A) -> Result<(), A::Error> {
        self.word(b'[', 0);
        let (start, mut count) = (self.bytes.len(), 0_u32);
        while items.next_element_seed(&mut *self)?.is_some() {
            count += 1;
        }
        self.bytes[start - 4..start].copy_from_slice(&count.to_le_bytes());
        Ok(())
    }

    fn visit_map<A: MapAccess<'json>>(self, mut fields: A) -> Result<(), A::Error> {
        self.bytes.push(b'{');
        while fields.next_key_seed(&mut *self)?.is_some() {
            fields.next_value_seed(&mut *self)?;
        }
        self.bytes.push(b'0');
        Ok(())
    }
}
