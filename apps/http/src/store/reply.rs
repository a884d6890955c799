//! An edge's reply, made ready for a core on the edge's own thread.

use std::sync::Arc;

use headstart_origin::{CacheStatus, Reader, Relayed, Stored};

use super::budget::Ceiling;
use super::disk::Disk;
use super::file::{ContentId, FILE_OVERHEAD, File, Prebuilt, Source};
use super::stored::StoredResponse;
use crate::condition::Validators;
use crate::forwarded::ForwardedFields;
use crate::head::Head;
use crate::status::Status;

/// What the edge's own records of a response take, apart from their strings.
const EDGE_OVERHEAD: usize = 1024;

pub(crate) enum Reply {
    Stored {
        file: Arc<File>,
        reader: Reader,
        cache_status: CacheStatus,
        /// It is there if the core may answer later requests from the file.
        prebuilt: Option<Prebuilt>,
    },
    Relayed(Relayed),
    Refused(Status),
}

impl Reply {
    pub(super) fn new(reply: headstart_origin::Reply, url: &[u8], disk: &Disk) -> Self {
        match reply {
            headstart_origin::Reply::Stored(stored) => Self::stored(stored, url, disk),
            headstart_origin::Reply::Relayed(relayed) => Self::Relayed(relayed),
            headstart_origin::Reply::Refused(code) => {
                let status = Status::ALL.iter().find(|status| status.code() == code);
                Self::Refused(status.copied().unwrap_or(Status::BadGateway))
            }
        }
    }

    fn stored(stored: Stored, url: &[u8], disk: &Disk) -> Self {
        let file = Arc::new(describe(&stored, url, disk));
        let Stored { head, reader, cache_status, .. } = stored;
        let is_reusable = head.is_current()
            && reader.object().is_complete()
            && !head.freshness().is_zero()
            && head.is_selected_by_client()
            && file.lease.bytes() > 0;
        let copy = |body: &mut [u8]| {
            Ok(reader.whole().inspect(|whole| body.copy_from_slice(whole)).is_some())
        };
        let lease_for = |len| disk.budget.lease(len, Ceiling::All);
        let prebuilt = is_reusable.then(|| disk.prebuild(&file, lease_for, copy).ok()?).flatten();
        Self::Stored { file, reader, cache_status, prebuilt }
    }
}

/// What a core finds a response by: its URL, and after a line's end its selector if it has one.
fn key(url: &[u8], selector: &[u8]) -> Vec<u8> {
    if selector.is_empty() { url.to_owned() } else { [url, b"\n", selector].concat() }
}

fn describe(stored: &Stored, url: &[u8], disk: &Disk) -> File {
    let (Stored { head, reader, size, .. }, settings) = (stored, disk.settings());
    let target = &url[url.iter().position(|&byte| byte == b'/').unwrap_or(0)..];
    let is_shared_success = head.is_current() && head.status < 300;
    let fields = ForwardedFields::new(&head.fields, &settings.config, target, is_shared_success);
    let (mut content_type, mut content_lines, mut cache_lines) = Default::default();
    fields.for_each(|name, value| match &name.to_ascii_lowercase()[..] {
        b"accept-ranges" => {}
        b"content-type" => content_type = value.to_owned(),
        b"content-encoding" | b"content-language" | b"content-disposition" => {
            Head(&mut content_lines).raw_field(name, value);
        }
        _ => _ = Head(&mut cache_lines).raw_field(name, value),
    });
    let date = |name| head.fields.date(name).map(|time| time.as_secs());
    // RFC 9111 §4.3.2
    let validators = Validators {
        etag: head.fields.get("etag").unwrap_or_default().to_owned(),
        modified: date("last-modified").or(date("date")).unwrap_or(u64::MAX),
        is_date_strong: head.has_strong_date(),
    };
    let key = key(url, &head.selector);
    let strings = 3 * key.len() + 2 * (cache_lines.len() + content_lines.len());
    let lease = disk.budget.lease(FILE_OVERHEAD + EDGE_OVERHEAD + strings, Ceiling::All);
    let (object, earlier_statuses) = (reader.object().clone(), fields.earlier_statuses());
    File {
        key: key.into(),
        content: ContentId(object.version(), *size),
        source: Source::Edge(StoredResponse { head: head.clone(), object, earlier_statuses }),
        size: *size,
        lost: false.into(),
        cached: false.into(),
        generation: settings.generation,
        lease: lease.unwrap_or_else(|| disk.budget.empty_lease()),
        validators,
        content_type,
        cache_lines,
        content_lines,
    }
}
