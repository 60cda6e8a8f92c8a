//! The HTTP port's doors, `kintsugi status`, metrics and logs.

use std::process::{Command, Stdio};

use kintsugi_tests::{Cluster, Log, binary, eventually};
use serde_json::Value;

use crate::fixtures::with_acct;

async fn get(cluster: &Cluster, path: &str, headers: &[&str]) -> (u16, String) {
    cluster.http("GET", path, headers, "").await
}

/// The status, and the SQLSTATE if it is an error.
async fn verdict(cluster: &Cluster, path: &str, headers: &[&str]) -> String {
    let (status, body) = get(cluster, path, headers).await;
    let body: Value = serde_json::from_str(&body).unwrap_or_default();
    format!("{status} {}", body["error"]["code"].as_str().unwrap_or_default()).trim().to_owned()
}

pub async fn metric(cluster: &Cluster, series: &str) -> f64 {
    let text = get(cluster, "/metrics", &[]).await.1;
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
}

/// What the command prints, or its complaint.
async fn output(command: &mut tokio::process::Command) -> Result<String, String> {
    let output = command.output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stdout) + &text(output.stderr)) }
}

#[tokio::test]
async fn only_its_own_origin_sees_the_status_and_the_metrics_follow_the_work() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let own = format!("Origin: http://127.0.0.1:{}", cluster.http_port());
    let cases: [(&str, &[&str], &str); 13] = [
        ("/v1/status", &[], "200"),
        ("/v1/status", &[&own, "Sec-Fetch-Site: same-origin"], "200"),
        ("/v1/status", &["Host: localhost:9"], "200"),
        ("/v1/status", &["Origin: http://site.example"], "403 28000"),
        ("/v1/status", &["Origin: http://127.0.0.1:1"], "403 28000"),
        ("/v1/status", &["Origin: null"], "403 28000"),
        ("/v1/status", &["Sec-Fetch-Site: same-site"], "403 28000"),
        ("/v1/status", &["Host: site.example", "Origin: http://site.example"], "403 28000"),
        ("/v1/status", &["Authorization: Basic bm9ib2R5Og=="], "401 28000"),
        ("/v1/status", &["Authorization: Basic !"], "401 28000"),
        ("/v1/nothing", &[], "404 42704"),
        ("/metrics", &["Origin: http://site.example"], "403 28000"),
        ("/healthz", &["Host: node.example"], "200"),
    ];
    for (path, headers, wanted) in cases {
        assert_eq!(verdict(&cluster, path, headers).await, wanted, "{path} {headers:?}");
    }
    let (status, body) = cluster.http("POST", "/v1/status", &[], "").await;
    assert!(status == 405 && body.contains("08P01"), "{body}");
    assert_eq!(get(&cluster, "/readyz", &[]).await, (200, "ready\n".to_owned()));

    let mut db = cluster.connect().await;
    let series = ["relay", "steps"].map(|route| {
        ["kintsugi_statements_total", "kintsugi_request_seconds_count"]
            .map(|name| format!("{name}{{route=\"{route}\"}}"))
    });
    let read = async || futures::future::join_all(series.iter().flatten().map(|name| metric(&cluster, name))).await;
    let before = read().await;
    for sql in [format!("insert into acct values ({one})"), format!("insert into acct values ({two})")] {
        db.run(&sql).await;
    }
    db.run("select count(*) from acct").await;
    assert_eq!(Vec::from_iter(read().await.iter().zip(before).map(|(now, then)| now - then)), [2.0, 2.0, 1.0, 1.0]);
    assert!(metric(&cluster, "kintsugi_redo_append_seconds_count").await >= 2.0);
    db.run(&format!("begin; select from acct where k = {two}")).await;
    assert_eq!(metric(&cluster, "kintsugi_pool_backends{shard=\"s2\",state=\"busy\"}").await, 1.0);
    db.run("commit").await;

    let held = cluster.hold("move-copied");
    let mover = db.spawn("select kintsugi.move_partitions(array[0, 1, 2], 's2')");
    held.reached().await;
    assert_eq!(metric(&cluster, "kintsugi_moving_partitions").await, 3.0);
    let text = output(&mut cluster.command("status")).await.unwrap();
    for wanted in [": ready, 1024 partitions", "\ns2     serving", "3 partitions from s1 to s2", "move_partitions"] {
        assert!(text.contains(wanted), "{wanted}: {text}");
    }
    held.release();
    mover.await.unwrap().unwrap();
    let status: Value = serde_json::from_str(&output(cluster.command("status").arg("--json")).await.unwrap()).unwrap();
    assert_eq!(status["topology"]["ranges"][0], serde_json::json!({"first": 0, "last": 2, "shard": "s2"}));
    assert_eq!((&status["moves"], &status["missing"]), (&serde_json::json!([]), &serde_json::json!({})));
}

#[tokio::test]
async fn it_has_the_sql_ports_roles_and_certificate() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let roles = "create role ann login password 'ü:1'; create role shut password 'x';
                 create role old login password 'x' valid until '2001-01-01'";
    cluster.connect().await.run(roles).await;
    let folder = cluster.directory().with_file_name("");
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=node -keyout node.key \
                   -out node.crt -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    let made = Command::new("openssl").args(request.split_whitespace()).current_dir(&folder).output().unwrap();
    assert!(made.status.success());
    let keys = "[auth]\nsuperuser_password = 'pw'\n[tls]\ncertificate = 'node.crt'\nkey = 'node.key'";
    cluster.serve(keys).await.unwrap();
    let (url, ca) = (format!("https://127.0.0.1:{}", cluster.http_port()), folder.join("node.crt"));
    let status = async |user: &str, password: &str| {
        let mut command = tokio::process::Command::new(binary());
        command.args(["status", "--node", &url, "--user", user, "--ca"]).arg(&ca);
        output(command.env("KINTSUGI_PASSWORD", password)).await
    };
    status("postgres", "pw").await.unwrap();
    status("ann", "ü:1").await.unwrap();
    for (user, password, code) in
        [("ann", "pw", "28P01"), ("nobody", "x", "28P01"), ("old", "x", "28P01"), ("shut", "x", "28000")]
    {
        assert!(status(user, password).await.unwrap_err().contains(code), "{user}");
    }
    let untrusting = output(tokio::process::Command::new(binary()).args(["status", "--node", &url])).await;
    assert!(untrusting.unwrap_err().contains("certificate"));
    assert_eq!(verdict(&cluster, "/v1/status", &["Authorization: Basic cG9zdGdyZXM6cHc="]).await, "403 28000");
    for probe in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(verdict(&cluster, probe, &[]).await, "200");
    }

    // The roles are on the home shard, and the status is wanted most when that is down.
    let held = cluster.hold("shard-caught-up");
    cluster.crash_shard("s1");
    held.reached().await;
    let text = status("ann", "ü:1").await.unwrap_err();
    assert!(text.contains("NOT READY") && text.contains("settling"), "{text}");
    assert!(status("ann", "pw").await.unwrap_err().contains("28P01"));
    held.release();
    eventually("the shard to serve", async || status("ann", "ü:1").await).await;

    cluster.serve("[auth]\nsuperuser_password = 'pw'").await.unwrap();
    let answer = cluster.http_exchange("GET", "/v1/status", &[], b"").await;
    assert!(answer.starts_with("HTTP/1.1 401") && answer.contains("www-authenticate: Basic"), "{answer}");
    assert!(!cluster.output().contains("ü:1"));
}

#[tokio::test]
async fn logs_are_json_on_request() {
    let folder = tempfile::tempdir().unwrap();
    let mut node = tokio::process::Command::new(binary());
    node.args(["serve", "--log-format", "json", "--config"]).arg(folder.path().join("absent \"file\"\n.toml"));
    let text = output(node.stdin(Stdio::null())).await.unwrap_err();
    let event: Value = serde_json::from_str(&text).unwrap();
    assert_eq!((event["level"].as_str(), event["code"].as_str()), (Some("ERROR"), Some("F0000")));
    assert!(event["timestamp"].is_string() && event["message"].as_str().unwrap().contains("absent \"file\"\n"));
}
