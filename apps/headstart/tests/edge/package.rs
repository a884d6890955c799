//! The Debian package, built from the binary under test and unpacked into a folder.

use std::fs;

use headstart_lab::{Site, command};

use crate::{BIN, finish};

fn output(program: &str, args: &[&str]) -> String {
    let mut command = command(program);
    command.args(args).env("HEADSTART_BIN", BIN).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    finish(command).success().unwrap().text()
}

#[test]
fn the_package_holds_a_working_binary_unit_manual_and_completions() {
    let folder = Site::new().unwrap();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/build-deb");
    let package = output(script, &[&folder.file("")]);
    let package = package.trim();
    output("dpkg-deb", &["--raw-extract", package, &folder.file("root")]);
    let file = |path: &str| folder.file(&format!("root/{path}"));

    let depends = output("dpkg-deb", &["--field", package, "Depends"]);
    assert!(depends.contains("libc6"), "{depends}");
    for driver in "af-packet bnxt bond ena gve i40e iavf ice igc mlx5 virtio vmxnet3".split(' ') {
        assert!(depends.contains(&format!("librte-net-{driver}")), "no {driver} in {depends}");
    }
    for dependency in depends.trim().split(", ").filter(|name| name.starts_with("librte")) {
        output("dpkg-query", &["--status", dependency.split(' ').next().unwrap()]);
    }
    let conffiles = fs::read_to_string(file("DEBIAN/conffiles")).unwrap();
    assert!(conffiles.contains("/etc/headstart/proxy.toml\n"));
    assert!(output(&file("usr/bin/headstart"), &["--version"]).contains(env!("CARGO_PKG_VERSION")));
    for name in ["serve", "proxy"] {
        let text = fs::read_to_string(file(&format!("etc/headstart/{name}.toml"))).unwrap();
        assert!(text.parse::<toml::Table>().unwrap().contains_key("state-file"));
    }

    let manual = |name: &str| output("zcat", &[&file(&format!("usr/share/man/man1/{name}.1.gz"))]);
    assert!(manual("headstart").contains("proxy") && !manual("headstart").contains("manuals"));
    assert!(manual("headstart-proxy").contains(r"\-\-route"));
    assert!(manual("headstart-purge").contains(r"\-\-control"));
    assert!(manual("headstart-proxy").contains(r"\-\-config"));

    let complete = "source $0; COMP_WORDS=(headstart proxy --rou); COMP_CWORD=2; \
                    _headstart headstart --rou proxy; echo ${COMPREPLY[*]}";
    let completions = file("usr/share/bash-completion/completions/headstart");
    assert_eq!(output("bash", &["-c", complete, &completions]), "--route\n");

    let unit = fs::read_to_string(file("lib/systemd/system/headstart.service")).unwrap();
    let copy = folder.file("headstart.service");
    fs::write(&copy, unit.replace("/usr/bin/headstart", BIN)).unwrap();
    let drop_ins = folder.file("headstart.service.d");
    fs::create_dir(&drop_ins).unwrap();
    fs::copy(file("usr/share/headstart/no-iommu.conf"), drop_ins + "/no-iommu.conf").unwrap();
    let mut verify = command("systemd-analyze");
    verify.args(["verify", "--man=no", &copy]);
    let complaints = finish(verify).success().unwrap().stderr;
    assert!(!complaints.contains("headstart.service"), "{complaints}");
}
