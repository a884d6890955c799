//! The flags of wrk2 and h2load that change nothing here, or that name what to use in their place.

use clap::{Arg, ArgAction, ArgMatches, Command};

const NO_CHOICE: &str = "the server chooses among those of TLS 1.2 and 1.3: restrict them there";

/// Each takes a value.
const REFUSED: [(&str, Option<char>, &str); 11] = [
    (
        "script",
        Some('s'),
        "Lua scripts are not run: use --method, --header, --body-file, and --urls for a mix of paths",
    ),
    ("timing-script-file", None, "use --rate, with --poisson or --ramp-to, and --urls"),
    ("rate-period", Some('r'), "for new connections at a rate, use --close with --rate"),
    ("connection-active-timeout", None, "use --timeout, which bounds each request"),
    ("connection-inactivity-timeout", Some('N'), "use --timeout"),
    ("base-uri", None, "give that URL as the argument, and paths in --urls"),
    ("connect-to", None, "use --resolve HOST:PORT:ADDRESS"),
    ("log-file", None, "use --hdr-log for the times, or --log for a line for each connection"),
    ("ciphers", None, NO_CHOICE),
    ("tls13-ciphers", None, NO_CHOICE),
    ("groups", None, NO_CHOICE),
];

/// Adds the flags, hidden from `--help`.
pub struct ForeignArgs;

impl clap::Args for ForeignArgs {
    fn augment_args(command: Command) -> Command {
        let flag = |name: &'static str| Arg::new(name).long(name).hide(true);
        let refused = REFUSED.map(|(name, short, advice)| {
            flag(name).short(short).value_parser(move |_: &str| Err::<String, _>(advice))
        });
        // Without pipelining, each batch is one request.
        command.args(refused).arg(flag("batch_latency").short('B').action(ArgAction::SetTrue))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for ForeignArgs {
    fn from_arg_matches(_: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self)
    }

    fn update_from_arg_matches(&mut self, _: &ArgMatches) -> Result<(), clap::Error> {
        Ok(())
    }
}
