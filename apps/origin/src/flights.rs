//! Collapsing concurrent requests into one fetch.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hyper::StatusCode;
use tokio::sync::watch;

use crate::disk::Name;
use crate::request::Outbound;
use crate::sync::lock;

/// For this long after a response that could not be stored, its URL's requests do not collapse.
const PASS_TIME: Duration = Duration::from_secs(120);
/// The most such URLs. Past it, all are forgotten.
const MAX_PASSES: usize = 1 << 16;

type Ending = Option<Result<(), StatusCode>>;

#[derive(Default)]
pub(crate) struct Flights {
    under_way: Mutex<HashMap<Name, watch::Receiver<Ending>>>,
    passes: Mutex<HashMap<(Name, bool), Instant>>,
}

/// A fetch that others wait for. It ends when the head of its response has been dealt with.
pub(crate) struct Flight {
    flights: Arc<Flights>,
    name: Name,
    ending: watch::Sender<Ending>,
}

pub(crate) struct Waiter(watch::Receiver<Ending>);

impl Flights {
    /// The caller's own flight, unless one is under way.
    pub fn join(self: &Arc<Self>, name: Name) -> Result<Flight, Waiter> {
        let mut under_way = lock(&self.under_way);
        if let Some(receiver) = under_way.get(&name) {
            return Err(Waiter(receiver.clone()));
        }
        let (ending, receiver) = watch::channel(None);
        under_way.insert(name, receiver);
        Ok(Flight { flights: self.clone(), name, ending })
    }

    /// Whether the last response to such a request could not be stored.
    pub fn is_passing(&self, request: &Outbound) -> bool {
        lock(&self.passes).get(&pass_key(request)).is_some_and(|since| since.elapsed() < PASS_TIME)
    }

    pub fn set_passing(&self, request: &Outbound, is_passing: bool) {
        let mut passes = lock(&self.passes);
        if !is_passing {
            passes.remove(&pass_key(request));
            return;
        }
        if passes.len() >= MAX_PASSES {
            passes.clear();
        }
        passes.insert(pass_key(request), Instant::now());
    }
}

fn pass_key(request: &Outbound) -> (Name, bool) {
    (Name::head(&request.url, &[]), request.is_authorized)
}

impl Flight {
    pub fn end(self, result: Result<(), StatusCode>) {
        self.ending.send_replace(Some(result));
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        lock(&self.flights.under_way).remove(&self.name);
    }
}

impl Waiter {
    /// Whether the origin answered. `None` if the flight was given up before it began.
    pub async fn ending(mut self) -> Ending {
        // The sender goes only after the flight has left the table.
        while self.0.changed().await.is_ok() {}
        *self.0.borrow()
    }
}
