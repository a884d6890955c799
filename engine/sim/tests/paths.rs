//! `guarded` beside `off` on the kinds of path that its model tells apart.

use headstart_input::TextFile;
use headstart_sim::{Run, Scenario, VisitReport};
use headstart_stack::StartupMode::{Guarded, Off};

const CONF: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../conf/scenarios");
const LINE: &str = "[[link]]\nname = 'line'\nrate = '100mbit'\nrtt = '50ms'\n";

fn scenario(text: &str) -> Scenario {
    Scenario::parse(&TextFile::new("test", text)).unwrap()
}

fn both(scenario: &Scenario) -> [Run; 2] {
    [Guarded, Off].map(|mode| scenario.run_mode(mode))
}

fn visit(size: &str, keys: &str) -> String {
    format!("[[visit]]\nsize = '{size}'\ntls = true\n{keys}\n")
}

fn seconds(visit: &VisitReport) -> f64 {
    visit.completion.unwrap().as_secs_f64()
}

/// Each visit's time over its time with `off`.
fn ratios([ours, off]: &[Run; 2]) -> Vec<f64> {
    ours.visits.iter().zip(&off.visits).map(|(ours, off)| seconds(ours) / seconds(off)).collect()
}

fn total(run: &Run, of: fn(&VisitReport) -> f64) -> f64 {
    run.visits.iter().map(of).sum()
}

#[test]
fn a_first_visit_gains_unless_the_opening_is_one_window() {
    for size in ["32KiB", "128KiB", "1MiB"] {
        let mut scenario = scenario(&format!("{LINE}{}", visit(size, "")));
        let runs = both(&scenario);
        assert!(ratios(&runs)[0] < 0.8 && !runs[0].visits[0].jumped, "{runs:?}");
        scenario.tcp.opening_windows = 1;
        assert_eq!(ratios(&both(&scenario)), [1.0]);
    }
}

#[test]
fn a_certificate_keeps_the_opening_within_a_slow_link() {
    let link = "[[link]]\nrate = '3mbit'\nrtt = '50ms'\n";
    let [ours, off] = both(&scenario(&format!("{link}{}", visit("128KiB", ""))));
    assert!(ours.visits[0].dropped_bytes == 0 && off.visits[0].dropped_bytes > 0, "{ours:?}");
}

#[test]
fn alike_neighbours_start_at_the_floor_and_plain_addresses_are_unrelated() {
    let path = format!("{CONF}/neighbours-alike.toml");
    let visits = Scenario::read(&path).unwrap().run_mode(Guarded).visits;
    assert!(visits[..3].iter().all(|visit| !visit.jumped), "{visits:?}");
    assert!(
        visits[3..].iter().all(|visit| visit.jumped && visit.over_floor() < 1.15),
        "{visits:?}"
    );
    let apart = scenario(&std::fs::read_to_string(path).unwrap().replace("prefix = 1\n", ""));
    assert!(apart.run_mode(Guarded).visits.iter().all(|visit| !visit.jumped));
}

#[test]
fn among_unlike_neighbours_no_first_visit_is_slower() {
    let text = std::fs::read_to_string(format!("{CONF}/neighbours-unlike.toml")).unwrap();
    for (tls, size) in
        [("true", "1MiB"), ("true", "128KiB"), ("false", "1MiB"), ("false", "128KiB")]
    {
        let text = text.replace("tls = true", &format!("tls = {tls}")).replace("1MiB", size);
        let ratios = ratios(&both(&scenario(&text)));
        assert!(ratios.iter().all(|&ratio| ratio <= 1.0), "{tls} {size} {ratios:?}");
    }
}

#[test]
fn a_first_visit_that_never_filled_a_fast_long_path_still_finds_its_rate() {
    for (mbit, millis, size) in [(500, 100, "1MiB"), (1000, 200, "1MiB"), (300, 150, "256KiB")] {
        let link = format!("[[link]]\nrate = '{mbit}mbit'\nrtt = '{millis}ms'\n");
        let text = format!("{link}[[visit]]\nsize = '{size}'\nrepeat = 2");
        let again = &scenario(&text).run_mode(Guarded).visits[1];
        assert!(again.over_floor() < 1.06 && again.wasted_bytes == 0, "{text} {again:?}");
    }
}

/// A full segment takes a good part of such a round trip, and the queue holds only a few.
#[test]
fn a_short_slow_line_is_kept_full_and_is_not_taken_for_a_contended_one() {
    for (mbit, millis, size) in [(12, 16, "300KiB"), (3, 16, "300KiB"), (10, 5, "32KiB")] {
        let link = format!("[[link]]\nrate = '{mbit}mbit'\nrtt = '{millis}ms'\n");
        let text = format!("{link}[[visit]]\nsize = '{size}'\nrepeat = 4");
        let ratios = ratios(&both(&scenario(&text)));
        assert!(ratios.iter().all(|&ratio| ratio < 1.02), "{text} {ratios:?}");
    }
}

#[test]
fn a_policer_is_remembered_and_forgotten_when_it_is_gone() {
    let policed =
        LINE.replace("line", "policed") + "policer = { rate = '10mbit', burst = '100KB' }\n";
    let visits = visit("1MiB", "link = 'policed'\nrepeat = 12") + &visit("1MiB", "repeat = 9");
    let runs = both(&scenario(&format!("{LINE}{policed}{visits}")));
    let (ratios, [ours, off]) = (ratios(&runs), runs);
    assert!(ratios.iter().all(|&ratio| ratio < 1.03), "{ratios:?}");
    assert!((1..12).all(|n| ours.visits[n].wasted_bytes <= off.visits[n].wasted_bytes), "{ours:?}");
    assert!(ours.visits[20].over_floor() < 1.1, "{ours:?}");
}

#[test]
fn users_behind_one_address_each_get_their_own_line() {
    let slow = "[[link]]\nname = 'slow'\nrate = '8mbit'\nrtt = '45ms'\n";
    let turns = (visit("512KiB", "") + &visit("512KiB", "link = 'slow'")).repeat(4);
    let runs = both(&scenario(&format!("{LINE}{slow}{turns}")));
    assert!(ratios(&runs).iter().all(|&ratio| ratio < 0.97), "{:?}", ratios(&runs));
    assert_eq!(total(&runs[0], |visit| visit.wasted_bytes as f64), 0.0);
}

#[test]
fn returns_on_a_radio_link_close_most_of_the_distance_to_the_floor() {
    let link = format!("[[link]]\ntrace = '{CONF}/mobile.rate'\nrtt = '60ms'\nqueue = '750KB'\n");
    let [ours, off] = both(&scenario(&(link + &visit("256KiB", "repeat = 30\nevery = '7s'"))));
    let floor = total(&off, |visit| visit.floor.as_secs_f64());
    let (ours, off) = (total(&ours, seconds) - floor, total(&off, seconds) - floor);
    assert!(ours < 0.25 * off, "{ours} {off}");
}

#[test]
fn beside_a_long_flow_visits_are_no_slower_and_the_flow_keeps_its_share() {
    for queue in ["", "discipline = 'codel'\nqueue = '4 BDP'"] {
        let (mut time, mut kept) = (0.0, 0.0);
        for (mbit, millis) in [(30, 60), (50, 40), (80, 25)] {
            let link = format!("[[link]]\nrate = '{mbit}mbit'\nrtt = '{millis}ms'\n{queue}\n");
            let visits = visit("1MiB", "gap = '5s'\nevery = '2s'\nrepeat = 20");
            let [ours, off] =
                both(&scenario(&format!("duration = '48s'\n{link}[[flow]]\n{visits}")));
            time += total(&ours, seconds) / total(&off, seconds) / 3.0;
            kept += ours.flows[0].bytes as f64 / off.flows[0].bytes as f64 / 3.0;
        }
        assert!(time < 1.03 && kept > 0.9, "{queue} {time} {kept}");
    }
}

#[test]
fn on_random_paths_every_visit_ends_and_together_they_gain() {
    let (mut rng, mut all) = (fastrand::Rng::with_seed(13), Vec::new());
    for _ in 0..60 {
        let fault =
            ["", "jitter = '3ms'", "ack_aggregation = '8ms'", "loss = '1%'", "reorder = '2%'"];
        let fault = fault[rng.usize(..fault.len())];
        let text = format!(
            "[[link]]\nrate = '{}mbit'\nrtt = '{}ms'\nqueue = '{} BDP'\n{}\n\
             [[visit]]\nsize = '{}KB'\ntls = {}\nconnections = {}\nrepeat = 4",
            1 << rng.u8(1..10),
            rng.u32(1..200),
            0.25 * f64::from(rng.u8(1..12)),
            fault,
            rng.u32(1..600),
            rng.bool(),
            [1, 1, 4][rng.usize(..3)],
        );
        let [ours, off] = both(&scenario(&text));
        let ratio = total(&ours, seconds) / total(&off, seconds);
        // A single loss decides more than the startup does, so faulty links count only in the sum.
        assert!(ratio < 1.05 || !fault.is_empty(), "{ratio} {text}");
        all.push(ratio);
    }
    assert!(all.iter().sum::<f64>() < 0.85 * all.len() as f64, "{all:?}");
}
