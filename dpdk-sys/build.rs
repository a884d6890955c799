//! Finds DPDK, compiles the shim and generates the bindings.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

const FUNCTIONS: &str = "hs_.*|rte_eal_(init|has_hugepages|iova_mode)|rte_version|rte_strerror\
    |rte_dev_(probe|remove)|rte_thread_(un)?register|rte_zmalloc_socket|rte_free\
    |rte_intr_(instance_alloc|fd_set|type_set|callback_register)\
    |rte_mempool_(free|in_use_count)|rte_pktmbuf_free_bulk|rte_mbuf_dyn_tx_timestamp_register\
    |rte_eth_dev_(get_port_by_name|info_get|configure|adjust_nb_rx_tx_desc|socket_id|start|stop)\
    |rte_eth_dev_(close|rss_hash_conf_get|rss_reta_query)|rte_eth_[rt]x_queue_setup\
    |rte_eth_dev_(set_mtu|vlan_filter|callback_register)|rte_eth_promiscuous_(en|dis)able\
    |rte_(dev|mem)_event_callback_register|rte_timer_(subsystem_init|init|reset)\
    |rte_eth_(find_next|macaddr_get|allmulticast_enable|stats_get|read_clock|tx_done_cleanup)";

fn build() -> Result<(), Box<dyn Error>> {
    let dpdk = pkg_config::Config::new().atleast_version("22.11").probe("libdpdk").map_err(|error| {
        format!(
            "DPDK 22.11 or later was not found\n  run: sudo apt-get install libdpdk-dev\n{error}"
        )
    })?;
    // The pkg-config crate leaves out `-include` and `-march`, which DPDK's headers need.
    let tool = env::var("PKG_CONFIG").unwrap_or_else(|_| "pkg-config".into());
    let flags =
        String::from_utf8(Command::new(tool).args(["--cflags", "libdpdk"]).output()?.stdout)?;
    let flags: Vec<&str> = flags
        .split_whitespace()
        .chain(["-D_GNU_SOURCE", "-DALLOW_EXPERIMENTAL_API", "-DALLOW_INTERNAL_API"])
        .collect();

    let mut shim = cc::Build::new();
    for flag in &flags {
        shim.flag(flag);
    }
    // The shim's library comes after DPDK's on the link line, where `--as-needed` has passed.
    shim.files(["src/shim.c", "src/control.c"]).opt_level(3).try_compile("hs_shim")?;
    for library in ["net_bond", "ethdev", "mbuf", "mempool", "timer", "eal"] {
        println!("cargo::rustc-link-lib=rte_{library}");
    }

    // From 23.11 on, logging is a library of its own.
    if dpdk.libs.iter().any(|library| library == "rte_log") {
        println!("cargo::rustc-link-lib=rte_log");
    }

    bindgen::builder()
        .header("src/control.h")
        .clang_args(flags)
        .allowlist_function(FUNCTIONS)
        .allowlist_var("HS_.*|RTE_EAL_PMD_PATH")
        .opaque_type("rte_mbuf|rte_mempool")
        .derive_default(true)
        .derive_debug(false)
        .generate_comments(false)
        .prepend_enum_name(false)
        .generate()?
        .write_to_file(PathBuf::from(env::var("OUT_DIR")?).join("bindings.rs"))?;
    println!("cargo::rerun-if-changed=src");
    Ok(())
}

fn main() -> ExitCode {
    build().map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
