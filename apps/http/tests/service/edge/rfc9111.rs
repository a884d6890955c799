//! What RFC 9111 demands of a shared cache, by section, and then RFC 5861 and RFC 9211.

use std::thread;
use std::time::{Duration, SystemTime};

use super::{Edge, FRESH, MIB, STALE, cache_status};
use crate::rig::{SECOND, content};

const CREDENTIALS: &str = "Authorization: Basic YTpi";
const OLD: &str = "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT";

/// The date so many seconds from now.
fn date(seconds: i64) -> String {
    let (now, span) = (SystemTime::now(), Duration::from_secs(seconds.unsigned_abs()));
    httpdate::fmt_http_date(if seconds < 0 { now - span } else { now + span })
}

/// Checks for each head whether it is reused for requests without fields.
#[track_caller]
fn assert_reuse(expected: bool, heads: &[&str]) {
    let mut edge = Edge::new();
    heads.iter().for_each(|head| assert_eq!(edge.reuses(head, "", ""), expected, "{head}"));
}

/// Checks that a response leaves nothing on the disk, though it has a validator.
#[track_caller]
fn assert_not_stored(request: &str, heads: &[&str]) {
    let mut edge = Edge::new();
    for head in heads {
        let head = format!("{head}|ETag: \"a\"");
        assert!(!edge.reuses(&head, request, "Cache-Control: max-stale"), "{head}");
        assert_eq!((edge.origin.last().field("if-none-match"), edge.files().len()), (None, 0));
    }
}

/// An edge that has stored "1" for `/`, with these fields.
fn holding(fields: &str) -> Edge {
    let mut edge = Edge::new();
    edge.origin.say(&format!("200|{fields}"));
    assert_eq!(edge.get("/").body, b"1");
    edge
}

#[test]
fn s1_2_2_seconds_that_overflow_are_very_many() {
    let huge = "9".repeat(30);
    assert_reuse(true, &[&format!("200|Cache-Control: max-age={huge}|Age: 1500000000")]);
    assert_reuse(false, &[&format!("200|Cache-Control: max-age=2147483000|Age: {huge}")]);
}

#[test]
fn s2_the_key_has_host_path_and_query() {
    let mut edge = Edge::with(|config| {
        config.origins.push(config.origins[0].to_string().parse().unwrap());
    });
    edge.origin.say(&format!("200|{FRESH}"));
    let urls = [("a", "/"), ("b", "/"), ("a:81", "/"), ("a", "/A"), ("a", "/a"), ("a", "/a?b")];
    for _ in 0..3 {
        for ((host, target), number) in urls.into_iter().zip(1..) {
            let response = edge.ask(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n"));
            assert_eq!(response.body, format!("{number}").as_bytes());
        }
    }
    assert_eq!(edge.ask("GET http://B:80/ HTTP/1.1\r\nHost: a\r\n\r\n").body, b"2");
}

#[test]
fn s3_storing_needs_a_lifetime_or_a_status_that_allows_it() {
    let expires = format!("302|Expires: {}", date(600));
    let public = format!("302|Cache-Control: public|{OLD}");
    assert_reuse(true, &[&expires, &public, "599|Cache-Control: s-maxage=60"]);
    assert_not_stored("", &[&format!("302|{OLD}"), &format!("500|{OLD}"), "201"]);
    assert_not_stored("", &[&format!("206|{FRESH}"), &format!("304|{FRESH}")]);
}

#[test]
fn s3_only_a_final_response_to_get_is_stored() {
    let mut edge = Edge::new();
    edge.origin.say(&format!("200|{FRESH}"));
    for method in ["HEAD", "POST", "OPTIONS", "PROPFIND", "get"] {
        edge.ask(format!("{method} / HTTP/1.1\r\nHost: test\r\n\r\n"));
    }
    assert_eq!((edge.origin.count(), edge.files().len()), (5, 0));
    edge.origin.script(|_, reply| _ = reply.head(&format!("103|{FRESH}")).whole("200", b"final"));
    assert_eq!(edge.get("/").body, b"final");
    assert_eq!(edge.files().len(), 0);
}

#[test]
fn s3_1_all_fields_are_stored_but_those_of_the_hop() {
    let hop = "Connection: X-Hop|X-Hop: 1|Keep-Alive: timeout=5|Proxy-Authenticate: Basic|\
        Proxy-Authentication-Info: a|Upgrade: h2c";
    let mut edge = Edge::new();
    edge.origin.script(move |_, reply| {
        reply.head(&format!(
            "200|{FRESH}|X-New: a, b|Link: 1|Link: 2|{hop}|Transfer-Encoding: chunked"
        ));
        reply.chunk(b"body").raw("0\r\nX-Trailer: 1\r\n\r\n");
    });
    for round in 0..4 {
        edge = if round == 3 { edge.restart() } else { edge };
        let response = edge.get("/");
        assert_eq!((response.field("X-New"), &response.body[..]), (Some("a, b"), &b"body"[..]));
        let links = response.fields.iter().filter(|field| field.0 == "Link");
        assert_eq!(links.map(|field| &*field.1).collect::<String>(), "12");
        for line in hop.split('|').chain(["X-Trailer:"]) {
            assert_eq!(response.field(line.split_once(':').unwrap().0), None);
        }
    }
    assert_eq!(edge.origin.count(), 1);
}

#[test]
fn s3_2_a_304_updates_each_field_but_the_length() {
    let mut edge = holding(&format!("{STALE}|X-Kept: 1|X-Changed: 1"));
    edge.origin.say(&format!("304|{FRESH}|X-Changed: 2|X-Added: 2|Content-Length: 70"));
    for round in 0..3 {
        edge = if round == 2 { edge.restart() } else { edge };
        let response = edge.get("/");
        let values = ["X-Kept", "X-Changed", "X-Added", "Content-Length"];
        assert_eq!(values.map(|name| response.field(name).unwrap()), ["1", "2", "2", "1"]);
    }
    assert_eq!(edge.origin.count(), 2);
}

#[test]
fn s3_3_a_part_answers_only_a_range_within_it() {
    let (mut edge, film) = (Edge::new(), content(3 * MIB, 1));
    edge.origin.offer(&format!("{FRESH}|ETag: \"a\""), &film);
    assert!(edge.fetch("/", "Range: bytes=0-1048575").body == film[..MIB]);
    edge.origin.fail();
    let part = edge.fetch("/", "Range: bytes=500-599");
    assert_eq!((part.status, &part.body[..]), (206, &film[500..600]));
    for fields in ["", "Range: bytes=1048000-1049000"] {
        assert_eq!(edge.fetch("/", fields).status, 502);
    }
}

#[test]
fn s3_4_parts_with_one_strong_validator_combine_and_update_the_fields() {
    let (mut edge, film) = (Edge::new(), content(2 * MIB, 1));
    edge.origin.offer(&format!("{FRESH}|ETag: \"a\"|X-Part: 1"), &film);
    assert!(edge.fetch("/", "Range: bytes=0-1048575").body == film[..MIB]);
    edge.origin.offer(&format!("{FRESH}|ETag: \"a\"|X-Part: 2"), &film);
    assert!(edge.fetch("/", "Range: bytes=1048576-").body == film[MIB..]);
    let whole = edge.get("/");
    assert!(whole.status == 200 && whole.body == film && edge.origin.count() == 2);
    assert_eq!((whole.field("X-Part"), whole.field("Content-Range")), (Some("2"), None));
}

#[test]
fn s3_4_other_parts_never_combine() {
    let same_second = format!("Last-Modified: {0}|Date: {0}", date(0));
    for (first, second) in [
        ("ETag: \"a\"", "ETag: \"b\""),
        ("ETag: \"a\"", ""),
        ("ETag: \"a\"", "ETag: \"a\"|Content-Encoding: gzip"),
        ("ETag: W/\"a\"", "ETag: W/\"a\""),
        (OLD, "Last-Modified: Sun, 06 Nov 1994 08:49:38 GMT"),
        (&same_second, &same_second),
        ("", ""),
    ] {
        let (mut edge, [old, new]) = (Edge::new(), [1, 2].map(|seed| content(2 * MIB, seed)));
        edge.origin.offer(&format!("{FRESH}|{first}"), &old);
        assert!(edge.fetch("/", "Range: bytes=1048576-").body == old[MIB..]);
        edge.origin.offer(&format!("{FRESH}|{second}"), &new);
        assert!(edge.get("/").body == new, "{first}, then {second}");
    }
}

#[test]
fn s3_5_credentials_keep_a_response_private_unless_it_says_otherwise() {
    assert_not_stored(CREDENTIALS, &[&format!("200|{FRESH}"), &format!("200|{OLD}")]);
    let mut edge = Edge::new();
    for directive in ["public", "must-revalidate", "s-maxage=60"] {
        assert!(edge.reuses(&format!("200|{FRESH}, {directive}"), CREDENTIALS, ""));
    }
    assert!(!edge.reuses(&format!("200|{FRESH}"), "", CREDENTIALS));
}

#[test]
fn s4_a_stored_response_tells_its_age() {
    let mut edge = holding(&format!("{FRESH}|Age: 100"));
    for _ in 0..3 {
        let age: u32 = edge.get("/").field("Age").unwrap().parse().unwrap();
        assert!((100..200).contains(&age), "{age}");
    }
}

#[test]
fn s4_the_most_recent_response_is_used() {
    let mut edge = holding(FRESH);
    assert!(edge.hits("/", "") && edge.hits("/", ""));
    edge.origin.say(&format!("200|{FRESH}|Vary: A"));
    assert_eq!(edge.fetch("/", "Cache-Control: no-cache").body, b"2");
    assert_eq!(edge.get("/").body, b"2");
}

#[test]
fn s4_1_the_fields_in_vary_must_match() {
    let mut edge = Edge::new();
    let head = format!("200|{FRESH}|Vary: a|Vary: Accept-Language, B");
    for (first, later, expected) in [
        ("A: 1|C: 1", "C: 2|a:  1", true),
        ("A: 1|A: 2", "A: 1, 2", true),
        ("Accept-Language: en, FR", "Accept-Language: en,fr", true),
        ("Accept-Language: f r", "Accept-Language: fr", false),
        ("A: 1", "A: 2", false),
        ("A: 1", "", false),
        ("", "A:", false),
        ("A: 1", "B: 1", false),
        ("A: 1|B: 1", "A: 1|B: 2", false),
        ("A: 1|Connection: A", "A: 1", false),
    ] {
        assert_eq!(edge.reuses(&head, first, later), expected, "{first}, then {later}");
    }
    edge.origin.say(&head);
    let round = |edge: &mut Edge| ["A: 1", "A: 2", ""].map(|fields| edge.fetch("/", fields).body);
    let first = round(&mut edge);
    assert!((0..2).all(|_| round(&mut edge) == first) && round(&mut edge.restart()) == first);
}

#[test]
fn s4_1_a_star_never_matches() {
    assert_not_stored("", &[&format!("200|{FRESH}|Vary: *"), &format!("200|{FRESH}|Vary: A, *")]);
}

#[test]
fn s4_2_a_response_in_memory_grows_stale() {
    let mut edge = holding("Cache-Control: max-age=2");
    (0..2).for_each(|_| _ = edge.get("/"));
    let count = edge.origin.count();
    thread::sleep(Duration::from_secs(2));
    edge.advance(SECOND * 2);
    assert_eq!(edge.get("/").body, format!("{}", count + 1).as_bytes());
}

#[test]
fn s4_2_dates_are_in_gmt_and_in_any_of_three_forms() {
    let forms = ["Friday, 01-Jan-66 00:00:00 GMT", "Fri Jan  1 00:00:00 2066"];
    assert_reuse(
        true,
        &forms.map(|date| format!("200|Expires: {date}")).each_ref().map(|it| &**it),
    );
    assert_reuse(false, &["200|Expires: Fri, 01 Jan 2066 00:00:00 PST"]);
}

#[test]
fn s4_2_1_the_lifetime_is_from_s_maxage_or_max_age_or_expires() {
    let by_date = format!("200|Date: {}|Expires: {}", date(1000), date(900));
    assert_reuse(true, &["200|Cache-Control: max-age=0, S-MAXAGE=\"60\""]);
    assert_reuse(false, &["200|Cache-Control: max-age=60, s-maxage=0", &by_date]);
    assert_reuse(false, &["200|Cache-Control: max-age=-1", "200|Cache-Control: max-age=6e1"]);
}

#[test]
fn s4_2_2_a_heuristic_is_only_for_a_response_without_a_lifetime() {
    let (hour, expired) = (format!("Last-Modified: {}", date(-3600)), date(-1));
    assert_reuse(true, &[&format!("200|{hour}|Age: 300"), &format!("404|{OLD}")]);
    assert_reuse(
        false,
        &["200", &format!("200|{hour}|Age: 400"), &format!("200|{OLD}|Age: 86400")],
    );
    assert_reuse(false, &[&format!("200|{OLD}|Expires: {expired}")]);
    assert_reuse(false, &[&format!("200|{OLD}|Cache-Control: max-age=0")]);
}

#[test]
fn s4_2_3_the_age_counts_from_the_date_or_from_the_request() {
    assert_reuse(false, &[&format!("200|{FRESH}|Date: {}", date(-700))]);
    let mut edge = Edge::new();
    edge.origin.script(|_, reply| {
        thread::sleep(Duration::from_secs(1));
        reply.whole(&format!("200|{FRESH}|Age: 599"), b"slow");
    });
    edge.get("/");
    edge.origin.say("200");
    assert!(!edge.hits("/", ""));
}

#[test]
fn s4_2_4_a_stale_response_needs_permission() {
    let mut edge = holding(STALE);
    edge.origin.fail();
    assert_eq!(edge.get("/").status, 502);
    assert_eq!(edge.fetch("/", "Cache-Control: max-stale=10").status, 502);
    assert_eq!(edge.fetch("/", "Cache-Control: max-stale=600").body, b"1");
}

#[test]
fn s4_3_1_validation_sends_the_stored_validators_and_the_selecting_fields() {
    let mut edge = Edge::new();
    edge.origin.say(&format!("200|{STALE}|{OLD}|Vary: A"));
    edge.fetch("/", "A: 1");
    edge.fetch("/", "A: 1|If-None-Match: \"other\"");
    let asked = edge.origin.last();
    assert_eq!((asked.field("if-none-match"), asked.field("a")), (Some("\"a\""), Some("1")));
    assert_eq!(asked.field("if-modified-since"), OLD.strip_prefix("Last-Modified: "));
}

#[test]
fn s4_3_2_conditions_are_judged_by_the_stored_response() {
    let mut edge = holding(&format!("{FRESH}|ETag: W/\"a\"|{OLD}"));
    let since = format!("If-Modified-Since: {}", date(0));
    for (fields, status) in [
        ("If-None-Match: \"b\", \"a\"", 304),
        ("If-None-Match: *", 304),
        (&since, 304),
        (&format!("If-None-Match: \"b\"|{since}"), 200),
        ("If-Modified-Since: Sun, 06 Nov 1994 08:49:36 GMT", 200),
        ("Range: bytes=0-0", 206),
        ("Range: bytes=0-0|If-Range: W/\"a\"", 200),
    ] {
        assert_eq!((edge.fetch("/", fields).status, edge.origin.count()), (status, 1), "{fields}");
    }
}

#[test]
fn s4_3_2_conditions_for_the_origin_go_there() {
    let mut edge = holding(&format!("{FRESH}|ETag: \"a\""));
    assert!(edge.hits("/", ""));
    edge.origin.say("412");
    for (name, value) in [("if-match", "\"a\""), ("if-unmodified-since", &date(0))] {
        assert_eq!(edge.fetch("/", &format!("{name}: {value}")).status, 412);
        assert_eq!(edge.origin.last().field(name), Some(value));
    }
    edge.ask("PUT / HTTP/1.1\r\nHost: test\r\nIf-None-Match: *\r\n\r\n");
    assert_eq!(edge.origin.last().field("if-none-match"), Some("*"));
}

#[test]
fn s4_3_3_a_full_response_replaces_the_stored_one() {
    for (head, after) in [(format!("200|{FRESH}"), b"2"), ("404".into(), b"3")] {
        let mut edge = holding(STALE);
        edge.origin.say(&head);
        assert_eq!(edge.get("/").body, b"2");
        assert_eq!(edge.fetch("/", "Cache-Control: max-stale").body, after);
    }
}

#[test]
fn s4_3_4_a_304_updates_only_the_response_that_it_names() {
    for (stored, confirmed, is_updated) in [
        ("\"a\"", "\"a\"", true),
        ("\"a\"", "W/\"a\"", true),
        ("\"a\"", "\"b\"", false),
        ("W/\"a\"", "\"a\"", false),
    ] {
        let mut edge = holding(&format!("Cache-Control: max-age=0|ETag: {stored}"));
        edge.origin.script(move |asked, reply| {
            match asked.field("if-none-match") {
                Some(_) => reply.head(&format!("304|{FRESH}|ETag: {confirmed}")),
                None => reply.whole(&format!("200|{FRESH}"), b"3"),
            };
        });
        assert_eq!(edge.get("/").body, if is_updated { b"1" } else { b"3" });
        assert!(edge.hits("/", ""));
    }
}

#[test]
fn s4_3_5_head_is_answered_from_a_get_and_freshens_it() {
    let mut edge = holding(STALE);
    edge.origin.say(&format!("304|{FRESH}"));
    let response = edge.ask("HEAD / HTTP/1.1\r\nHost: test\r\n\r\n");
    assert_eq!((response.status, response.field("Content-Length")), (200, Some("1")));
    assert!(edge.hits("/", ""));
}

#[test]
fn s4_4_an_unsafe_method_goes_through_and_invalidates_unless_it_fails() {
    for (method, status, stays) in [
        ("POST", "200", false),
        ("PUT", "204", false),
        ("DELETE", "303", false),
        ("UNKNOWN", "200", false),
        ("POST", "403", true),
        ("POST", "500", true),
        ("OPTIONS", "200", true),
    ] {
        let mut edge = holding(&format!("{FRESH}|Vary: A"));
        let variants = |edge: &mut Edge| ["", "A: 1"].map(|fields| edge.hits("/", fields));
        (0..2).for_each(|_| _ = variants(&mut edge));
        edge.origin.say(status);
        edge.ask(format!("{method} / HTTP/1.1\r\nHost: test\r\n\r\n"));
        assert_eq!(edge.origin.last().line, format!("{method} /"));
        assert_eq!(variants(&mut edge), [stays; 2], "{method} {status}");
    }
}

#[test]
fn s4_4_invalidation_stays_on_the_host_of_the_request() {
    let mut edge = Edge::with(|config| {
        config.origins.push(config.origins[0].to_string().parse().unwrap());
    });
    for (host, target, field, stays) in [
        ("other", "/b", "Location: http://test/a", true),
        ("other", "/b", "Content-Location: //test/a", true),
        ("", "/a", "", true),
        ("test", "/b", "Location: http://test/a", false),
        ("test", "/b", "Content-Location: a", false),
    ] {
        edge.origin.say(&format!("200|{FRESH}|{field}"));
        edge.get("/a");
        edge.ask(format!("POST {target} HTTP/1.1\r\nHost: {host}\r\n\r\n"));
        assert_eq!(edge.hits("/a", ""), stays, "{host} {field}");
    }
}

#[test]
fn s5_1_of_several_ages_the_first_counts() {
    assert_reuse(true, &[&format!("200|{FRESH}|Age: 1, 700"), &format!("200|{FRESH}|Age: old")]);
    assert_reuse(false, &[&format!("200|{FRESH}|Age: 700, 1")]);
}

#[test]
fn s5_2_directives_pass_through_and_unknown_ones_are_ignored() {
    let value = "new=\"a, no-store\", no-transform, max-age=60";
    let mut edge = Edge::new();
    edge.origin.say(&format!("200|Cache-Control: {value}|Content-Encoding: gzip"));
    for _ in 0..3 {
        let response = edge.fetch("/", &format!("Cache-Control: {value}"));
        assert_eq!((response.field("Cache-Control"), &response.body[..]), (Some(value), &b"1"[..]));
        assert_eq!(response.field("Content-Encoding"), Some("gzip"));
    }
    assert_eq!(edge.origin.last().field("cache-control"), Some(value));
}

#[test]
fn s5_2_1_a_request_can_ask_for_a_fresher_response() {
    let mut edge = Edge::new();
    for (fields, expected) in [
        ("Cache-Control: max-age=200", true),
        ("Cache-Control: max-age=50", false),
        ("Cache-Control: min-fresh=400", true),
        ("Cache-Control: min-fresh=550", false),
        ("Cache-Control: no-cache", false),
        ("Pragma: no-cache", false),
        ("Cache-Control: only-if-cached", true),
    ] {
        assert_eq!(edge.reuses(&format!("200|{FRESH}|Age: 100"), "", fields), expected, "{fields}");
    }
}

#[test]
fn s5_2_1_5_no_store_in_a_request() {
    assert_not_stored("Cache-Control: no-store", &[&format!("200|{FRESH}")]);
}

#[test]
fn s5_2_1_7_only_if_cached_never_reaches_the_origin() {
    let mut edge = holding(STALE);
    for path in ["/", "/other"] {
        assert_eq!(edge.fetch(path, "Cache-Control: only-if-cached").status, 504);
    }
    assert_eq!(edge.origin.count(), 1);
}

/// Also §5.2.2.4, §5.2.2.8 and §5.2.2.10.
#[test]
fn s5_2_2_2_some_responses_are_never_used_stale() {
    for directive in ["must-revalidate", "proxy-revalidate", "s-maxage=60", "no-cache"] {
        let allowing = "stale-if-error=600, stale-while-revalidate=600";
        let mut edge = holding(&format!("{STALE}|Cache-Control: {directive}, {allowing}"));
        edge.origin.fail();
        assert_eq!(edge.fetch("/", "Cache-Control: max-stale").status, 504, "{directive}");
        edge.origin.say("304");
        assert_eq!(edge.get("/").body, b"1");
    }
}

#[test]
fn s5_2_2_3_must_understand() {
    assert_reuse(true, &[&format!("200|{FRESH}, must-understand")]);
    assert_not_stored("", &[&format!("299|{FRESH}, must-understand")]);
}

#[test]
fn s5_2_2_4_no_cache_needs_a_validation_for_each_use() {
    let heads = ["no-cache", "no-cache=\"A\""].map(|it| format!("200|{FRESH}, {it}|ETag: \"a\""));
    assert_reuse(false, &[&heads[0], &heads[1]]);
}

/// Also §5.2.2.7.
#[test]
fn s5_2_2_5_no_store_and_private_however_they_are_written() {
    for rest in [
        ", no-store",
        ", public|Cache-Control: No-Store",
        ", private",
        ", private=\"A\"",
        "; private",
        " no-store",
        ", a=\", private",
        ", private|Connection: Cache-Control",
    ] {
        assert_not_stored("", &[&format!("200|{FRESH}{rest}")]);
    }
}

#[test]
fn s5_3_an_invalid_expires_is_past_and_a_directive_overrides_it() {
    assert_reuse(false, &[&format!("200|Expires: 0|{OLD}")]);
    assert_reuse(true, &[&format!("200|Expires: 0|{FRESH}")]);
    assert_reuse(false, &[&format!("200|Expires: {}|Cache-Control: s-maxage=0", date(600))]);
}

#[test]
fn s7_3_a_cookie_reaches_only_the_client_that_it_was_set_for() {
    assert_not_stored("", &[&format!("200|{FRESH}, public|Set-Cookie: a=1")]);
    let mut edge = holding(STALE);
    edge.origin.say(&format!("304|{FRESH}|Set-Cookie: a=1"));
    assert_eq!(edge.get("/").field("Set-Cookie"), Some("a=1"));
    edge.origin.say("200");
    let next = edge.get("/");
    assert_eq!((next.field("Set-Cookie"), &next.body[..]), (None, &b"3"[..]));
}

#[test]
fn s7_3_no_client_can_ask_for_a_page_that_was_never_fresh() {
    let mut edge = holding("ETag: \"of one user\"");
    edge.origin.fail();
    for directive in ["max-stale", "stale-if-error=600", "only-if-cached, max-stale"] {
        assert!(edge.fetch("/", &format!("Cache-Control: {directive}")).status > 500);
    }
}

#[test]
fn rfc5861_s3_a_stale_response_is_sent_while_one_request_revalidates() {
    let mut edge = holding(&format!("{STALE}|Cache-Control: stale-while-revalidate=600"));
    edge.origin.script(|_, reply| _ = reply.hold().whole(&format!("200|{FRESH}"), b"new"));
    for _ in 0..3 {
        let response = edge.get("/");
        assert!(response.body == b"1" && cache_status(&response).starts_with("hit; ttl=-"));
    }
    edge.origin.release();
    edge.run_until(|rig| rig.get("/").body == b"new");
    assert_eq!(edge.origin.count(), 2);
    assert_reuse(false, &[&format!("200|{STALE}|Cache-Control: stale-while-revalidate=30")]);
}

#[test]
fn rfc5861_s4_a_stale_response_stands_in_for_an_error() {
    for (allowed, expected) in [(600, [200, 200, 200, 404]), (30, [502, 500, 503, 404])] {
        let mut edge = holding(&format!("{STALE}|Cache-Control: stale-if-error={allowed}"));
        let statuses = ["", "500", "503", "404"].map(|status| {
            if status.is_empty() {
                edge.origin.fail()
            } else {
                edge.origin.say(status)
            }
            edge.get("/").status
        });
        assert_eq!(statuses, expected);
    }
}

#[test]
fn rfc9211_cache_status_says_what_happened_after_what_earlier_caches_said() {
    let mut edge = Edge::new();
    let (head, again) =
        (format!("200|{STALE}|Vary: A|Cache-Status: inner; hit"), format!("304|{FRESH}"));
    for (head, fields, expected) in [
        (&*head, "", "fwd=uri-miss; fwd-status=200; stored"),
        (&head, "A: 1", "fwd=vary-miss; fwd-status=200; stored"),
        (&again, "", "fwd=stale; fwd-status=304"),
        (&again, "", "hit"),
        (&again, "Cache-Control: no-cache", "fwd=request; fwd-status=304"),
        (&head, "If-Match: *", "fwd=bypass; fwd-status=200"),
    ] {
        edge.origin.say(head);
        let expected = format!("inner; hit, headstart; {expected}");
        assert_eq!(edge.fetch("/", fields).field("Cache-Status"), Some(&*expected));
    }
}
