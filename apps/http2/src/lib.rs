//! HTTP/2's frames (RFC 9113), without I/O or the state of streams.
//!
//! ```
//! use headstart_http2::{Frame, Reader, write};
//!
//! let mut wire = Vec::new();
//! write::settings(&[], &mut wire);
//! write::ping(*b"12345678", false, &mut wire);
//!
//! let (mut reader, mut input) = (Reader::new(16 << 10), &wire[..]);
//! assert!(matches!(reader.read(&mut input)?, Some(Frame::Settings(_))));
//! assert_eq!(reader.read(&mut input)?, Some(Frame::Ping { data: *b"12345678", ack: false }));
//! assert_eq!(reader.read(&mut input)?, None);
//! # Ok::<(), headstart_http2::ConnectionError>(())
//! ```

mod encoder;
mod error;
mod frame;
mod indexed;
mod reader;
mod settings;
pub mod write;

pub use encoder::{Encoder, FieldList};
pub use error::{ConnectionError, ErrorCode};
pub use frame::{
    ALPN, DEFAULT_WINDOW, Frame, HEADER_LEN, MAX_PAYLOAD, MAX_WINDOW, PREFACE, StreamId,
};
pub use reader::Reader;
pub use ringline_h2::hpack::HeaderField as Field;
pub use settings::{Setting, Settings};
