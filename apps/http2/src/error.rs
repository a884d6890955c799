//! Why a stream or a connection ends (RFC 9113 §5.4 and §7).

use std::fmt;

/// The code in RST_STREAM or GOAWAY. A peer may send one that is not named here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u32);

macro_rules! codes {
    ($($name:ident $value:literal,)*) => {
        impl ErrorCode {
            $(
                #[doc = concat!("`", stringify!($name), "` of RFC 9113 §7.")]
                pub const $name: Self = Self($value);
            )*
        }

        impl fmt::Display for ErrorCode {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.0 {
                    $($value => f.write_str(stringify!($name)),)*
                    other => write!(f, "error code {other:#x}"),
                }
            }
        }
    };
}

codes! {
    NO_ERROR 0,
    PROTOCOL_ERROR 1,
    INTERNAL_ERROR 2,
    FLOW_CONTROL_ERROR 3,
    SETTINGS_TIMEOUT 4,
    STREAM_CLOSED 5,
    FRAME_SIZE_ERROR 6,
    REFUSED_STREAM 7,
    CANCEL 8,
    COMPRESSION_ERROR 9,
    CONNECT_ERROR 10,
    ENHANCE_YOUR_CALM 11,
    INADEQUATE_SECURITY 12,
    HTTP_1_1_REQUIRED 13,
}

/// A fault of the peer after which the connection cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} ({code})")]
pub struct ConnectionError {
    /// For GOAWAY.
    pub code: ErrorCode,
    /// What the peer sent, for GOAWAY's debug data and for messages.
    pub reason: &'static str,
}

impl ConnectionError {
    /// The peer broke a rule that has no code of its own.
    pub const fn protocol(reason: &'static str) -> Self {
        Self { code: ErrorCode::PROTOCOL_ERROR, reason }
    }

    /// The peer passed one of our bounds (§10.5).
    pub const fn excessive(reason: &'static str) -> Self {
        Self { code: ErrorCode::ENHANCE_YOUR_CALM, reason }
    }

    /// The peer overran or overflowed a window.
    pub const fn flow_control(reason: &'static str) -> Self {
        Self { code: ErrorCode::FLOW_CONTROL_ERROR, reason }
    }

    pub(crate) const fn frame_size(reason: &'static str) -> Self {
        Self { code: ErrorCode::FRAME_SIZE_ERROR, reason }
    }
}
