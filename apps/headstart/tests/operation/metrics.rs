//! `--metrics` and the dashboard, checked by Prometheus's own tool.

use serde_json::json;

use super::*;

fn promtool(edge: &Edge, line: &str) {
    let mut shell = command("sh");
    shell.args(["-c", &format!("exec promtool {line}")]).current_dir(edge.files.path());
    let finished = finish(shell);
    assert!(finished.status.success(), "{}{}", finished.text(), finished.stderr);
}

fn checked_page(edge: &Edge) -> String {
    let answer = edge.scrape("/metrics");
    let page = answer.split_once("\r\n\r\n").unwrap().1;
    assert!(page.lines().all(|line| line.starts_with('#') || line.starts_with("headstart_")));
    fs::write(edge.path("page"), page).unwrap();
    promtool(edge, "check metrics < page");
    page.to_owned()
}

#[test]
fn promtool_accepts_the_metrics_and_the_dashboard_asks_only_for_those_that_exist() {
    let edge = Edge::direct();
    let server = edge.serve(&["--metrics", METRICS, "--log", "log", "--hold-out", "100%"]);
    let line = edge.visit();
    assert_eq!((&line["held_out"], &line["lookup"]), (&json!(true), &json!("off")));
    let held_out = |name| edge.metric(&format!(r#"{name}{{lookup="off",held_out="true"}}"#));
    eventually(|| held_out("completion_seconds_count") == 1.0);
    assert_eq!(held_out("finished_acked_bytes_total"), line["bytes_acked"].as_f64().unwrap());
    eventually(|| edge.metric("payload_sent_bytes_total") > SIZE as f64);

    let of_folder = checked_page(&edge);
    drop(server);
    fs::remove_file(edge.site.file("file")).unwrap();
    let _server = edge.serve(&["--metrics", METRICS, "--origin", "http://127.0.0.1"]);
    let page = of_folder + &checked_page(&edge);

    let dashboard = include_str!("../../../../conf/grafana.json");
    let words = dashboard.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("headstart_")) {
        assert!(page.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
    }
    let dashboard: Value =
        serde_json::from_str(&dashboard.replace("$__rate_interval", "1m")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).enumerate();
    let rule = |(n, query): (_, &Value)| json!({"record": format!("r{n}"), "expr": query["expr"]});
    let rules =
        json!({"groups": [{"name": "all", "rules": queries.map(rule).collect::<Vec<_>>()}]});
    fs::write(edge.path("rules"), rules.to_string()).unwrap();
    promtool(&edge, "check rules rules");
}
