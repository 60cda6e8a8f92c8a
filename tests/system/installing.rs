//! A release archive runs the README's session, away from the checkout.

use std::fs;
use std::process::{Command, Stdio};

use kintsugi_shards::local::Programs;
use kintsugi_tests::{Running, binary, checkout, eventually, free_port, output_of};
use tokio::net::TcpStream;

#[tokio::test]
async fn the_archive_runs_the_readmes_session() {
    let elsewhere = tempfile::tempdir().unwrap();
    let home = elsewhere.path();
    let archive = output_of(Command::new(checkout().join("scripts/dist")).arg(binary()).arg(home));
    output_of(Command::new("tar").args(["--strip-components=1", "-xzf", archive.trim()]).current_dir(home));
    let completions = fs::read_to_string(home.join("completions/kintsugi.bash")).unwrap();
    assert!(completions.contains("--http-port") && home.join("LICENSE").exists());

    let (port, http_port) = (free_port(), free_port().to_string());
    // With PostgreSQL's own initdb, where other tests may have copies of a template.
    let postgres = Programs::find(None).unwrap().path("postgres").canonicalize().unwrap();
    let dev = || {
        let mut node = Command::new(home.join("bin/kintsugi"));
        node.env("PG_BIN", postgres.parent().unwrap());
        node.current_dir(home).args(["dev", "--port", &port.to_string(), "--http-port", &http_port]);
        node
    };
    let refusal = dev().args(["--dir", "without"]).env("PG_BIN", home).output().unwrap();
    let said = String::from_utf8_lossy(&refusal.stderr);
    assert!(!refusal.status.success() && said.contains("apt-get install postgresql"), "{said}");

    let _node = Running::spawn(dev().stdout(Stdio::null()).stderr(Stdio::null())).ending_gently();
    eventually("the node to start", async || TcpStream::connect(("127.0.0.1", port)).await).await;
    let readme = fs::read_to_string(home.join("README.md")).unwrap();
    let session = readme.split_once("```sql").unwrap().1.split_once("```").unwrap().0;
    fs::write(home.join("session.sql"), session).unwrap();
    let mut psql = Command::new(Programs::find(None).unwrap().path("psql"));
    psql.current_dir(home).args("-XAtq -v ON_ERROR_STOP=1 -f session.sql -h 127.0.0.1 -U postgres -p".split(' '));
    let printed = output_of(psql.arg(port.to_string()));
    let lines = Vec::from_iter(printed.lines().filter(|line| !line.is_empty()));
    let column = |range: std::ops::Range<usize>, index: usize| {
        Vec::from_iter(lines[range].iter().map(|line| line.split('|').nth(index).unwrap()))
    };
    assert_eq!(column(3..6, 0), ["s1", "s2", "s3"], "{printed}");
    assert_eq!(column(1..3, 0), column(6..8, 0), "the key leads to the second row: {printed}");
    assert_eq!(column(6..9, 1), ["499"; 3]);
}
