//! `--find-rate`: the highest rate at which a condition holds, found by trials.

use std::fmt;

use headstart_stack::Duration;
use headstart_units::format::{grouped, three_digits};
use serde_json::{Value, json};

use crate::error::invalid;
use crate::plan::MAX_RATE;
use crate::results::brief;
use crate::{InputError, Plan, Results, Series, Threshold};

/// The step from one trial to the next, until one has passed and one has failed.
const STRIDE: f64 = 4.0;
/// The search ends when a rate this much above a passing one has failed.
const RESOLUTION: f64 = 1.02;
/// A trial with fewer requests would say nothing.
const FEWEST_REQUESTS: f64 = 2.0;
/// A backlog that takes more than this share of a trial to clear would have kept growing.
const BACKLOG: f64 = 0.02;
/// A rate that fails by more than this is not tried again.
const HOPELESS: f64 = 0.1;

/// What kept the rate from being higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Limit {
    Server,
    Generator,
    Connections,
}

struct Trial {
    rate: f64,
    achieved: f64,
    times: [Option<Duration>; 4],
    latency: Value,
    errors: u64,
    /// `None` if it passed.
    failure: Option<(String, Limit)>,
}

/// A search in progress, or its result. It displays as a table of latency against rate.
pub struct Search {
    plan: Plan,
    conditions: Vec<Threshold>,
    /// The latest trial of each rate, lowest first.
    trials: Vec<Trial>,
    next: Option<f64>,
    is_repeat: bool,
}

impl Search {
    /// Each trial is `plan` at another rate. The first has the plan's own.
    pub fn new(plan: Plan, conditions: Vec<Threshold>) -> Result<Self, InputError> {
        if let Some(wrong) = conditions.iter().find(|condition| !condition.is_ceiling()) {
            let text = wrong.text();
            return Err(invalid!(
                "--find-rate takes what must hold, such as 'p99<5ms', not '{text}'"
            ));
        }
        let next = Some(plan.rate.ok_or_else(|| invalid!("a search needs a first rate"))?);
        Ok(Self { plan, conditions, trials: Vec::new(), next, is_repeat: false })
    }

    /// The next trial, or `None` when the search is over.
    pub fn plan(&self) -> Option<Plan> {
        Some(Plan { rate: Some(self.next?), ..self.plan.clone() })
    }

    /// Takes the results of the trial that [`Search::plan`] gave, and says in a line how it went.
    pub fn record(&mut self, results: &Results) -> String {
        let Some(rate) = self.next else { return String::new() };
        let counts = &results.total.measured;
        let trial = Trial {
            rate,
            achieved: results.per_second(counts.requests() - counts.refusals()),
            times: [50.0, 90.0, 99.0, 100.0]
                .map(|at| results.total.percentile(Series::Completion, at)),
            latency: results.times_json(Series::Completion),
            errors: counts.all_errors() + counts.refusals(),
            failure: self.failure(results).map(|why| (why, self.limit_of(rate, results))),
        };
        let outcome = trial.failure.as_ref().map_or("holds", |(why, _)| why);
        let line = format!("{:>12}/s   p99 {:>8}   {outcome}", shown(rate), brief(trial.times[2]));
        // One stall of either machine must not send the search far too low.
        let is_near = trial.achieved > rate * (1.0 - HOPELESS);
        self.is_repeat = trial.failure.is_some() && is_near && !self.is_repeat;
        self.trials.retain(|earlier| earlier.rate != rate);
        self.trials.insert(self.trials.partition_point(|other| other.rate < rate), trial);
        if !self.is_repeat {
            self.next = self.next_rate();
        }
        line
    }

    fn failure(&self, results: &Results) -> Option<String> {
        let counts = &results.total.measured;
        let fastest = results.total.percentile(Series::Completion, 0.0).unwrap_or_default();
        let overrun = results.elapsed - self.plan.duration - fastest;
        let unmet = self.conditions.iter().find_map(|condition| match condition.test(results) {
            Some((true, _)) => None,
            Some((false, value)) => Some(format!("not {}: it was {value}", condition.text())),
            None => Some("nothing was measured".into()),
        });
        if counts.all_errors() > 0 {
            Some(format!("{} errors", grouped(counts.all_errors())))
        } else if counts.refusals() > 0 {
            Some(format!("{} responses were 4xx or 5xx", grouped(counts.refusals())))
        } else if unmet.is_none()
            && results.waited()
            && overrun > self.plan.duration.mul_f64(BACKLOG)
        {
            Some("a backlog was growing".into())
        } else {
            unmet
        }
    }

    fn limit_of(&self, rate: f64, results: &Results) -> Limit {
        // The requests at once that the rate needs even from a server at ease, by Little's law.
        let fastest = results.total.percentile(Series::Completion, 0.0);
        let typical = self.trials.iter().filter_map(|trial| trial.times[0]).chain(fastest).min();
        let in_use = rate * typical.unwrap_or_default().as_secs_f64();
        let most = f64::from(self.plan.connections) * f64::from(self.plan.streams());
        if results.waited() && most > 1.0 && in_use > 0.9 * most {
            Limit::Connections
        } else if results.was_saturated() || results.was_paused() && !results.waited() {
            Limit::Generator
        } else {
            Limit::Server
        }
    }

    fn lowest_failure(&self) -> Option<&Trial> {
        self.trials.iter().find(|trial| trial.failure.is_some())
    }

    /// The highest rate that passed.
    pub fn rate(&self) -> Option<f64> {
        self.trials.iter().rfind(|trial| trial.failure.is_none()).map(|trial| trial.rate)
    }

    fn next_rate(&self) -> Option<f64> {
        let rate = match (self.rate(), self.lowest_failure().map(|trial| trial.rate)) {
            (Some(low), Some(high)) if high <= low * RESOLUTION => return None,
            (Some(low), Some(high)) => (low * high).sqrt(),
            (Some(low), None) => low * STRIDE,
            (None, high) => high? / STRIDE,
        };
        // Three digits are finer than the resolution, so the rate is always a new one.
        let rate: f64 = format!("{rate:.2e}").parse().ok()?;
        let requests = rate * self.plan.duration.as_secs_f64();
        (requests >= FEWEST_REQUESTS && rate <= MAX_RATE).then_some(rate)
    }

    fn limit(&self) -> Option<Limit> {
        self.lowest_failure()?.failure.as_ref().map(|failure| failure.1)
    }

    /// What a reader should know of the rate that was found.
    pub fn warning(&self) -> Option<&'static str> {
        match self.limit() {
            _ if self.next.is_some() => Some("the search was stopped, so the rate may be higher"),
            Some(Limit::Generator) => Some(
                "the generator was the limit, so the server may take more\n  give it CPUs of its \
                 own with --cores",
            ),
            Some(Limit::Connections) => Some(
                "the generator's connections were the limit, so the server may take more\n  raise \
                 --connections, or --streams for HTTP/2",
            ),
            _ => None,
        }
    }

    fn condition(&self) -> String {
        self.conditions.iter().map(Threshold::text).collect::<Vec<_>>().join(", ")
    }

    /// The result as one JSON object.
    pub fn json(&self) -> String {
        let point = |trial: &Trial| {
            json!({
                "rate": trial.rate,
                "achieved_per_second": (trial.achieved * 1e3).round() / 1e3,
                "failed": trial.errors,
                "latency_us": trial.latency,
                "holds": trial.failure.is_none(),
                "reason": trial.failure.as_ref().map(|failure| &failure.0),
            })
        };
        let limit = self.limit().filter(|_| self.next.is_none()).map(|limit| match limit {
            Limit::Server => "server",
            Limit::Generator => "generator",
            Limit::Connections => "connections",
        });
        let object = json!({
            "url": self.plan.mix.server().to_string(),
            "condition": self.condition(),
            "rate": self.rate(),
            "limit": limit,
            "curve": self.trials.iter().map(point).collect::<Vec<_>>(),
        });
        object.to_string()
    }
}

fn shown(rate: f64) -> String {
    if rate < 100.0 { three_digits(rate) } else { grouped(rate.round() as u64) }
}

impl fmt::Display for Search {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "      rate/s  achieved/s       p50       p90       p99       max")?;
        for trial in &self.trials {
            write!(f, "{:>12}{:>12}", shown(trial.rate), shown(trial.achieved))?;
            trial.times.iter().try_for_each(|&time| write!(f, "{:>10}", brief(time)))?;
            writeln!(f, "   {}", trial.failure.as_ref().map_or("holds", |(why, _)| why))?;
        }
        match self.rate() {
            Some(rate) => write!(f, "\nhighest rate with {}: {}/s", self.condition(), shown(rate)),
            None => write!(f, "\nno rate holds {}", self.condition()),
        }
    }
}
