//! What the node assumes of Cassandra, certificates and object stores.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;
use std::process::Command;

use kintsugi_conf::sqlstate;
use kintsugi_log::clock;
use kintsugi_log::store::{self, SegmentId};
use kintsugi_shards::local::Programs;
use kintsugi_shards::{Commits, Endpoint, control, tls};
use kintsugi_tests::{Cluster, External, Log, Options, Ring, S3, eventually, output_of, until};
use nix::sys::signal::Signal;
use serde_json::json;
use tempfile::TempDir;

use crate::archive::ARCHIVE;
use crate::fixtures::settings;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_quorum_in_one_datacenter_needs_no_other_and_binds_every_node() {
    let (ring, directory) = (Ring::across(&["east", "west"]), TempDir::new().unwrap());
    ring.up().await;
    ring.keyspace().await;
    let node = |server, datacenter: Option<&str>| {
        let mut settings = settings(directory.path(), &format!("cassandra://{}/log", ring.address(server)));
        settings.cassandra.datacenter = datacenter.map(str::to_owned);
        settings
    };
    let east = eventually("a log", async || store::open(&node(0, Some("east"))).await).await;
    ring.is_whole().await;
    let refused = [
        (Some("west"), "the log in log counts a quorum in datacenter east, not in datacenter west"),
        (None, "the log in log counts a quorum in datacenter east, not in all datacenters"),
        (Some("north"), "Cassandra has no datacenter north"),
    ];
    for (datacenter, message) in refused {
        assert_eq!(store::open(&node(1, datacenter)).await.err().unwrap().message(), message);
    }

    // A node in the other datacenter counts in the first one too, and so is fenced off like any other.
    let (far, segment) = (store::open(&node(1, Some("east"))).await.unwrap(), SegmentId::random());
    let reader = store::open_read_only(&node(1, None), directory.path()).await.unwrap();
    assert!(far.compare_and_set("lease", "1", None, "far".into()).await.unwrap());
    far.append(segment, 0, "first".into()).await.unwrap();
    ring.signal(1, Signal::SIGSTOP);
    assert!(east.compare_and_set("lease", "1", Some(1), "east".into()).await.unwrap());
    east.append(segment, 1, "second".into()).await.unwrap();
    assert!(!far.compare_and_set("lease", "1", Some(1), "late".into()).await.unwrap());
    assert_eq!(far.get("lease", "1").await.unwrap().unwrap().value, "east");
    assert_eq!(reader.last_counter(segment).await.unwrap(), Some(1));
    ring.signal(1, Signal::SIGCONT);

    // Reading every copy does for these rows what a repair would.
    ring.execute(1, "SELECT * FROM log.buckets").await;
    ring.execute(1, "SELECT * FROM log.redo").await;
    ring.kill(0).await;
    let error = far.append(segment, 2, "nowhere".into()).await.unwrap_err();
    assert_eq!(error.code(), sqlstate::CONNECTION_FAILURE);
    ring.execute(1, "ALTER KEYSPACE log WITH replication = {'class': 'NetworkTopologyStrategy', 'west': 1}").await;
    ring.execute(1, "ALTER TABLE log.format ADD IF NOT EXISTS datacenter text").await;
    ring.execute(1, "UPDATE log.format SET datacenter = 'west' WHERE version = 1").await;
    let west = store::open(&node(1, Some("west"))).await.unwrap();
    assert_eq!(west.read(segment, 0, 9).await.unwrap(), [(0, "first".into()), (1, "second".into())]);
    west.append(segment, 2, "third".into()).await.unwrap();
}

/// The commands of PostgreSQL's manual, with quicker keys for some. OpenSSL 3.0 and earlier make the last four in version 1.
const CERTIFICATES: &str = "
    req -new -x509 -days 365 -nodes -text -out own.crt -keyout own.key -subj /CN=localhost
    req -new -nodes -text -out root.csr -keyout root.key -subj /CN=root
    x509 -req -in root.csr -text -days 3650 -extfile ca.cnf -signkey root.key -out root.crt
    req -new -x509 -nodes CURVE -out twin.crt -keyout twin.key -subj /CN=root
    req -new -nodes CURVE -out middle.csr -keyout middle.key -subj /CN=middle
    x509 -req -in middle.csr -extfile ca.cnf -CA root.crt -CAkey root.key -out middle.crt
    req -new -nodes CURVE -out leaf.csr -keyout leaf.key -subj /CN=localhost
    x509 -req -in leaf.csr -extfile named.cnf -CA root.crt -CAkey root.key -out named.crt
    x509 -req -in middle.csr -extfile limited.cnf -signkey middle.key -out limited.crt
    x509 -req -in middle.csr -extfile named.cnf -CA root.crt -CAkey root.key -out humble.crt
    x509 -req -in leaf.csr -text -days 365 -CA root.crt -CAkey root.key -out signed.crt
    x509 -req -in leaf.csr -CA middle.crt -CAkey middle.key -out deep.crt
    x509 -req -in leaf.csr -CA twin.crt -CAkey twin.key -out forged.crt
    x509 -req -in leaf.csr -days -1 -CA root.crt -CAkey root.key -out expired.crt";

fn certify(folder: &Path) {
    let authority = "basicConstraints = critical,CA:true\n";
    let limited = format!("{authority}nameConstraints = permitted;DNS:example.com");
    let named = "basicConstraints = CA:false\nsubjectAltName = IP:127.0.0.1";
    for (name, text) in [("ca.cnf", authority), ("limited.cnf", &limited), ("named.cnf", named)] {
        fs::write(folder.join(name), text).unwrap();
    }
    for line in CERTIFICATES.replace("CURVE", "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1").trim().lines() {
        output_of(Command::new("openssl").args(line.split_whitespace()).current_dir(folder));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn certificates_are_judged_as_libpq_does() {
    let server = External::start("");
    let folder = server.data_directory();
    certify(&folder);
    for key in ["own.key", "leaf.key"] {
        chown(folder.join(key), Some(fs::metadata(&folder).unwrap().uid()), None).unwrap();
    }
    // For each certificate of the server's: the mode, the host, the trusted file, and words of the refusal if there is one.
    let cases: [(&str, &str, &[&str]); 7] = [
        (
            "own",
            "TLSv1.3",
            &[
                "verify-full localhost own",
                "verify-ca 127.0.0.1 own",
                "verify-full 127.0.0.1 own not for",
                "verify-ca localhost root certificate",
            ],
        ),
        (
            "signed",
            "TLSv1.3",
            &[
                "verify-full localhost root",
                "verify-ca 127.0.0.1 root",
                "require 127.0.0.1 -",
                "require 127.0.0.1 root",
                "verify-full 127.0.0.1 root not for",
                "require localhost own certificate",
            ],
        ),
        ("signed", "TLSv1.2", &["verify-full localhost root", "require 127.0.0.1 -"]),
        (
            "named",
            "TLSv1.3",
            &[
                "verify-full 127.0.0.1 root",
                "verify-ca localhost root",
                "verify-full localhost root not valid for name",
            ],
        ),
        (
            "deep",
            "TLSv1.3",
            &[
                "verify-full localhost middle",
                "verify-ca localhost root certificate",
                "verify-full localhost limited certificate",
                "verify-ca localhost humble certificate",
            ],
        ),
        ("forged", "TLSv1.3", &["verify-ca localhost root certificate"]),
        ("expired", "TLSv1.3", &["verify-ca localhost root certificate"]),
    ];
    for (shown, protocol, attempts) in cases {
        let key = if shown == "own" { shown } else { "leaf" };
        server.restart(&format!(
            "-c ssl=on -c ssl_cert_file={shown}.crt -c ssl_key_file={key}.key -c ssl_max_protocol_version={protocol}"
        ));
        for attempt in attempts {
            let [mode, host, root, refusal] = [0, 1, 2, 3].map(|word| attempt.splitn(4, ' ').nth(word));
            let root =
                root.filter(|root| *root != "-").map(|root| format!("&sslrootcert={}/{root}.crt", folder.display()));
            let url = server.url().replace("127.0.0.1", host.unwrap());
            let url = format!("{url}?sslmode={}{}", mode.unwrap(), root.unwrap_or_default());
            let outcome = control::connect(&Endpoint::external(&url).unwrap(), Commits::Local).await;
            match (outcome.map(drop).map_err(|error| error.to_string()), refusal) {
                (Ok(()), None) => {}
                (Err(error), Some(words)) if error.contains(words) => {}
                (outcome, _) => panic!("{shown} with {attempt}: {outcome:?}"),
            }
        }
    }

    // The node can show such a certificate too.
    let (certificate, mut cluster) =
        (folder.join("signed.crt"), Cluster::prepare(Options { shards: 1, ..Log::Embedded.into() }).await);
    assert!(tls::server(&certificate, &folder.join("own.key")).is_err());
    cluster.serve_trusting(&format!("[tls]\ncertificate = {certificate:?}\nkey = {:?}", folder.join("leaf.key"))).await;
    let url = cluster.url().replace("127.0.0.1", "localhost");
    let url = format!("{url}?sslmode=verify-full&sslrootcert={}/root.crt", folder.display());
    let mut psql = Command::new(Programs::find(None).unwrap().path("psql"));
    assert_eq!(output_of(psql.args(["-XAtc", "select 7", &url])), "7\n");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_bucket_needs_no_bulk_delete_and_its_keys_may_expire() {
    const SECRET: &str = "a-dummy-secret";
    let (bucket, mut cluster) = (S3::bare().await, Cluster::prepare(Log::Embedded).await);
    let file = cluster.directory().with_file_name("keys.json");
    let issue = |key: &str, seconds: u64| {
        let end = clock::timestamp(clock::unix_millis() + seconds * 1000);
        let keys = json!({"Version": 1, "AccessKeyId": key, "SecretAccessKey": SECRET, "SessionToken": "t", "Expiration": end});
        fs::write(file.with_extension("new"), keys.to_string()).unwrap();
        fs::rename(file.with_extension("new"), &file).unwrap();
        bucket.accept_only(key);
    };
    let tables = format!(
        "[shards]\nlocal = 1\n[archive]\nretention_seconds = 0\nstore = 's3://{}/shop'\n\
         [archive.s3]\nendpoint = '{}'\nkeys_command = ['cat', 'keys.json']",
        S3::BUCKET,
        bucket.endpoint()
    );
    fs::write(&file, SECRET).unwrap();
    cluster.serve_trusting(&tables).await;
    let mut db = cluster.connect().await;
    db.run("create table t as select 1 as n").await;
    assert!(db.error(ARCHIVE).await.message().ends_with("keys_command printed no keys"));

    // The first keys are withdrawn before their time. The second say that theirs has come, and so are not tried again.
    issue("first", 3600);
    db.run(ARCHIVE).await;
    issue("second", 0);
    db.run(ARCHIVE).await;
    cluster.wait_for("select count(*) from kintsugi.images", &["1"]).await;
    let refusals = bucket.refusals();
    assert!(refusals > 0);
    issue("third", 3600);
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    db.script(&format!("insert into t values (2)\n{ARCHIVE}")).await;

    cluster.wait_for("select count(*) from kintsugi.images", &["1"]).await;
    let images =
        || HashSet::<String>::from_iter(bucket.objects().iter().map(|name| name.split('/').nth(1).unwrap().into()));
    until("the old images to go", || images().len() == 1).await;
    assert_eq!(bucket.refusals(), refusals);
    cluster.crash();
    cluster.lose_shard("s1").await;
    cluster.serve_trusting(&tables).await;
    assert_eq!(cluster.read("select sum(n) from t").await, ["3"]);
    assert!(!cluster.output().contains(SECRET));
}
