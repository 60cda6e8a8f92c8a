//! Plain HTTP to a node, with exactly the headers that a test gives.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::{Cluster, PATIENCE};

impl Cluster {
    /// The status and the body. `headers` are whole lines; `Host` is added unless it is among them.
    pub async fn http(&self, method: &str, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> (u16, String) {
        let answer = self.http_exchange(method, path, headers, body.as_ref()).await;
        let (head, body) = answer.split_once("\r\n\r\n").expect("an HTTP answer");
        (head[9..12].parse().expect("a status"), body.to_owned())
    }

    /// The whole answer.
    pub async fn http_exchange(&self, method: &str, path: &str, headers: &[&str], body: &[u8]) -> String {
        let mut head = format!("{method} {path} HTTP/1.1\r\nConnection: close\r\nContent-Length: {}\r\n", body.len());
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            head += &format!("Host: 127.0.0.1:{}\r\n", self.http_port());
        }
        head.extend(headers.iter().flat_map(|header| [header, "\r\n"]).chain(["\r\n"]));
        let exchange = async {
            let mut stream = TcpStream::connect(("127.0.0.1", self.http_port())).await.expect("the HTTP port");
            // The node may answer and hang up before it has read the body.
            let _ = stream.write_all(&[head.as_bytes(), body].concat()).await;
            let mut answer = Vec::new();
            let _ = stream.read_to_end(&mut answer).await;
            String::from_utf8_lossy(&answer).into_owned()
        };
        tokio::time::timeout(PATIENCE, exchange).await.expect("an answer in time")
    }

    /// `kintsugi SUBCOMMAND --node` this node, with no login from the environment.
    pub fn command(&self, subcommand: &str) -> tokio::process::Command {
        let mut command = tokio::process::Command::new(crate::binary());
        command.args([subcommand, "--node", &format!("http://127.0.0.1:{}", self.http_port())]);
        command.env_remove("PGUSER").env_remove("PGPASSWORD").env_remove("KINTSUGI_PASSWORD").kill_on_drop(true);
        command
    }
}
