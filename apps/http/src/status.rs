//! The statuses that the service answers with.

macro_rules! statuses {
    ($($variant:ident $code:literal $reason:literal,)*) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub(crate) enum Status {
            #[default]
            $($variant,)*
        }

        impl Status {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn code(self) -> u16 {
                match self { $(Self::$variant => $code,)* }
            }

            /// The code and the reason phrase.
            pub fn text(self) -> &'static str {
                match self { $(Self::$variant => concat!($code, " ", $reason),)* }
            }
        }
    };
}

statuses! {
    Ok 200 "OK",
    NoContent 204 "No Content",
    PartialContent 206 "Partial Content",
    MovedPermanently 301 "Moved Permanently",
    NotModified 304 "Not Modified",
    BadRequest 400 "Bad Request",
    Forbidden 403 "Forbidden",
    NotFound 404 "Not Found",
    MethodNotAllowed 405 "Method Not Allowed",
    RequestTimeout 408 "Request Timeout",
    PreconditionFailed 412 "Precondition Failed",
    UriTooLong 414 "URI Too Long",
    RangeNotSatisfiable 416 "Range Not Satisfiable",
    Misdirected 421 "Misdirected Request",
    FieldsTooLarge 431 "Request Header Fields Too Large",
    InternalError 500 "Internal Server Error",
    NotImplemented 501 "Not Implemented",
    BadGateway 502 "Bad Gateway",
    Unavailable 503 "Service Unavailable",
    GatewayTimeout 504 "Gateway Timeout",
    Loop 508 "Loop Detected",
}
