//! The caching edge, in front of a scripted origin on the loopback interface.

mod disk;
mod forwarding;
mod misses;
mod origin;
mod rfc9111;

use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::sync::Arc;

use headstart_origin::{Config, Statistics};
use tempfile::TempDir;

use self::origin::Origin;
use crate::response::Response;
use crate::rig::{Rig, request};

const MIB: usize = 1 << 20;
const FRESH: &str = "Cache-Control: max-age=600";
/// A response that has a validator, and is stale when it arrives.
const STALE: &str = "Cache-Control: max-age=60|Age: 100|ETag: \"a\"";

/// Field lines, from ones that are separated by `|`.
fn lines(fields: &str) -> String {
    fields.split('|').filter(|line| !line.is_empty()).map(|line| format!("{line}\r\n")).collect()
}

struct Edge {
    rig: Rig,
    origin: Origin,
    config: Config,
    parent: Arc<TempDir>,
}

impl Deref for Edge {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl DerefMut for Edge {
    fn deref_mut(&mut self) -> &mut Rig {
        &mut self.rig
    }
}

impl Edge {
    fn new() -> Self {
        Self::with(|_| {})
    }

    /// The host `test` has the origin.
    fn with(change: impl FnOnce(&mut Config)) -> Self {
        let (origin, mut config) = (Origin::start(), Config::default());
        config.origins.push(format!("test={}", origin.url()).parse().unwrap());
        change(&mut config);
        let parent = Arc::new(TempDir::new().unwrap());
        Self { rig: Rig::of_edge(config.clone(), parent.clone()), origin, config, parent }
    }

    fn restart(self) -> Self {
        drop(self.rig);
        Self { rig: Rig::of_edge(self.config.clone(), self.parent.clone()), ..self }
    }

    #[track_caller]
    fn fetch(&mut self, path: &str, fields: &str) -> Response {
        self.ask(request(path, &lines(fields)))
    }

    /// Sends a request on a new connection, and leaves its response for later.
    fn begin(&mut self, path: &str, fields: &str) -> usize {
        let client = self.connect();
        self.send(client, request(path, &lines(fields)));
        client
    }

    /// Whether the origin is spared a request.
    #[track_caller]
    fn hits(&mut self, path: &str, fields: &str) -> bool {
        let before = self.origin.count();
        let response = self.fetch(path, fields);
        let is_hit = self.origin.count() == before;
        assert_eq!(cache_status(&response).starts_with("hit"), is_hit, "{response:?}");
        is_hit
    }

    /// Whether a response with this `head` to a request with the fields `first` is given to later
    /// ones with the fields `later`. Of those, one is answered from the disk and one from memory.
    #[track_caller]
    fn reuses(&mut self, head: &str, first: &str, later: &str) -> bool {
        let path = format!("/{}", self.origin.count());
        self.origin.say(head);
        let hits = [first; 3].map(|fields| self.hits(&path, fields));
        assert!(!hits[0] && hits[1] == hits[2], "{head}");
        self.origin.say("200|Cache-Control: no-store");
        self.hits(&path, later)
    }

    fn statistics(&self) -> Statistics {
        self.store.edge().unwrap().statistics()
    }

    fn purge(&self, text: &str) -> u64 {
        self.store.edge().unwrap().purge(&text.parse().unwrap()).unwrap()
    }

    /// The heads and slices on the disk, each head before its slices.
    fn files(&self) -> Vec<PathBuf> {
        let shards = fs::read_dir(self.path("")).unwrap().flatten();
        let files = shards.filter_map(|shard| fs::read_dir(shard.path()).ok()).flatten();
        let mut files: Vec<_> = files.flatten().map(|file| file.path()).collect();
        files.sort();
        files
    }
}

/// This cache's parameters in Cache-Status.
fn cache_status(response: &Response) -> &str {
    let member = response.field("Cache-Status").and_then(|list| list.rsplit(", ").next());
    member.and_then(|member| member.strip_prefix("headstart; ")).unwrap_or_default()
}
