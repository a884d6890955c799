//! What an edge's tasks share.

use std::sync::{Arc, Mutex};

use crate::catalog::Catalog;
use crate::client::Client;
use crate::flights::Flights;
use crate::sync::lock;

pub(crate) struct Context {
    pub catalog: Arc<Catalog>,
    pub flights: Arc<Flights>,
    /// A reload replaces it.
    pub client: Mutex<Arc<Client>>,
    /// This server in the Via of its requests. No other has the same.
    pub name: String,
    pub runtime: tokio::runtime::Handle,
}

impl Context {
    pub fn client(&self) -> Arc<Client> {
        lock(&self.client).clone()
    }
}
