//! `--user`: giving up root once the device is open.

use std::ffi::CString;

use nix::unistd::{Uid, User, getgrouplist, setgroups, setresgid, setresuid};

use crate::Error;

/// A user of this machine.
#[derive(Debug)]
pub struct Account(User);

impl Account {
    /// Looks up a name or a number.
    pub fn find(name: &str) -> Result<Self, Error> {
        let user = match name.parse() {
            Ok(number) => User::from_uid(Uid::from_raw(number)),
            Err(_) => User::from_name(name),
        };
        user.ok().flatten().map(Self).ok_or_else(|| {
            Error::usage(format_args!(
                "--user {name:?} is not a user of this machine\n  make one with: useradd --system"
            ))
        })
    }

    /// The user's number, and that of its group.
    pub fn ids(&self) -> (u32, u32) {
        (self.0.uid.as_raw(), self.0.gid.as_raw())
    }

    /// Gives every thread this user's ids and groups for good, which also ends root's
    /// capabilities. What is already open stays open.
    pub fn assume(&self) -> Result<(), Error> {
        let User { name, uid, gid, .. } = &self.0;
        if Uid::current() == *uid && Uid::effective() == *uid {
            return Ok(());
        }
        // The C library, unlike the bare system calls, changes all threads.
        let change = || {
            let name = CString::new(name.as_str()).map_err(|_| nix::Error::EINVAL)?;
            setgroups(&getgrouplist(&name, *gid)?)?;
            setresgid(*gid, *gid, *gid)?;
            setresuid(*uid, *uid, *uid)
        };
        change().map_err(|error| {
            Error::failed(format_args!(
                "cannot become {name}: {}\n  start as root, or leave out --user",
                error.desc()
            ))
        })
    }
}
