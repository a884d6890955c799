//! A driver for memif, the shared-memory interface of DPDK and VPP.
//!
//! DPDK's own copies each frame a second time, and waits for the peer's cache lines as it does.
//! With this one a frame is built in the ring, whose buffers are prefetched.

mod arguments;
mod channel;
mod handshake;
mod interface;
mod listener;
mod message;
mod queue;
mod region;
mod ring;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::arguments::Arguments;
use self::channel::Channel;
use self::interface::Interface;
use self::listener::Listener;
use self::message::Message;
pub use self::queue::MemifQueue;
use crate::{Capabilities, Error, FlowRule, Health, Port, Queue, Setup, Statistics};

/// One end of a memif link.
pub struct Memif {
    arguments: Arguments,
    interface: Option<Arc<Interface>>,
    listener: Option<Arc<Listener>>,
}

impl Memif {
    /// `None` if the device is one for DPDK's drivers: of another kind, or with an argument
    /// that is not known here, such as `zero-copy`.
    pub fn new(specification: &str) -> Option<Self> {
        // Elsewhere DPDK lays the rings out for another size of cache line.
        let arguments = Arguments::parse(specification).filter(|_| cfg!(target_arch = "x86_64"))?;
        Some(Self { arguments, interface: None, listener: None })
    }

    /// Reads the bytes as a specification and as a control message. For the fuzz target.
    #[doc(hidden)]
    pub fn fuzz(data: &[u8]) {
        Arguments::parse(&String::from_utf8_lossy(data));
        let bytes = std::array::from_fn(|at| data.get(at).copied().unwrap_or(0));
        if let Some(message) = Message::decode(&bytes) {
            assert_eq!(Message::decode(&message.encode()), Some(message));
        }
    }

    fn connect(&self, interface: &Interface) -> io::Result<()> {
        // Whether or not a server has left its socket's file behind, nobody listens.
        let channel =
            Channel::connect(&self.arguments.address()?).map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => io::Error::from_raw_os_error(libc::ECONNREFUSED),
                _ => error,
            })?;
        let pairs =
            handshake::connect(&channel, &self.arguments, interface.mailboxes.len() as u16)?;
        interface.attach(channel, pairs);
        Ok(())
    }
}

fn unsupported<T>(action: &'static str) -> Result<T, Error> {
    Err(Error::from_code(action, libc::ENOTSUP))
}

impl Port for Memif {
    fn capabilities(&self) -> Result<Capabilities, Error> {
        Ok(Capabilities {
            driver: "net_memif".into(),
            mac: self.arguments.mac,
            queues: 255,
            mtu: u16::MAX,
            buffers_per_frame: u16::MAX,
            buffers_per_burst: u16::MAX,
            ..Capabilities::default()
        })
    }

    fn start(&mut self, setup: &Setup, _: &mut dyn FnMut()) -> Result<Vec<Queue>, Error> {
        let interface = Arc::new(Interface::new(self.arguments.secret, setup.pools.len()));
        if self.arguments.is_server {
            let listener = Listener::offer(&self.arguments, &interface);
            self.listener = Some(listener.map_err(Error::from_io("listen for a memif client"))?);
        } else {
            self.connect(&interface).map_err(Error::from_io("connect to the memif server"))?;
        }
        let mailboxes = self.interface.insert(interface).mailboxes.iter().cloned();
        let queue = |(mailbox, pool)| Queue::memif(MemifQueue::new(mailbox, pool), setup);
        mailboxes.zip(setup.pools.iter().cloned()).map(queue).collect()
    }

    fn stop(&mut self, _: Vec<Queue>) -> Result<(), Error> {
        (self.interface, self.listener) = (None, None);
        Ok(())
    }

    fn links(&self) -> u32 {
        self.interface.as_ref().is_some_and(|interface| interface.is_up()).into()
    }

    fn statistics(&self) -> Option<Statistics> {
        let mut sum = Statistics::default();
        for mailbox in &self.interface.as_ref()?.mailboxes {
            sum.receive_errors += mailbox.receive_errors.load(Relaxed);
            sum.transmit_errors += mailbox.transmit_errors.load(Relaxed);
            sum.no_buffer += mailbox.no_buffer.load(Relaxed);
        }
        Some(sum)
    }

    fn configure(&mut self, _: &Setup) -> Result<(), Error> {
        Ok(())
    }

    fn set_mtu(&mut self, _: u16) -> Result<(), Error> {
        Ok(())
    }

    fn isolate(&mut self) -> Result<(), Error> {
        unsupported("isolate the port")
    }

    fn claim(&mut self, _: &FlowRule) -> Result<(), Error> {
        unsupported("add a flow rule")
    }

    fn set_member(&mut self, _: usize, _: bool) -> Result<(), Error> {
        unsupported("change a bond")
    }

    /// memif filters no frame.
    fn accept_multicast(&mut self) {}

    fn accept_all(&mut self) {}

    fn rss_key(&self, _: u8) -> Option<Vec<u8>> {
        None
    }

    fn rss_table(&self, _: u16) -> Option<Vec<u16>> {
        None
    }

    fn poll_health(&mut self) -> Health {
        Health::default()
    }
}
