//! `kintsugi serve`: its file, passwords, TLS and limits.

use std::process::Command;

use kintsugi_shards::local::Programs;
use kintsugi_tests::{Cluster, Db, Log, until, wire};
use nix::sys::signal::{Signal, kill};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::fixtures::with_acct;

const TRUST: &str = "[auth]\nmethod = 'trust'\n";

/// What psql prints, or its complaint.
async fn psql(cluster: &Cluster, login: &str, sql: &str) -> Result<String, String> {
    let mut command = tokio::process::Command::new(Programs::find(None).unwrap().path("psql"));
    let target = format!("host=localhost hostaddr=127.0.0.1 port={} dbname=postgres {login}", cluster.port());
    let output = command.args(["-XAtqw", "-d", &target, "-c", sql]).kill_on_drop(true).output().await.unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

#[tokio::test]
async fn the_example_starts_and_checks_the_clusters_own_passwords() {
    let (mut cluster, one, two) = with_acct(Log::Embedded).await;
    let example = include_str!("../../conf/kintsugi.example.toml")
        .replace("\"data\"", "\"cluster\"")
        .replace("5433", &cluster.port().to_string())
        .replace("8433", &cluster.http_port().to_string());
    cluster.environment.push(("KINTSUGI_PASSWORD", "first secret"));
    cluster.serve_file(&example).await.unwrap();
    let admin = "user=postgres password='first secret'";
    let setup = format!(
        "insert into acct values ({one}), ({two}); create role ann login password 'ann''s ü'; grant select on acct to ann;
         create role old login password 'old' valid until '2001-01-01'; create role shut password 'shut'; create role bare login"
    );
    psql(&cluster, admin, &setup).await.unwrap();
    let ann = r"user=ann password='ann\'s ü'";
    assert_eq!(psql(&cluster, ann, "select count(*), current_user from acct").await.unwrap(), "2|ann");
    for sql in ["delete from acct", "select kintsugi.add_shard('x')"] {
        assert!(psql(&cluster, ann, sql).await.unwrap_err().starts_with("ERROR"), "{sql}");
    }
    for login in ["user=ann password=x", "user=nobody password=x", "user=old password=old", "user=bare password=x"] {
        assert!(psql(&cluster, login, "").await.unwrap_err().contains("password authentication failed"), "{login}");
    }
    assert!(psql(&cluster, "user=shut password=shut", "").await.unwrap_err().contains("not permitted to log in"));

    psql(&cluster, admin, "alter role postgres password 'second secret'; alter role ann nologin").await.unwrap();
    assert!(psql(&cluster, admin, "").await.is_err() && psql(&cluster, ann, "").await.is_err());
    psql(&cluster, "user=postgres password='second secret'", "select kintsugi.add_shard('s3')").await.unwrap();
    assert!(!cluster.output().contains("secret"));
}

#[tokio::test]
async fn a_bad_file_is_refused_with_its_reason() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    for (keys, reason) in [("[limits]\npool = 3", "line 7: unknown field `pool`"), ("", "has no SCRAM password")] {
        assert!(cluster.serve(keys).await.is_err());
        assert!(cluster.output().contains(reason), "{}", cluster.output());
    }
}

#[tokio::test]
async fn tls_is_required_verified_and_bound_to_the_login() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let folder = cluster.directory().with_file_name("");
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=localhost \
                   -keyout node.key -out node.crt";
    assert!(
        Command::new("openssl")
            .args(request.split_whitespace())
            .current_dir(&folder)
            .output()
            .unwrap()
            .status
            .success()
    );
    cluster
        .serve("[auth]\nsuperuser_password = 'pw'\n[tls]\ncertificate = 'node.crt'\nkey = 'node.key'")
        .await
        .unwrap();
    let root = folder.join("node.crt");
    let strict =
        format!("user=postgres password=pw channel_binding=require sslmode=verify-full sslrootcert={}", root.display());
    let long = psql(&cluster, &strict, "select repeat('x', 1000000)").await.unwrap();
    assert_eq!(long.len(), 1_000_000);
    let plain = psql(&cluster, "user=postgres password=pw sslmode=disable", "").await.unwrap_err();
    assert!(plain.contains("only TLS"), "{plain}");
}

#[tokio::test]
async fn each_limit_is_named_when_it_is_passed() {
    let (mut cluster, one, _) = with_acct(Log::Embedded).await;
    cluster.connect().await.run("insert into acct select g, repeat('x', 1000) from generate_series(1, 2000) g").await;
    let limits = "[limits]\nconnections = 3\npool_size = 1\nprepared_statements = 1\nmessage_mb = 1\nexchange_mb = 1\n\
                  shard_wait_seconds = 1\nstartup_seconds = 3";
    cluster.serve(&format!("{TRUST}{limits}")).await.unwrap();
    let mut silent = TcpStream::connect(("127.0.0.1", cluster.port())).await.unwrap();
    let (mut first, mut second, mut third) =
        (cluster.connect().await, cluster.connect().await, cluster.connect().await);
    let assert_names = |error: kintsugi_conf::Error, code: &str, limit: &str| {
        assert!(error.code() == code && error.to_string().contains(limit), "{error}");
    };
    assert_names(cluster.connect_as("postgres").await.err().unwrap(), "53300", "limits.connections");
    assert_names(first.error("prepare a as select; prepare b as select").await, "54000", "limits.prepared_statements");
    assert_names(
        first.error("select grp, rank() over (order by n, grp) from acct").await,
        "53400",
        "limits.exchange_mb",
    );
    let nested = format!("select {}k{} from acct", "(select ".repeat(50_000), ")".repeat(50_000));
    assert!(["54001", "42601"].contains(&first.error(&nested).await.code()));
    let long = format!("select '{}'", "x".repeat(1 << 20));
    third.send_bytes(&[b"Q", &(long.len() as u32 + 5).to_be_bytes()[..]].concat()).await.unwrap();
    assert_names(third.receive().await.unwrap_err(), "54000", "message size limit");
    let read = format!("select from acct where k = {one}");
    first.run(&format!("begin; {read}")).await;
    assert_names(second.error(&read).await, "53300", "limits.pool_size");
    first.run("commit").await;
    second.run(&read).await;
    assert_eq!(silent.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn a_client_that_vanishes_in_a_query_frees_its_locks() {
    let (cluster, _, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run(&format!("begin; insert into acct values ({two})")).await;
    db.send(&[wire::query("select pg_sleep(1000) from acct")]).await.unwrap();
    cluster.wait_on_shard("s2", "select count(*) from pg_stat_activity where wait_event = 'PgSleep'", "1").await;
    drop(db);
    assert_eq!(cluster.connect().await.run(&format!("insert into acct values ({two})")).await.tags, ["INSERT 0 1"]);
}

#[tokio::test]
async fn sigterm_lets_a_running_transaction_finish() {
    let (mut cluster, one, two) = with_acct(Log::Embedded).await;
    cluster.serve(&format!("{TRUST}[limits]\nshutdown_seconds = 100")).await.unwrap();
    let (mut busy, mut idle): (Db, Db) = (cluster.connect().await, cluster.connect().await);
    busy.run(&format!("begin; insert into acct values ({one})")).await;
    kill(cluster.pid(), Signal::SIGTERM).unwrap();
    assert_eq!(idle.receive().await.unwrap_err().code(), "57P01");
    assert!(cluster.connect_as("postgres").await.is_err());
    busy.run(&format!("insert into acct values ({two}); commit")).await;
    until("the node to stop", || cluster.exit_status().is_some_and(|status| status.success())).await;
    cluster.restart().await;
    assert_eq!(cluster.read("select count(*) from acct").await, ["2"]);
}
