//! moto's S3 server on loopback, with one bucket, behind a relay.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::cluster::free_port;
use crate::{Relay, eventually};

pub struct S3 {
    server: Server,
    port: u16,
    /// The way that [`S3::endpoint`] leads.
    pub relay: Relay,
}

struct Server(Child);

impl S3 {
    pub const BUCKET: &str = "images";

    pub async fn start() -> Self {
        let run = || Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("clients/run"));
        // Apart, as the first time it takes as long as the downloads do.
        assert!(run().args(["s3", "--help"]).stdout(Stdio::null()).status().is_ok_and(|status| status.success()));
        let port = free_port();
        let server =
            run().args(["s3", "--port", &port.to_string()]).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let relay = Relay::to(format!("127.0.0.1:{port}").leak()).await;
        let mut s3 = Self { server: Server(server.expect("moto")), port, relay };
        eventually("the S3 server", async || {
            assert!(s3.server.0.try_wait().is_ok_and(|status| status.is_none()), "the S3 server has ended");
            Self::request(port, &format!("PUT /{}", Self::BUCKET)).await
        })
        .await;
        s3
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.relay.port())
    }

    /// The names of the bucket's objects.
    pub async fn objects(&self) -> Vec<String> {
        let listing = Self::request(self.port, &format!("GET /{}", Self::BUCKET)).await.expect("a listing");
        listing.split("<Key>").skip(1).filter_map(|rest| Some(rest.split_once('<')?.0.to_owned())).collect()
    }

    async fn request(port: u16, line: &str) -> std::io::Result<String> {
        let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", port)).await?, String::new());
        stream.write_all(format!("{line} HTTP/1.0\r\nHost: 127.0.0.1:{port}\r\n\r\n").as_bytes()).await?;
        stream.read_to_string(&mut answer).await?;
        assert_eq!(answer.split(' ').nth(1), Some("200"), "{answer}");
        Ok(answer)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
