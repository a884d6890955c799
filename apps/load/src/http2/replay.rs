//! Runs a connection over a server's whole byte stream, for tests and fuzzing.

use headstart_http2::{ConnectionError, FieldList, Frame, PREFACE, Reader};
use headstart_stack::Instant;

use super::{Connection, Event, Http2};

/// The requests are numbered from zero, and have the streams 1, 3 and 5.
pub(crate) const REQUESTS: usize = 3;

/// How one request fared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fate {
    pub body: usize,
    /// `None` if its stream is still open.
    pub end: Option<Event>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Replay {
    pub fates: [Fate; REQUESTS],
    pub error: Option<ConnectionError>,
}

/// Sends the requests, each with a body of `upload` bytes, and then delivers `pieces`. Panics if a
/// request is lost or ends twice, or if the client writes a wrong frame.
pub(crate) fn replay<'a>(
    options: Http2,
    upload: u32,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> Replay {
    let (mut out, mut fields, mut fates) =
        (Vec::new(), FieldList::default(), [Fate::default(); REQUESTS]);
    let mut connection = Connection::new(options, false, &mut out);
    fields.push(b":method", b"PUT");
    for request in 0..REQUESTS {
        connection.send(request, (&fields, upload), Instant::ZERO, &mut out);
    }
    let error = pieces.into_iter().find_map(|piece| {
        while let Some((_, header, part)) = connection.next_upload() {
            assert!(part.end <= upload as usize);
            out.extend(header);
            out.resize(out.len() + part.len(), 0);
        }
        let record = |request: usize, event| match (&mut fates[request], event) {
            (Fate { end: Some(end), .. }, _) => panic!("{event:?} after {end:?}"),
            (_, Event::FirstByte) => {}
            (fate, Event::Body(len)) => fate.body += len,
            (fate, _) => fate.end = Some(event),
        };
        connection.receive(piece, &mut out, record).err()
    });
    let open = (0..REQUESTS).filter(|&request| fates[request].end.is_none());
    assert!(connection.into_requests().eq(open));
    let (mut reader, mut written) = (Reader::new(1 << 10), &out[PREFACE.len()..]);
    while let Some(frame) = reader.read(&mut written).expect("the client's frames are valid") {
        assert!(!matches!(frame, Frame::Invalid { .. }));
    }
    Replay { fates, error }
}
