//! What can be wrong with the user's input, and what can go wrong in a run.

/// A URL, header, list or other setting that cannot be used. The text names the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InputError(pub(crate) String);

macro_rules! invalid {
    ($($format:tt)*) => { $crate::InputError(format!($($format)*)) };
}
pub(crate) use invalid;

macro_rules! kinds {
    ($($variant:ident $name:literal $step:literal $text:literal,)*) => {
        /// Why a request or a connection failed.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum ErrorKind { $($variant,)* }

        impl ErrorKind {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name used in results and thresholds.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The step of an exchange at which this happens.
            pub fn step(self) -> &'static str {
                match self { $(Self::$variant => $step,)* }
            }

            pub fn text(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

kinds! {
    NoRoute "no_route" "routing" "no route: give an --addr in the server's subnet, or a --gateway",
    NoNeighbour "no_neighbour" "ARP" "the next hop did not answer: check the link, --addr, --gateway and --vlan",
    Refused "refused" "SYN" "connection refused: nothing listens on that port",
    Unreachable "unreachable" "SYN" "ICMP reported the server unreachable",
    ConnectTimeout "connect_timeout" "SYN" "the handshake got no answer: check firewalls and the route back",
    Tls "tls" "TLS" "TLS failed",
    TlsTimeout "tls_timeout" "TLS" "the TLS handshake did not finish within --timeout",
    Timeout "timeout" "HTTP" "no complete response within --timeout",
    Reset "reset" "HTTP" "the server reset the connection",
    Closed "closed" "HTTP" "the server closed before the response was complete",
    Malformed "malformed" "HTTP" "the response was not valid HTTP/1",
    NoHttp2 "no_http2" "HTTP" "the server does not speak HTTP/2 on this port: turn it on there, or leave out --http2 and --streams",
    StreamReset "stream_reset" "HTTP" "the server reset the stream",
    RefusedStream "refused_stream" "HTTP" "the server refused the stream, and took no repeat of it within --timeout",
    GoAway "goaway" "HTTP" "the server sent GOAWAY with an error",
    Unfinished "unfinished" "HTTP" "still waiting when the run was stopped",
    Unsent "unsent" "HTTP" "due, but never sent: no connection was free before the run ended",
    Local "local" "connect" "no free source port, connection or memory here: give a range with --addr",
}

impl ErrorKind {
    /// The request was given up while it waited, so its latency is at least the time so far.
    pub fn cuts_a_wait_short(self) -> bool {
        use ErrorKind::*;
        matches!(
            self,
            NoNeighbour
                | ConnectTimeout
                | TlsTimeout
                | Timeout
                | RefusedStream
                | Unfinished
                | Unsent
        )
    }
}
