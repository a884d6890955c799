//! One core's rings on a port.

use std::sync::Arc;

use dpdk_sys as sys;

use crate::device::Device;
use crate::emulation::mark_verified;
use crate::gate::Pass;
use crate::memif::MemifQueue;
use crate::{Batch, EmulatedQueue, Error, Mbuf, Requests, Setup, check};

/// Why a driver would not send a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The frame asked for an offload that the device lacks.
    Unsupported,
    /// It had too many buffers or bytes, or segments of a size that the device cannot cut.
    OverLimit,
    /// The driver gave no reason, and left the frame as it does when its ring is full.
    Untaken,
}

enum Access {
    Direct,
    Guarded(Pass),
    Memif(Box<MemifQueue>),
    Emulated(Box<dyn EmulatedQueue>),
}

/// A receive ring and a transmit ring, for one thread at a time.
pub struct Queue {
    access: Access,
    /// `None` if the driver is not DPDK's.
    device: Option<Arc<Device>>,
    port: u16,
    index: u16,
    prepares: bool,
    gathers: bool,
    chains: bool,
    /// The offset of the departure time in a buffer, and its flag.
    departure: Option<(usize, u64)>,
    rejected: u64,
    refusal: Option<Refusal>,
}

impl Queue {
    pub(crate) fn new(device: Arc<Device>, index: u16, setup: &Setup) -> Result<Self, Error> {
        let access = if device.guarded { Access::Guarded(Pass::default()) } else { Access::Direct };
        Ok(Self { port: device.id, index, device: Some(device), ..Self::with(access, setup)? })
    }

    /// A queue of a device that is a model.
    pub fn emulated(driver: Box<dyn EmulatedQueue>, setup: &Setup) -> Result<Self, Error> {
        Self::with(Access::Emulated(driver), setup)
    }

    pub(crate) fn memif(driver: MemifQueue, setup: &Setup) -> Result<Self, Error> {
        Self::with(Access::Memif(driver.into()), setup)
    }

    fn with(access: Access, setup: &Setup) -> Result<Self, Error> {
        let (mut offset, mut flag) = (0, 0);
        if setup.features.pacing {
            // SAFETY: a pool exists, so the EAL is initialised; the call fills its arguments.
            let result = unsafe { sys::rte_mbuf_dyn_tx_timestamp_register(&mut offset, &mut flag) };
            check("register the departure time", result)?;
        }
        Ok(Self {
            access,
            device: None,
            port: 0,
            index: 0,
            prepares: setup.features.tx_checksums,
            gathers: setup.scatters,
            chains: setup.features.chains,
            departure: setup.features.pacing.then_some((offset as usize, flag)),
            rejected: 0,
            refusal: None,
        })
    }

    /// The queue of a device whose frames can be built in its ring.
    #[inline(always)]
    pub fn in_place(&mut self) -> Option<&mut MemifQueue> {
        if let Access::Memif(driver) = &mut self.access { Some(driver) } else { None }
    }

    /// Whether DPDK's port may be touched now.
    #[inline(always)]
    fn enter(&mut self) -> bool {
        match &mut self.access {
            Access::Direct => true,
            Access::Guarded(pass) => pass.renew(),
            Access::Memif(_) | Access::Emulated(_) => false,
        }
    }

    /// Replaces the batch's frames with those that have arrived, each in one buffer.
    #[inline]
    pub fn receive<const N: usize>(&mut self, batch: &mut Batch<N>) {
        batch.clear();
        if let Some(driver) = self.in_place() {
            driver.receive(batch);
        } else if self.enter() {
            // SAFETY: the port is started, only this thread has the queue, and the batch has
            // `N` free slots, of which the driver fills as many as it returns.
            unsafe {
                let received = sys::hs_rx_burst(self.port, self.index, batch.raw(), N as u16);
                batch.set_len(received.into());
            }
        } else {
            self.receive_emulated(batch);
        }
        if self.gathers && !batch.is_empty() {
            // SAFETY: the batch owns these frames.
            unsafe { sys::hs_gather(batch.raw(), batch.len() as u16) };
        }
    }

    #[cold]
    fn receive_emulated<const N: usize>(&mut self, batch: &mut Batch<N>) {
        let Access::Emulated(driver) = &mut self.access else { return };
        for (mut frame, verified) in std::iter::from_fn(|| driver.receive()).take(N) {
            if verified {
                mark_verified(&mut frame);
            }
            batch.push(frame);
        }
    }

    /// Sends from the front of the batch, which keeps what the ring had no room for.
    #[inline]
    pub fn transmit<const N: usize>(&mut self, batch: &mut Batch<N>) {
        if let Some(driver) = self.in_place() {
            return driver.transmit(batch);
        } else if !self.enter() {
            return self.transmit_emulated(batch);
        }
        if self.prepares {
            self.prepare(batch);
        }
        // SAFETY: as in `receive`; the driver now owns as many frames as it returns.
        let sent =
            unsafe { sys::hs_tx_burst(self.port, self.index, batch.raw(), batch.len() as u16) };
        batch.forget(0, sent.into());
    }

    #[cold]
    fn transmit_emulated<const N: usize>(&mut self, batch: &mut Batch<N>) {
        if !matches!(self.access, Access::Emulated(_)) {
            return;
        }
        if self.prepares {
            self.prepare(batch);
        }
        let Access::Emulated(driver) = &mut self.access else { return };
        let mut full = false;
        batch.sift(|frame| {
            let requests = Requests::of(&frame, self.departure);
            let left = if full { Some(frame) } else { driver.transmit(frame, requests) };
            full = left.is_some();
            left
        });
    }

    /// Lets the driver put offloaded headers into the form that its device wants. A frame that it
    /// refuses would block the ring for ever.
    fn prepare<const N: usize>(&mut self, batch: &mut Batch<N>) {
        let mut from = 0;
        while let Err((at, code)) = self.prepare_on(self.port, batch, from) {
            let unsupported = code.abs() == libc::ENOTSUP;
            self.reject(
                batch,
                at,
                if unsupported { Refusal::Unsupported } else { Refusal::OverLimit },
            );
            from = at;
        }
    }

    /// Prepares the frames from `from` on, up to one that is refused, and gives its place and the
    /// error number.
    #[inline]
    fn prepare_on<const N: usize>(
        &mut self,
        port: u16,
        batch: &mut Batch<N>,
        from: usize,
    ) -> Result<(), (usize, i32)> {
        if let Access::Emulated(driver) = &mut self.access {
            return batch.iter().enumerate().skip(from).try_for_each(|(at, frame)| {
                driver.prepare(frame, Requests::of(frame, None)).map_err(|code| (at, code))
            });
        } else if self.device.is_none() {
            return Ok(());
        }
        // SAFETY: the port is started, and the batch holds frames from `from` on.
        unsafe {
            let (rest, count) = (batch.raw().add(from), (batch.len() - from) as u16);
            let ready = sys::hs_tx_prepare(port, self.index, rest, count);
            if ready < count { Err((from + usize::from(ready), sys::hs_errno())) } else { Ok(()) }
        }
    }

    #[cold]
    fn reject<const N: usize>(&mut self, batch: &mut Batch<N>, at: usize, refusal: Refusal) {
        let mut places = 0..;
        batch.sift(|frame| (places.next() != Some(at)).then_some(frame));
        (self.rejected, self.refusal) = (self.rejected + 1, Some(refusal));
    }

    /// Sends what the driver will take, and drops each frame that is in the way.
    pub fn force<const N: usize>(&mut self, batch: &mut Batch<N>) {
        while !batch.is_empty() {
            self.transmit(batch);
            if !batch.is_empty() {
                self.reject(batch, 0, Refusal::Untaken);
            }
        }
    }

    /// Whether the driver, or that of each member of a bond, would send a frame like this one.
    pub fn accepts(&mut self, frame: Mbuf) -> bool {
        let ports = self.device.as_ref().map_or(vec![self.port], |device| device.ports().collect());
        let mut batch = Batch::<1>::default();
        batch.push(frame);
        ports.into_iter().all(|port| self.prepare_on(port, &mut batch, 0).is_ok())
    }

    /// How many frames the driver would not send.
    pub fn rejected(&self) -> u64 {
        self.rejected
    }

    /// Why it would not send the latest of them.
    pub fn refusal(&self) -> Option<Refusal> {
        self.refusal
    }

    /// The work that is due every 100 ms, whether or not there are frames.
    pub fn tick(&mut self) {
        let is_bond = self.device.as_ref().is_some_and(|device| !device.members.is_empty());
        // The bonding driver sends LACP's frames only in the course of a burst.
        if is_bond {
            self.transmit(&mut Batch::<1>::default());
        }
        // A driver keeps sent buffers, and so their chunks, until it needs the room. Without chains
        // iavf takes a vector path, whose ring this call would misread.
        if self.chains && self.enter() {
            // SAFETY: as in `receive`. A driver that cannot do this returns an error.
            unsafe { sys::rte_eth_tx_done_cleanup(self.port, self.index, 0) };
        }
    }

    /// Makes a driver that paces free the buffers of the frames that have left.
    pub fn poll_completions(&mut self) {
        if let Access::Emulated(driver) = &mut self.access {
            driver.poll_completions();
        } else if self.enter() {
            // SAFETY: as in `receive`.
            unsafe { sys::hs_poll_completions(self.port, self.index) };
        }
    }

    /// Says that the queue will not be used for a while.
    pub fn rest(&mut self) {
        if let Access::Guarded(pass) = &mut self.access {
            pass.leave();
        }
    }

    /// The device's clock, in its own ticks.
    pub fn read_clock(&self) -> Option<u64> {
        if let Access::Emulated(driver) = &self.access {
            return driver.read_clock();
        }
        let (port, mut ticks) = (self.device.as_ref()?.id, 0);
        // SAFETY: the port is started.
        (unsafe { sys::rte_eth_read_clock(port, &mut ticks) } == 0).then_some(ticks)
    }

    /// Holds the frame until the device's clock shows `ticks`, if the port was set up to pace.
    #[inline]
    pub fn schedule(&self, frame: &mut Mbuf, ticks: u64) {
        if let Some((offset, flag)) = self.departure {
            frame.set_dynamic(offset, flag, ticks);
        }
    }
}
