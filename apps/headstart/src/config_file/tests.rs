use std::path::Path;

use clap::{CommandFactory, FromArgMatches, Parser};
use headstart_units::Duration;

use super::*;

#[derive(Debug, PartialEq, Parser)]
enum Example {
    Serve(Flags),
}

#[derive(Debug, PartialEq, clap::Args)]
struct Flags {
    #[arg(value_name = "DIR")]
    root: PathBuf,
    #[arg(long, default_value_t = 80)]
    listen: u16,
    #[arg(long)]
    addr: Vec<String>,
    #[arg(long)]
    close: bool,
    #[arg(long, value_parser = headstart_input::parse_time)]
    max_age: Option<Duration>,
    #[arg(long, value_parser = ["cubic", "reno"])]
    cc: Option<String>,
    #[arg(long, group = "device")]
    pci: Option<String>,
    #[arg(long, group = "device")]
    iface: Option<String>,
    #[arg(long, conflicts_with = "pci")]
    vdev: Option<String>,
    #[arg(last = true)]
    rest: Vec<String>,
}

fn words(line: &str) -> Vec<OsString> {
    line.split_whitespace().map(OsString::from).collect()
}

fn run(line: &str) -> Result<Example, String> {
    let matches = parse_from(Example::command(), words(line)).map_err(|error| error.to_string())?;
    Ok(Example::from_arg_matches(&matches).unwrap())
}

fn with_file(text: &str, flags: &str) -> Result<Example, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    run(&format!("x serve --config {} {flags}", file.path().display()))
}

fn typed(flags: &str) -> Result<Example, String> {
    Ok(Example::parse_from(words(&format!("x serve {flags}"))))
}

const FILE: &str = r#"
eal = ["--lcores", "1"]
dir = "www"
listen = 8_080
addr = ["a", "b"]
close = true
max_age = "5 MIN"
pci = "0"
"#;

#[test]
fn a_file_sets_every_kind_of_argument() {
    let flags = "www --listen 8080 --addr a --addr b --close --max-age 300s --pci 0 -- --lcores 1";
    assert_eq!(with_file(FILE, ""), typed(flags));
    assert_eq!(with_file("close = false\naddr = 'a'", "www"), typed("www --addr a"));
}

#[test]
fn a_flag_overrides_the_file() {
    let flags = "pub --listen 80 --addr c --max-age 1s --pci 1 -- -v";
    assert_eq!(with_file(FILE, &format!("--close=false {flags}")), typed(flags));
    assert_eq!(with_file("close = false", "www --close=true"), typed("www --close"));
}

#[test]
fn a_flag_displaces_the_keys_that_it_excludes() {
    assert_eq!(with_file("pci = '0'", "www --iface e"), typed("www --iface e"));
    assert_eq!(with_file("pci = '0'", "www --vdev v"), typed("www --vdev v"));
    assert_eq!(with_file("vdev = 'v'", "www --pci 0"), typed("www --pci 0"));
}

#[test]
fn a_mistake_names_its_line() {
    for (mistake, reason) in [
        ("lisen = 80", "did you mean `listen`?"),
        ("listen = 70000", "70000"),
        ("listen = [1, 2]", "takes one value"),
        ("close = 'yes'", "true or false"),
        ("max-age = '5m'", "5min or 5ms"),
        ("max-age = 5s", "needs quotes"),
        ("cc = 'cubik'", "did you mean `cubic`?"),
        ("iface = 'e'", "cannot both be set"),
        ("PCI = '1'", "set twice"),
        ("[serve]", "section"),
        ("config = 'other.toml'", "unknown key"),
        ("dir = '--close'", "cannot begin with"),
    ] {
        let error = with_file(&format!("pci = '0'\n\n{mistake}\n"), "www").unwrap_err();
        assert!(error.contains(", line 3: ") && error.contains(reason), "{mistake}: {error}");
    }
}

/// The arguments of one of the real commands.
fn real(command: &str, text: &str) -> Result<ArgMatches, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let line = format!("headstart {command} --config {}", file.path().display());
    let matches = parse_from(crate::Cli::command(), words(&line));
    Ok(matches.map_err(|error| error.to_string())?.remove_subcommand().unwrap().1)
}

fn all<T: Clone + Send + Sync + 'static>(command: &str, text: &str, id: &str) -> Vec<T> {
    real(command, text).unwrap().remove_many(id).unwrap().collect()
}

#[test]
fn lists_and_counts_are_read_as_they_were_meant() {
    let index = |command, text| all::<String>(command, text, "index");
    assert_eq!(index("serve .", "index = 'index.html, index.htm'"), ["index.html", "index.htm"]);
    assert_eq!(index("serve . --index a.html,b.html", ""), ["a.html", "b.html"]);
    assert_eq!(index("serve .", "index = 'home page.html'"), ["home page.html"]);
    assert_eq!(all::<u16>("serve .", "listen = '80, 8080'", "listen"), [80, 8080]);
    assert_eq!(all::<u16>("serve .", "mtu = 1500\n\u{feff}listen = 81", "listen"), [81]);
    let addresses = "addr = '192.0.2.1/24, 2001:db8::1/64'";
    assert_eq!(all::<headstart_stack::AddressRange>("serve .", addresses, "addr").len(), 2);
    assert_eq!(all::<u32>("load http://a", "connections = '1k'", "connections"), [1000]);
    assert_eq!(all::<u32>("load http://a -c2.5k", "", "connections"), [2500]);
    assert_eq!(all::<u32>("serve .", "cache-entries = 1e6", "cache_entries"), [1_000_000]);
    let cores = real("serve .", "cores = [0, '2-3']").unwrap();
    assert_eq!(cores.get_raw("cores").unwrap().collect::<Vec<_>>(), ["0,2-3"]);
}

#[test]
fn a_value_that_cannot_be_read_names_the_fix() {
    for (command, mistake, fix) in [
        ("serve .", "addr = 198.18.0.1/24", r#"write addr = "198.18.0.1/24""#),
        ("serve .", "cores = 0-1", r#"write cores = "0-1""#),
        ("serve .", "listen = 80, 8080", "write listen = [80, 8080]"),
        ("serve .", "listen = '0.0.0.0:80'", "write 80, and give the address as `addr`"),
        ("serve .", "listen = '[::]:80'", "write 80,"),
        ("serve .", "listen = 'http'", "write a number"),
        ("serve .", "listen = 0", "0 is not from 1 to 65535"),
        ("serve .", "mtu = '1M'", "1000000 is not from 0 to 65535"),
        ("serve .", "; ports", "a comment begins with #"),
        ("serve .", "index = 'index.html index.htm;'", "write index.html,index.htm"),
        ("serve .", "tls-cert = 'a.pem, b.pem'", r#"write ["a.pem", "b.pem"]"#),
        ("serve .", "eal = '--log-level debug'", r#"write ["--log-level", "debug"]"#),
        ("serve .", "metrics = ':9100'", "write 127.0.0.1:9100"),
        ("serve .", "gateway = '192.0.2.1/24'", "not an IP address alone"),
        ("load http://a", "rate = '1.000'", "write 1 or 1000"),
        ("load http://a", "rate = 1.000", "write 1 or 1000"),
        ("load http://a", "connections = '1,000'", "write 1.5 or 1500"),
    ] {
        let error = real(command, &format!("\n{mistake}\n")).unwrap_err();
        assert!(error.contains(", line 2: ") && error.contains(fix), "{mistake}: {error}");
    }
}

#[test]
fn mistakes_in_flags_stay_with_clap() {
    assert!(with_file("listen = 1", "").unwrap_err().contains("<DIR>"));
    assert!(with_file(FILE, "--lisen 1").unwrap_err().contains("--lisen"));
    assert!(run("x serve www --config /no/such.toml").unwrap_err().contains("/no/such.toml"));
    assert!(run("x serve --help").unwrap_err().contains("--config <FILE>"));
}

/// A file named after a command is for that command; any other is for each that has a stack.
/// The keys that an example leaves commented out are checked too.
#[test]
fn every_shipped_file_is_accepted() {
    let mut cli = crate::Cli::command();
    cli.build();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../conf");
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<PathBuf> = paths.filter(|p| p.extension() == Some("toml".as_ref())).collect();
    assert!(!paths.is_empty());
    for path in paths {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let stem = if stem == "origin" { "serve" } else { stem };
        let names =
            cli.find_subcommand(stem).map_or(vec!["serve", "proxy", "load"], |_| vec![stem]);
        for name in names {
            let line = ["headstart", name, "--config", path.to_str().unwrap()].map(OsString::from);
            match parse_from(crate::Cli::command(), line.into()) {
                Err(Error::Flags(e)) if e.kind() == ErrorKind::MissingRequiredArgument => {}
                result => drop(result.unwrap_or_else(|error| panic!("{name}: {error}"))),
            }
            let text = std::fs::read_to_string(&path).unwrap();
            let comments = text.lines().filter_map(|line| line.strip_prefix('#'));
            for example in comments.filter(|line| line.parse::<toml::Table>().is_ok()) {
                let (file, command) = (TextFile::new(&path, example), cli.find_subcommand(name));
                setting::read(&file, command.unwrap()).unwrap_or_else(|e| panic!("{example}: {e}"));
            }
        }
    }
}
