//! Whole stacks, joined in memory or fed frames by hand.

mod crowd;
mod net;
mod network;
mod overload;
mod transfers;
