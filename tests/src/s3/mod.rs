//! SeaweedFS's S3 server on loopback, with one bucket, behind a relay.

mod bare;

use std::fs;
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};

use serde_json::json;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use self::bare::BareBucket;
use crate::{Relay, Running, checkout, eventually, free_port, output_of};

const VERSION: &str = "4.18";

pub struct S3 {
    _server: Running,
    _directory: TempDir,
    port: u16,
    /// The way that [`S3::endpoint`] leads.
    pub relay: Relay,
}

impl S3 {
    pub const BUCKET: &str = "images";
    pub const KEY: &str = "dummy";
    pub const SECRET: &str = "a-dummy-secret";

    pub async fn start() -> Self {
        let programs = output_of(Command::new(checkout().join("tests/conda")).args(["seaweedfs", VERSION]));
        let directory = TempDir::with_prefix("kintsugi-s3-").expect("a temporary directory");
        // Only a signed request can read or write an object.
        let credentials = json!([{"accessKey": Self::KEY, "secretKey": Self::SECRET}]);
        let node = json!({"name": "node", "credentials": credentials, "actions": ["Read", "Write", "List"]});
        let identities = json!({"identities": [node, {"name": "anonymous", "actions": ["List"]}]});
        fs::write(directory.path().join("s3.json"), identities.to_string()).expect("a file of identities");

        let mut weed = Command::new(format!("{}/weed", programs.trim()));
        weed.current_dir(directory.path()).args(["server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]);
        weed.args(["-master.telemetry=false", "-master.volumeSizeLimitMB=16", "-master.electionTimeout=1s"]);
        weed.args(["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0", "-volume.max=100", "-volume.minFreeSpace=0"]);
        weed.args(["-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock"]);
        let [.., filer, port] = ["master", "volume", "filer", "s3"].map(|part| {
            let port = free_port();
            weed.args([format!("-{part}.port={port}"), format!("-{part}.port.grpc={}", free_port())]);
            port
        });
        let server = Running::spawn(weed.stdout(Stdio::null()).stderr(Stdio::null()));
        eventually("a bucket", async || request(filer, &format!("POST /buckets/{}/", Self::BUCKET)).await).await;
        eventually("the S3 server", async || request(port, &format!("GET /{}", Self::BUCKET)).await).await;
        let relay = Relay::to((Ipv4Addr::LOCALHOST, port).into(), 0).await;
        Self { _server: server, _directory: directory, port, relay }
    }

    /// A mock in place of the real server.
    pub async fn bare() -> BareBucket {
        BareBucket::start().await
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.relay.port())
    }

    /// The names of the bucket's objects.
    pub async fn objects(&self) -> Vec<String> {
        let listing = request(self.port, &format!("GET /{}", Self::BUCKET)).await.expect("a listing");
        let keys = listing.split("<Key>").skip(1).filter_map(|rest| Some(rest.split_once('<')?.0.to_owned()));
        keys.filter(|key| !key.ends_with('/')).collect()
    }
}

async fn request(port: u16, line: &str) -> std::io::Result<String> {
    let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", port)).await?, String::new());
    stream
        .write_all(format!("{line} HTTP/1.0\r\nHost: 127.0.0.1:{port}\r\nContent-Length: 0\r\n\r\n").as_bytes())
        .await?;
    stream.read_to_string(&mut answer).await?;
    let is_success = answer.split(' ').nth(1).is_some_and(|status| status.starts_with('2'));
    if is_success { Ok(answer) } else { Err(std::io::Error::other(answer)) }
}
