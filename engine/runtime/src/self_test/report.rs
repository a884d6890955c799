//! The outcome of a self-test, as it is printed.

use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Outcome {
    Pass(String),
    Fail(String),
    NotTested(String),
}

/// What [`self_test`](crate::self_test) found. It prints as a line for each offload, the flags to
/// use, and a summary for a bug report.
#[derive(Clone, Debug, Default)]
pub struct SelfTest {
    /// Each subject starts with the offload's name in `--no-offload`, if it has one.
    pub(super) rows: Vec<(String, Outcome)>,
    pub(super) circumstances: Vec<String>,
}

impl SelfTest {
    /// Whether nothing failed.
    pub fn passed(&self) -> bool {
        self.failures().next().is_none()
    }

    fn failures(&self) -> impl Iterator<Item = &str> {
        let failed = self.rows.iter().filter(|(_, outcome)| matches!(outcome, Outcome::Fail(_)));
        failed.map(|(subject, _)| &**subject)
    }

    fn advice(&self) -> Vec<String> {
        let has_failed = |name: &&str| self.failures().any(|subject| subject.starts_with(name));
        let offloads = ["rx-checksum", "tx-checksum", "tso", "zero-copy", "pacing", "rss"];
        let offloads: Vec<_> = offloads.into_iter().filter(has_failed).collect();
        let others = [
            ("software", "none will help: frames are damaged with no offload in use"),
            ("vlan", "leave out --vlan, or check the switch's port"),
            ("jumbo", "--mtu 1500, or raise the far end's MTU"),
        ];
        let others = others.into_iter().filter(|(name, _)| has_failed(name));
        let flag = (!offloads.is_empty()).then(|| format!("--no-offload {}", offloads.join(",")));
        flag.into_iter().chain(others.map(|(_, advice)| advice.into())).collect()
    }
}

impl fmt::Display for SelfTest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lists = ["pass", "fail", "not tested"].map(|verdict| (verdict, Vec::new()));
        for (subject, outcome) in &self.rows {
            let (list, detail) = match outcome {
                Outcome::Pass(detail) => (0, detail),
                Outcome::Fail(detail) => (1, detail),
                Outcome::NotTested(detail) => (2, detail),
            };
            let (verdict, list) = &mut lists[list];
            writeln!(f, "{verdict:12}{subject:18}{detail}")?;
            let is_failure = matches!(outcome, Outcome::Fail(_));
            list.push(if is_failure { format!("{subject} ({detail})") } else { subject.clone() });
        }
        let advice = self.advice();
        let advice = if advice.is_empty() { "none are needed".into() } else { advice.join("; ") };
        writeln!(f, "\nFlags to use: {advice}\n\nSummary for a bug report:")?;
        self.circumstances.iter().try_for_each(|line| writeln!(f, "  {line}"))?;
        let mut lists = lists.iter().filter(|(_, list)| !list.is_empty());
        lists.try_for_each(|(verdict, list)| writeln!(f, "  {verdict}: {}", list.join(", ")))
    }
}
