//! What a file's record holds of a response that an edge has stored.

use std::sync::Arc;

use headstart_origin::{CacheStatus, Object};

use crate::head::Head;
use crate::status::Status;

pub(crate) struct StoredResponse {
    pub head: Arc<headstart_origin::Head>,
    pub object: Arc<Object>,
    /// The members of Cache-Status from caches nearer the origin, each followed by a comma.
    pub earlier_statuses: Vec<u8>,
}

impl StoredResponse {
    /// Writes the lines that differ from one use to the next.
    pub fn start_head<'a>(
        &self,
        buffer: &'a mut Vec<u8>,
        status: Option<Status>,
        cache_status: CacheStatus,
    ) -> Head<'a> {
        let mut head = Head::start_forwarded(buffer, status.map_or(self.head.status, Status::code));
        head.text("Age: ").number(self.head.age().as_secs()).text("\r\n");
        head.cache_status(&self.earlier_statuses, cache_status);
        head
    }
}
