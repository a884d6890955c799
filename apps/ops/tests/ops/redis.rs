//! `--redis`, against the system's redis-server.

use std::fs;
use std::os::unix::net::UnixStream;

use ::redis::{FromRedisValue, ToRedisArgs};
use headstart_lab::{Certificate, Process, Signal, command};
use headstart_ops::{Redis, Sharing};
use tempfile::TempDir;

use super::*;

struct Server {
    process: Option<Process>,
    folder: TempDir,
}

impl Server {
    fn new(flags: &[&str]) -> Self {
        let mut server = Self { process: None, folder: tempfile::tempdir().unwrap() };
        server.start(flags);
        server
    }

    fn start(&mut self, flags: &[&str]) {
        let (mut redis, socket) = (command("redis-server"), self.folder.path().join("socket"));
        redis.args(["--port", "0", "--bind", "127.0.0.1", "--save", "", "--unixsocket"]);
        redis.arg(&socket).args(flags).current_dir(&self.folder);
        let process = self.process.insert(Process::spawn(redis).unwrap());
        process.wait_ready(|| UnixStream::connect(&socket).is_ok()).unwrap();
    }

    fn url(&self) -> String {
        format!("unix://{}/socket", self.folder.path().display())
    }

    fn run<T: FromRedisValue>(&self, name: &str, args: impl ToRedisArgs) -> T {
        let mut connection = ::redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        ::redis::cmd(name).arg(args).query(&mut connection).unwrap()
    }

    fn join(&self) -> (Node, Sharing) {
        join(&self.url(), None)
    }
}

fn join(url: &str, authorities: Option<&str>) -> (Node, Sharing) {
    let node = Node::new();
    let sharing = Sharing::start(&node.context, Redis::new(url, authorities).unwrap()).unwrap();
    (node, sharing)
}

fn entries(node: &Node, result: &str) -> f64 {
    node.metric(&format!("redis_entries_total{{result=\"{result}\"}}"))
}

#[test]
fn estimates_corrections_and_removals_reach_the_others_and_do_not_echo() {
    let redis = Server::new(&[]);
    let ((first, _one), (second, _other)) = (redis.join(), redis.join());
    first.learn(1..2, 100);
    eventually(|| second.knows(1, 100));
    let life: u64 = redis.run("PTTL", "headstart:1:peer:10.0.0.1");
    assert!((500_000..=600_000).contains(&life));
    thread::sleep(time::Duration::from_millis(20));
    second.learn(1..2, 20);
    eventually(|| first.knows(1, 20));
    first.shard.lock().unwrap().remove(peer(1));
    eventually(|| second.get(1).is_none() && entries(&first, "sent") == 2.0);
    assert_eq!((entries(&second, "sent"), entries(&first, "received")), (1.0, 1.0));
    assert!(!redis.run::<bool>("EXISTS", "headstart:1:peer:10.0.0.1"));
}

/// The sample is the `changes` that release 0.1.0 put in the stream for an import and a flush.
#[test]
fn the_first_release_and_this_one_read_what_the_other_writes() {
    let sample: Vec<_> = include_str!("../data/format-1.redis").lines().collect();
    let (estimates, removal) = (&sample[..3], sample[3]);
    let untimed = |line: &str| line.rsplit_once(' ').unwrap().0.to_owned();
    let (theirs, ours) = (Server::new(&[]), Server::new(&[]));
    let now = theirs.run::<(u64, u64)>("TIME", &[0; 0]).0 * 1000;
    let lines: Vec<_> = estimates.iter().map(|line| format!("{} {now}", untimed(line))).collect();
    let (address, value) = lines[0].split_once(' ').unwrap();
    theirs.run::<()>("SET", (format!("headstart:1:peer:{address}"), value));
    let (reader, _reading) = theirs.join();
    eventually(|| reader.count() == 1);
    let post = |text: &str| {
        theirs.run::<()>("XADD", ("headstart:1:changes", "*", "from", "3fdfe3c2", "changes", text));
    };
    post(&lines[1..].join("\n"));
    eventually(|| reader.count() == 3);

    let (writer, _writing) = ours.join();
    eventually(|| writer.output("up", "redis") == 1.0);
    for record in reader.cache.records(reader.now()) {
        writer.shard.lock().unwrap().write(record.peer, record.entry, writer.now());
    }
    eventually(|| entries(&writer, "sent") >= 3.0);
    for line in estimates {
        let address = line.split(' ').next().unwrap();
        let value: String = ours.run("GET", format!("headstart:1:peer:{address}"));
        assert_eq!(untimed(&format!("{address} {value}")), untimed(line));
    }

    post(removal);
    writer.shard.lock().unwrap().remove("192.0.2.9".parse().unwrap());
    eventually(|| {
        let stream: Vec<(String, Vec<String>)> =
            ours.run("XRANGE", ("headstart:1:changes", "-", "+"));
        let removes = |fields: &[String]| fields[2] == "changes" && fields[3].trim() == removal;
        reader.count() == 2 && stream.last().is_some_and(|(_, fields)| removes(fields))
    });
}

#[test]
fn a_new_server_starts_warm_with_true_ages_from_batches() {
    let redis = Server::new(&[]);
    let (first, sharing) = redis.join();
    let age = Duration::from_secs(100);
    let old = Record { peer: peer(9000), entry: entry(7), age, regular: false };
    first.cache.insert(&old, first.now()).unwrap();
    first.learn(0..5000, 100);
    eventually(|| entries(&first, "sent") >= 5001.0);
    assert!(redis.run::<u64>("XLEN", "headstart:1:changes") < 100);
    sharing.finish();

    let (second, _sharing) = redis.join();
    eventually(|| second.count() == 5001);
    let [least, age] = [&first, &second].map(|node| node.get(9000).unwrap().age);
    assert!(age + Duration::from_millis(1) >= least && age < Duration::from_secs(130));

    let (client, _server) = control::controlled(&second);
    assert_eq!(client.flush(None).unwrap(), 5001);
    eventually(|| redis.run::<u64>("DBSIZE", &[0; 0]) == 1);
}

#[test]
fn sharing_resumes_after_a_redis_that_was_absent_died_or_hung() {
    let mut redis = Server { process: None, folder: tempfile::tempdir().unwrap() };
    let ((first, _one), (second, _other)) = (redis.join(), redis.join());
    first.learn(1..2, 100);
    eventually(|| first.output("up", "redis") == 0.0);
    redis.start(&[]);
    eventually(|| second.knows(1, 100) && first.output("up", "redis") == 1.0);

    redis.process = None;
    first.learn(2..3, 100);
    redis.start(&[]);
    let (third, _new) = redis.join();
    eventually(|| second.knows(2, 100) && third.knows(1, 100) && third.knows(2, 100));

    let process = redis.process.as_ref().unwrap();
    eventually(|| first.output("up", "redis") == 1.0);
    process.signal(Signal::STOP).unwrap();
    first.learn(3..4, 100);
    eventually(|| first.output("up", "redis") == 0.0);
    process.signal(Signal::CONT).unwrap();
    eventually(|| second.knows(3, 100));
    assert_eq!(first.output("lost_total", "redis"), 0.0);
}

#[test]
fn a_redis_that_is_full_is_still_read_and_takes_the_backlog_later() {
    let redis = Server::new(&[]);
    let (first, _one) = redis.join();
    first.learn(0..3000, 100);
    eventually(|| entries(&first, "sent") >= 3000.0);
    redis.run::<()>("CONFIG", ("SET", "maxmemory", 1));
    let second = Node::new();
    second.learn(5000..5001, 100);
    let _other = Sharing::start(&second.context, Redis::new(&redis.url(), None).unwrap()).unwrap();
    second.learn(5001..5002, 100);
    eventually(|| second.count() == 3002 && second.output("up", "redis") == 0.0);
    redis.run::<()>("CONFIG", ("SET", "maxmemory", 0));
    eventually(|| first.knows(5000, 100) && first.knows(5001, 100));
}

#[test]
fn invalid_values_are_counted_and_the_valid_beside_them_are_taken() {
    let redis = Server::new(&[]);
    let now = redis.run::<(u64, u64)>("TIME", &[0; 0]).0 * 1000;
    let good = format!("100000000 50110000 100 {now}");
    let future = format!("100000000 50110000 100 {}", now + 3_600_000);
    for (name, value) in [("1", &*good), ("2", "junk"), ("3", &future), ("x", &good)] {
        redis.run::<()>("SET", (format!("headstart:1:peer:10.0.0.{name}"), value));
    }
    redis.run::<()>("LPUSH", ("headstart:1:peer:10.0.0.4", "a list"));
    let (node, _sharing) = redis.join();
    eventually(|| entries(&node, "invalid") == 3.0);

    let changes = [b"\xff\xfe\n10.0.0.5 0 0 0 0\n10.0.0.6 ", good.as_bytes()].concat();
    redis.run::<()>("XADD", ("headstart:1:changes", "*", "other", "field"));
    redis.run::<()>("XADD", ("headstart:1:changes", "*", "changes", changes));
    eventually(|| node.knows(6, 100));
    assert_eq!((node.count(), entries(&node, "invalid")), (2, 5.0));
}

#[test]
fn tls_needs_a_trusted_certificate_and_the_password() {
    let (ours, other) = (Certificate::generate().unwrap(), Certificate::generate().unwrap());
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let [certificate, key] = [ours.certificate(), ours.key()].map(|p| p.display().to_string());
    let tls = ["--tls-port", &port, "--tls-cert-file", &certificate, "--tls-key-file", &key];
    let _redis =
        Server::new(&[&tls[..], &["--tls-auth-clients", "no", "--requirepass", "p@ss"]].concat());
    let join = |password: &str, trusted: &Certificate| {
        let pem = fs::read_to_string(trusted.certificate()).unwrap();
        join(&format!("rediss://:{password}@127.0.0.1:{port}/3"), Some(&pem))
    };
    let [first, second, wrong, distrustful] =
        [join("p%40ss", &ours), join("p%40ss", &ours), join("x", &ours), join("p%40ss", &other)];
    first.0.learn(1..2, 100);
    eventually(|| second.0.knows(1, 100));
    for (node, _) in [&wrong, &distrustful] {
        eventually(|| node.output("up", "redis") == 0.0);
        assert_eq!(node.count(), 0);
    }
}

#[test]
fn a_wrong_url_is_refused_without_repeating_its_password() {
    for url in ["http://:secret@localhost", "redis://:secret@localhost/x", ":secret@localhost"] {
        let error = Redis::new(url, None).err().unwrap();
        assert!(error.is_usage() && !error.to_string().contains("secret"), "{error}");
    }
    assert!(Redis::new("rediss://localhost", Some("no PEM")).is_err());
}
