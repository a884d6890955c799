//! The flags that `serve` and `proxy` share, and checking them without a device.

use std::path::Path;

use anyhow::Result;
use headstart_ops::{Account, check_appendable};
use headstart_runtime::{Config, Runtime};

use crate::args::device::{self, DeviceArgs};
use crate::args::operation::OperationArgs;
use crate::args::tcp::TcpArgs;
use crate::failure::usage;

#[derive(clap::Args)]
pub struct ServerArgs {
    #[command(flatten)]
    device: DeviceArgs,

    #[command(flatten)]
    tcp: TcpArgs,

    #[command(flatten)]
    pub operation: OperationArgs,
}

impl ServerArgs {
    /// The runtime's settings, without ports.
    pub(super) fn config(&self) -> Result<Config> {
        let mut config = self.device.config()?;
        self.tcp.apply(&mut config)?;
        self.operation.check_paths_differ(&None)?;
        Ok(config)
    }

    pub fn account(&self) -> Result<Option<Account>> {
        self.operation.user.as_deref().map(Account::find).transpose().map_err(usage)
    }

    /// How many poll cores are asked for.
    pub fn cores(&self) -> Result<usize> {
        Ok(self.device.config()?.cores.len().max(1))
    }

    /// Ends `--check`. It binds and writes nothing, so it can run beside the server that it is for.
    pub fn check(&self, access_log: Option<&Path>) -> Result<()> {
        let config = self.config()?;
        Runtime::check(&config).map_err(device::failed)?;
        self.operation.redis()?;
        config.pcap.iter().try_for_each(|path| check_appendable("--pcap", path)).map_err(usage)?;
        if let Some(account) = self.account()?
            && let Err(error) = account.assume()
        {
            tracing::warn!("the outputs are checked as this user: {error}");
        }
        self.operation.check_outputs()?;
        access_log
            .iter()
            .try_for_each(|path| check_appendable("--access-log", path))
            .map_err(usage)?;
        println!("the settings are valid");
        Ok(())
    }
}
