//! Responses that carry no file: errors, redirects and preflights.

use headstart_stack::Stream;

use super::Responder;
use crate::head::Head;
use crate::request::{Method, Request};
use crate::responses::Outline;
use crate::status::Status;
use crate::store::File;
use crate::{Config, cors, header, path};

impl Responder {
    /// OPTIONS is answered only where pages of other origins are allowed.
    #[cold]
    pub(super) fn status_of_other_method(&mut self, request: &Request<'_>) -> Status {
        let config = self.index.config();
        let path = header_path(request.target, config, &mut self.path);
        let allowed = cors::is_allowed(header::Selection::new(&config.headers, path));
        if allowed && request.method == Method::Options {
            Status::NoContent
        } else {
            Status::MethodNotAllowed
        }
    }

    /// Writes a response that carries no file. Its body, if it may have one, is its status.
    #[cold]
    pub fn refuse(
        &mut self,
        status: Status,
        request: &Request<'_>,
        file: Option<&File>,
        stream: &mut impl Stream,
    ) -> Outline {
        let mut head = Head::start(&mut self.buffer, status, self.calendar.date(stream.now()));
        if status == Status::MovedPermanently {
            let path = path::resolve(request.target, &mut self.path).unwrap_or_default();
            path::write_folder_location(path, request.target, head.text("Location: ").0);
            head.text("\r\n");
        }
        let config = self.index.config();
        let path = file
            .and_then(File::path)
            .unwrap_or_else(|| header_path(request.target, config, &mut self.path));
        let headers = header::Selection::new(&config.headers, path);
        for header in headers.iter().filter(|header| header.suits_any_status) {
            head.field(&header.name, &header.value);
        }
        cors::write_exposed(headers, &mut head);
        match (status, file) {
            (Status::NoContent | Status::MethodNotAllowed, _) => {
                let cors = cors::is_allowed(headers);
                head.field("Allow", if cors { "GET, HEAD, OPTIONS" } else { "GET, HEAD" });
            }
            (Status::Unavailable, _) => _ = head.field("Retry-After", "1"),
            (Status::RangeNotSatisfiable, Some(file)) => {
                head.text("Content-Range: bytes */").number(file.size()).text("\r\n");
            }
            _ => {}
        }
        if status == Status::NoContent {
            let requested = request.other_field("access-control-request-headers");
            cors::write_preflight(headers, requested, &mut head);
            stream.write_copy(head.end(request.persistence).0);
            return Outline::new(status, 0);
        }
        let size = status.text().len() as u64 + 1;
        head.field("Content-Type", "text/plain").content_length(size).end(request.persistence);
        let has_body = request.method != Method::Head;
        if has_body {
            head.text(status.text()).text("\n");
        }
        stream.write_copy(head.0);
        Outline::new(status, if has_body { size } else { 0 })
    }
}

/// The path that header patterns are matched with when no file answers `target`.
fn header_path<'a>(target: &[u8], config: &Config, out: &'a mut Vec<u8>) -> &'a [u8] {
    if path::decode_into(target, out).is_err() {
        return &[];
    }
    if let Some(index) = config.index.first().filter(|_| out.ends_with(b"/")) {
        out.extend(index.as_bytes());
    }
    out
}
