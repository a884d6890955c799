//! The life of a request that has gone to the edge.

use std::task::Poll;

use headstart_origin::Outcome;
use headstart_stack::Stream;

use super::FileService;
use crate::answer::Responder;
use crate::forward::{Stage, Uploaded};
use crate::head::Persistence;
use crate::relay::Relay;
use crate::request::Request;
use crate::responses::Outline;
use crate::session::{Exchange, Hold, Phase, Session};
use crate::status::Status;
use crate::store::{Priority, Reply, Requester};
use crate::transfer::Progress;

impl FileService {
    /// Passes on the request's body, and then the response. Returns whether there may be more to do.
    #[cold]
    pub(super) fn forward(
        &mut self,
        session: &mut Session,
        exchange: &mut Exchange,
        stream: &mut impl Stream,
        requester: &mut Requester,
        input: &mut &[u8],
    ) -> bool {
        let Some(forward) = &mut exchange.forward else { return true };
        let uploaded = forward.upload(input, requester.now);
        let fault = match uploaded {
            Uploaded::Invalid => Some(Status::BadRequest),
            Uploaded::Starved(_) if session.phase == Phase::InputEnded => Some(Status::BadRequest),
            Uploaded::Starved(since) if requester.now - since >= self.config().send_timeout => {
                Some(Status::RequestTimeout)
            }
            _ => None,
        };
        if fault.is_some() {
            (forward.upload, forward.is_last) = (None, true);
        }
        let before = stream.unacknowledged();
        let progress = match &mut forward.stage {
            Stage::Waiting(pending) => {
                let refusal = fault.map(|status| Poll::Ready(Some(Reply::Refused(status))));
                if let Poll::Ready(reply) = refusal.unwrap_or_else(|| pending.poll(&forward.waker))
                {
                    let reply = reply.unwrap_or(Reply::Refused(Status::Unavailable));
                    return self.begin_reply(reply, session, exchange, stream, requester);
                }
                Progress::Fetching
            }
            Stage::Relaying(relay) => {
                let Responder { index, buffer, .. } = &mut self.responder;
                let progress = relay.send(stream, (index, buffer), requester, &forward.waker);
                if let (Progress::Finished, Some(id)) = (progress, exchange.response) {
                    self.tracker.set_size(id, relay.written);
                }
                progress
            }
        };
        let has_more = self.note_progress((progress, before), session, exchange, stream, requester);
        if let (Uploaded::Starved(since), None, Hold::Origin) = (uploaded, fault, exchange.hold) {
            exchange.hold = Hold::Body(since);
        }
        has_more
    }

    /// Writes the head of the response. Returns whether there may be more to do.
    fn begin_reply(
        &mut self,
        reply: Reply,
        session: &mut Session,
        exchange: &mut Exchange,
        stream: &mut impl Stream,
        requester: &mut Requester,
    ) -> bool {
        let Some(mut forward) = exchange.forward.take() else { return true };
        let head = std::mem::take(&mut forward.head);
        let mut request = Request::refused(&head);
        let has_unread_body =
            forward.is_last || forward.upload.as_ref().is_some_and(|it| !it.is_all_read());
        if session.phase != Phase::LastResponse && !has_unread_body {
            request.persistence = request.persistence_after_body;
        }
        let (began, responder) = (forward.began, &mut self.responder);
        let outline = match reply {
            Reply::Stored { file, reader, cache_status, prebuilt } => {
                responder.index.admit(&file, prebuilt, requester.now);
                let outline;
                (outline, exchange.transfer) = responder.send_stored(
                    (file, reader, cache_status),
                    &request,
                    stream,
                    requester,
                );
                outline
            }
            Reply::Relayed(relayed) => {
                let scratch = (responder.index.config(), &mut responder.buffer);
                let (outline, relay) = Relay::start(relayed, &mut request, scratch, stream);
                exchange.forward = relay.map(|relay| {
                    forward.stage = Stage::Relaying(relay);
                    forward
                });
                outline
            }
            Reply::Refused(status) => {
                let is_miss = matches!(status, Status::BadGateway | Status::GatewayTimeout);
                let outline = responder.refuse(status, &request, None, stream);
                Outline { cache: is_miss.then_some(Outcome::Miss), ..outline }
            }
        };
        exchange.response = self.tracker.begin(outline, began, || request.text(), stream);
        (exchange.hold, requester.priority) = (Hold::None, Priority::UnderWay);
        if request.persistence == Persistence::Close {
            session.phase = Phase::LastResponse;
        }
        exchange.is_under_way()
            || self.note_progress((Progress::Finished, 0), session, exchange, stream, requester)
    }
}
