//! What a reload replaces.

use std::io;
use std::sync::Arc;

use super::folder::{Folder, Root};
use crate::Config;

pub(crate) struct Settings {
    pub config: Config,
    /// `None` if responses come from an edge.
    pub(super) folder: Option<Arc<Folder>>,
    /// Counts the reloads. What a core has cached under a lower one is looked up again.
    pub(super) generation: u32,
}

impl Settings {
    pub(super) fn root(&self) -> io::Result<Root<'_>> {
        self.folder.as_ref().ok_or(io::ErrorKind::NotFound)?.root(&self.config)
    }
}
