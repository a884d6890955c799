//! One module for each command.

pub mod cache;
pub mod demo;
pub mod doctor;
pub mod load;
pub mod manuals;
pub mod proxy;
pub mod purge;
pub mod report;
pub mod serve;
pub mod sim;
