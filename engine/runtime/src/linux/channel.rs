//! The descriptors behind DPDK's kernel drivers, which keep them private. With them a core can
//! sleep until a frame comes, and a packet socket can be made to do what its driver omits.

#![allow(unsafe_code, reason = "system calls that rustix lacks")]

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

/// What a packet socket may hold in the kernel, each way. Without root, `rmem_max` and
/// `wmem_max` bound it too.
const SOCKET_BUFFER: i32 = 16 << 20;

/// The drivers' descriptors that were open at one moment. Numbers are reused, so each has its inode.
pub(crate) struct Descriptors(BTreeSet<(RawFd, u64)>);

impl Descriptors {
    /// Empty without /proc. Cores then nap where they would have slept.
    pub(crate) fn now() -> Self {
        let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let all: Vec<RawFd> =
            entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        Self(all.into_iter().filter(|&fd| kind(fd).is_some()).map(with_inode).collect())
    }

    /// The channels opened since the last look.
    pub(crate) fn new_channels(&mut self) -> Vec<Channel> {
        let before = std::mem::replace(self, Self::now());
        let channels: Vec<_> =
            self.0.difference(&before.0).filter_map(|&(fd, _)| Channel::copy(fd)).collect();
        // The copies are not new channels.
        self.0.extend(channels.iter().map(|channel| with_inode(channel.fd.as_raw_fd())));
        channels
    }

    /// The new packet sockets of this network namespace, in the order of their queues. That is
    /// the order of the kernel's list; descriptors are reused, so theirs may differ.
    pub(crate) fn new_packet_sockets(&mut self) -> Vec<Channel> {
        let mut channels = self.new_channels();
        let list = std::fs::read_to_string("/proc/thread-self/net/packet").unwrap_or_default();
        let inodes = list.lines().filter_map(|line| line.split_whitespace().nth(8)?.parse().ok());
        let take = |inode: u64| {
            let is_it = |new: &Channel| with_inode(new.fd.as_raw_fd()).1 == inode;
            Some(channels.swap_remove(channels.iter().position(is_it)?))
        };
        inodes.filter_map(take).collect()
    }
}

fn with_inode(fd: RawFd) -> (RawFd, u64) {
    (fd, rustix::fs::stat(format!("/proc/self/fd/{fd}")).map_or(0, |stat| stat.st_ino))
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Packet,
    Xdp,
    Tap,
}

fn kind(fd: RawFd) -> Option<Kind> {
    let (mut domain, mut len) = (0, size_of::<i32>() as libc::socklen_t);
    // SAFETY: each call only asks, and writes no more than its argument holds. `stat` is plain data.
    unsafe {
        let mut stat: libc::stat = std::mem::zeroed();
        // The tun driver's device numbers.
        if libc::fstat(fd, &mut stat) == 0 && stat.st_rdev == libc::makedev(10, 200) {
            let mut request: libc::ifreq = std::mem::zeroed();
            let attached = libc::ioctl(fd, libc::TUNGETIFF, &mut request) == 0
                && i32::from(request.ifr_ifru.ifru_flags) & libc::IFF_DETACH_QUEUE == 0;
            return attached.then_some(Kind::Tap);
        }
        libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_DOMAIN, (&raw mut domain).cast(), &mut len);
        let mut version = 0;
        let at = (&raw mut version).cast();
        match domain {
            libc::AF_XDP => Some(Kind::Xdp),
            libc::AF_PACKET => {
                // Only the driver's sockets have its ring format.
                libc::getsockopt(fd, libc::SOL_PACKET, libc::PACKET_VERSION, at, &mut len);
                (version == libc::tpacket_versions::TPACKET_V2 as i32).then_some(Kind::Packet)
            }
            _ => None,
        }
    }
}

fn set_option<T>(socket: impl AsFd, level: i32, name: i32, value: &T) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads `len` bytes of `value`.
    match unsafe { libc::setsockopt(fd, level, name, std::ptr::from_ref(value).cast(), len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A copy of the descriptor through which one queue's frames come.
#[derive(Clone)]
pub(crate) struct Channel {
    fd: Arc<OwnedFd>,
    kind: Kind,
    /// The packet sockets of a bond's further members.
    others: Vec<Channel>,
}

impl Channel {
    fn copy(fd: RawFd) -> Option<Self> {
        // SAFETY: copying harms no descriptor, and a result that is not negative is ours alone.
        let fd = unsafe {
            let copy = libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 0);
            (copy >= 0).then(|| OwnedFd::from_raw_fd(copy))?
        };
        Some(Self { kind: kind(fd.as_raw_fd())?, fd: fd.into(), others: Vec::new() })
    }

    /// One channel for the packet sockets of a bond's members.
    pub(crate) fn join(mut members: Vec<Self>) -> Option<Self> {
        members.pop().map(|last| Self { others: members, ..last })
    }

    /// What becomes readable when a frame comes. A bond has none, as it does not read the
    /// members that stand by.
    pub(crate) fn wakeup(&self) -> Option<BorrowedFd<'_>> {
        self.others.is_empty().then(|| self.fd.as_fd())
    }

    pub(crate) fn is_packet_socket(&self) -> bool {
        self.kind == Kind::Packet
    }

    /// The tap driver asks for a signal with every frame, which would interrupt any thread. Until
    /// it has had one it polls, so this must come before the interface is up.
    pub(crate) fn silence_tap(&self) -> io::Result<()> {
        Ok(rustix::fs::fcntl_setfl(&self.fd, rustix::fs::fcntl_getfl(&self.fd)? - OFlags::ASYNC)?)
    }

    /// Makes a packet socket ignore what this host sends, and keep the whole of a frame that is
    /// too long for its ring.
    pub(crate) fn tune_packet_socket(&self) -> io::Result<()> {
        let op = |code: u32, jt, k| libc::sock_filter { code: code as u16, jt, jf: 0, k };
        let mut filter = [
            op(
                libc::BPF_LD | libc::BPF_W | libc::BPF_ABS,
                0,
                (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32,
            ),
            op(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, libc::PACKET_OUTGOING.into()),
            op(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
            op(libc::BPF_RET | libc::BPF_K, 0, 0),
        ];
        attach_filter(&self.fd, &mut filter)?;
        for (forced, plain) in
            [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
        {
            set_option(&self.fd, libc::SOL_SOCKET, forced, &SOCKET_BUFFER)
                .or_else(|_| set_option(&self.fd, libc::SOL_SOCKET, plain, &SOCKET_BUFFER))?;
        }
        set_option(&self.fd, libc::SOL_PACKET, libc::PACKET_COPY_THRESH, &1)
    }

    /// The next frame that was too long for the ring. Of a bond's sockets, it comes from the one
    /// whose next frame holds a packet that starts as `packet` does.
    pub(crate) fn receive_whole(&self, packet: &[u8], buffer: &mut [u8]) -> Option<usize> {
        let receive = |channel: &Self, buffer: &mut [u8], flags| {
            let receive =
                || rustix::net::recv(&channel.fd, &mut *buffer, RecvFlags::DONTWAIT | flags);
            rustix::io::retry_on_intr(receive).ok().map(|(len, _)| len)
        };
        let has_it = |channel: &&Self| {
            let mut start = [0; 14 + 60];
            receive(channel, &mut start, RecvFlags::PEEK).is_some()
                && packet.starts_with(&start[14..])
        };
        receive(self.others.iter().find(has_it).unwrap_or(self), buffer, RecvFlags::empty())
    }

    /// Sends what the kernel left in a packet socket's ring, which the driver would only do with
    /// the next frame. Returns whether the kernel took it all.
    pub(crate) fn kick(&self) -> bool {
        let others = self.others.iter().filter(|other| !other.kick()).count();
        let send = || rustix::net::send(&self.fd, &[], SendFlags::DONTWAIT).is_ok();
        (self.kind != Kind::Packet || send()) && others == 0
    }

    /// The frames that found a packet socket's ring full, since the last call.
    pub(crate) fn take_missed(&self) -> u64 {
        let mut stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let (fd, mut len) = (self.fd.as_raw_fd(), size_of_val(&stats) as libc::socklen_t);
        // SAFETY: the kernel writes at most `len` bytes, and nothing for another kind of channel.
        unsafe {
            libc::getsockopt(
                fd,
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                (&raw mut stats).cast(),
                &mut len,
            )
        };
        u64::from(stats.tp_drops) + self.others.iter().map(Self::take_missed).sum::<u64>()
    }
}

/// Widens an interface's address filter until it is dropped, even by the process's death.
pub(crate) struct Membership(OwnedFd);

impl Membership {
    /// Fails without the right to open packet sockets.
    pub(crate) fn new() -> io::Result<Self> {
        let socket = rustix::net::socket_with(
            AddressFamily::PACKET,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        )?;
        Ok(Self(socket))
    }

    pub(crate) fn add_multicast(&self, interface: u32) -> io::Result<()> {
        self.add(interface, libc::PACKET_MR_ALLMULTI, [0; 6])
    }

    pub(crate) fn add_unicast(&self, interface: u32, mac: [u8; 6]) -> io::Result<()> {
        // PACKET_MR_UNICAST, which libc lacks.
        self.add(interface, 3, mac)
    }

    fn add(&self, interface: u32, kind: i32, [a, b, c, d, e, f]: [u8; 6]) -> io::Result<()> {
        let mr_address = [a, b, c, d, e, f, 0, 0];
        let request = libc::packet_mreq {
            mr_ifindex: interface as i32,
            mr_type: kind as u16,
            mr_alen: 6,
            mr_address,
        };
        set_option(&self.0, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)
    }
}

/// Whether the process may lock `bytes` more in memory. Root in a user namespace has a limit
/// too, so only trying tells.
pub(crate) fn can_lock(bytes: usize) -> bool {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_LOCKED;
    // SAFETY: a new mapping that nothing can touch, and that is gone on return.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), bytes, libc::PROT_NONE, flags, -1, 0);
        start != libc::MAP_FAILED && libc::munmap(start, bytes) == 0
    }
}

/// A packet socket that receives nothing, and sends frames that the kernel is to finish.
pub(crate) fn segmenting_socket(interface: u32) -> io::Result<OwnedFd> {
    let Membership(socket) = Membership::new()?;
    set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
    set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &SOCKET_BUFFER)
        .or_else(|_| set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUF, &SOCKET_BUFFER))?;
    bind(socket, interface, 0)
}

/// A packet socket that gets the frames that `filter` passes, to any multicast address too.
pub(super) fn filtered_socket(
    interface: u32,
    filter: &mut [libc::sock_filter],
) -> io::Result<OwnedFd> {
    let membership = Membership::new()?;
    membership.add_multicast(interface)?;
    attach_filter(&membership.0, filter)?;
    bind(membership.0, interface, libc::ETH_P_ALL as u16)
}

fn attach_filter(socket: impl AsFd, filter: &mut [libc::sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}

fn bind(socket: OwnedFd, interface: u32, protocol: u16) -> io::Result<OwnedFd> {
    // SAFETY: the address is plain data, and the kernel reads only its size.
    let bound = unsafe {
        let mut address: libc::sockaddr_ll = std::mem::zeroed();
        (address.sll_family, address.sll_ifindex) = (libc::AF_PACKET as u16, interface as i32);
        address.sll_protocol = protocol.to_be();
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)
    };
    if bound == 0 { Ok(socket) } else { Err(io::Error::last_os_error()) }
}
