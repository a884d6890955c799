//! `headstart doctor`.

use std::io::{self, Write};

use headstart_runtime::{Config, Device, Finding, Verdict};

use crate::args::device::{self, DeviceArgs};
use crate::failure::usage;

#[derive(clap::Args)]
#[command(after_help = "With --pci and no --self-test, it fails unless that NIC is ready.")]
pub struct Args {
    /// Take the device, and check each offload with frames that come back through --second-port,
    /// a --gateway that routes them, or the device's loopback
    #[arg(long)]
    self_test: bool,

    /// A NIC's address or a virtual device, on the same link as the one under test
    #[arg(long, value_name = "DEVICE", requires = "self_test")]
    second_port: Option<String>,

    #[command(flatten)]
    device: DeviceArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = args.device.config()?;
    if args.self_test { self_test(config, args.second_port) } else { survey(&config.device) }
}

fn self_test(config: Config, second_port: Option<String>) -> anyhow::Result<()> {
    let device = |text: String| match text.starts_with("net_") {
        true => Device::Virtual(text),
        false => Device::Pci(text),
    };
    let report =
        headstart_runtime::self_test(config, second_port.map(device)).map_err(device::failed)?;
    write!(io::stdout(), "{report}")?;
    anyhow::ensure!(report.passed(), "the self-test failed");
    Ok(())
}

fn findings(device: &Device) -> anyhow::Result<Vec<Finding>> {
    Ok(match device {
        Device::Tap => headstart_runtime::diagnose(None),
        Device::Pci(specification) => headstart_runtime::diagnose(specification.split(',').next()),
        Device::Bond(_, members) if !members.is_empty() => {
            let mut all: Vec<Finding> = Vec::new();
            for member in members {
                let mut more = findings(member)?;
                more.retain(|new| all.iter().all(|old| old.detail != new.detail));
                all.extend(more);
            }
            all
        }
        _ => {
            return Err(usage(
                "without --self-test, the only device that doctor checks is a --pci",
            ));
        }
    })
}

fn survey(device: &Device) -> anyhow::Result<()> {
    let findings = findings(device)?;
    let mut out = io::stdout().lock();
    for finding in &findings {
        let verdict = match finding.verdict {
            Verdict::Good => "ok",
            Verdict::Failure => "FAILED",
            _ => "warning",
        };
        writeln!(out, "{verdict:8}{:11}{}", finding.subject, finding.detail)?;
        for fix in &finding.fixes {
            writeln!(out, "{:21}{fix}", "")?;
        }
    }
    match findings.iter().find(|finding| finding.verdict == Verdict::Failure) {
        Some(failure) => anyhow::bail!("{}", failure.detail),
        None => Ok(()),
    }
}
