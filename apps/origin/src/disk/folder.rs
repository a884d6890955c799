//! Claiming a folder for the cache, without harm to one that holds something else.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, fchown};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use cap_std::fs::{Dir, OpenOptions};
use rustix::fs::{Access, access};

use super::name::{SHARDS, shard_path};
use crate::Error;

/// An empty file with this name and then the format's number marks a folder as a cache.
const MARKER_PREFIX: &str = "headstart-cache-";
const MARKER: &str = "headstart-cache-1";
/// A server that was killed a moment ago may still hold the lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// A folder that holds a cache and nothing else, and that no other server uses.
#[derive(Debug)]
pub struct CacheFolder {
    pub(super) dir: Dir,
    pub(super) path: PathBuf,
    _lock: fs::File,
}

impl CacheFolder {
    /// Makes the folder if it is missing. An empty one is given to `owner`, a user and a group.
    pub fn open(path: &Path, owner: Option<(u32, u32)>) -> Result<Self, Error> {
        let open = || {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(not_a_folder)?;
            let is_new = !is_marked(path)?;
            let lock = fs::File::open(path)?;
            wait_for_lock(&lock)?;
            let dir = Dir::from_std_file(fs::File::open(path)?);
            if is_new {
                dir.open_with(MARKER, OpenOptions::new().write(true).create(true))?;
                // Without its marker, the folder would be refused after a loss of power.
                lock.sync_all()?;
                owner.map_or(Ok(()), |(user, group)| fchown(&lock, Some(user), Some(group)))?;
            }
            access(path, Access::WRITE_OK)?;
            Ok(Self { dir, path: path.to_owned(), _lock: lock })
        };
        open().map_err(|cause| Error::Folder { path: path.to_owned(), cause })
    }

    /// Whether `path` is the folder of a cache.
    pub fn is_at(path: &Path) -> bool {
        path.join(MARKER).is_file()
    }

    /// Whether [`CacheFolder::open`] would do, once no server uses the folder. Changes nothing.
    pub fn check(path: &Path) -> Result<(), Error> {
        let check = || {
            match is_marked(path) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    return Err(not_a_folder(error));
                }
                _ => {}
            }
            let nearest = path.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
            Ok(access(nearest, Access::WRITE_OK)?)
        };
        check().map_err(|cause| Error::Folder { path: path.to_owned(), cause })
    }
}

fn not_a_folder(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::AlreadyExists | ErrorKind::NotADirectory => {
            io::Error::other("it is not a folder")
        }
        _ => error,
    }
}

/// False for an empty folder, and an error for one that holds anything but a cache.
fn is_marked(path: &Path) -> io::Result<bool> {
    let is_marked = CacheFolder::is_at(path);
    for entry in fs::read_dir(path)? {
        let name = entry?.file_name();
        let name = name.to_string_lossy();
        let is_shard = || (0..SHARDS).any(|shard| name == shard_path(shard));
        if name == "lost+found" || (is_marked && (name == MARKER || is_shard())) {
            continue;
        }
        let names = fs::read_dir(path)?.flatten().map(|entry| entry.file_name());
        let format = names
            .filter(|name| name != MARKER)
            .find_map(|name| name.to_str()?.strip_prefix(MARKER_PREFIX)?.parse::<u32>().ok());
        return Err(io::Error::other(match format {
            Some(format) => format!(
                "it holds a cache of format {format}, and this release reads format 1\n  \
                 use the release that wrote it, or give another folder"
            ),
            None => format!(
                "it holds other files, such as {name:?}\n  \
                 with --origin, the folder is the cache's own: give a new or an empty one"
            ),
        }));
    }
    Ok(is_marked)
}

fn wait_for_lock(folder: &fs::File) -> io::Result<()> {
    let began = Instant::now();
    loop {
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) if began.elapsed() < LOCK_PATIENCE => {
                thread::sleep(Duration::from_millis(10));
            }
            Err(TryLockError::WouldBlock) => {
                return Err(io::Error::other(
                    "another server is using it\n  give each its own folder",
                ));
            }
            result => return Ok(result?),
        }
    }
}
