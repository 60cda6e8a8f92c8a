//! A mock of an S3 service at its barest, on loopback: it has no bulk delete, and it takes one key at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

#[derive(Default)]
struct State {
    /// The id of the key that has not expired. No signature is checked.
    key: String,
    objects: BTreeMap<String, Vec<u8>>,
    refusals: usize,
}

pub struct BareBucket {
    port: u16,
    state: Arc<Mutex<State>>,
    server: JoinHandle<()>,
}

impl BareBucket {
    pub(super) async fn start() -> Self {
        let (listener, state) =
            (TcpListener::bind("127.0.0.1:0").await.expect("a port"), Arc::<Mutex<State>>::default());
        let (port, shared) = (listener.local_addr().expect("an address").port(), state.clone());
        let server = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, shared.clone()));
            }
        });
        Self { port, state, server }
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Every other key has expired from now on.
    pub fn accept_only(&self, key: &str) {
        self.state.lock().key = key.to_owned();
    }

    pub fn objects(&self) -> Vec<String> {
        self.state.lock().objects.keys().cloned().collect()
    }

    /// The requests that came with an expired key.
    pub fn refusals(&self) -> usize {
        self.state.lock().refusals
    }
}

impl Drop for BareBucket {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn serve(stream: TcpStream, state: Arc<Mutex<State>>) -> std::io::Result<()> {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head).await? > "\r\n".len() {}
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    stream.read_exact(&mut body).await?;
    let (status, body) = state.lock().answer(&head, body);
    let head =
        format!("HTTP/1.1 {status} Mock\r\nETag: \"1\"\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
    stream.write_all(&[head.as_bytes(), &body].concat()).await
}

impl State {
    fn answer(&mut self, head: &str, body: Vec<u8>) -> (u16, Vec<u8>) {
        if !head.contains(&format!("Credential={}/", self.key)) {
            self.refusals += 1;
            return (400, "<Error><Code>ExpiredToken</Code></Error>".into());
        }
        let [method, target] = [0, 1].map(|word| head.split(' ').nth(word).unwrap_or_default());
        let name = target.strip_prefix(&format!("/{}/", super::S3::BUCKET)).unwrap_or_default();
        match (method, target.split_once("prefix=")) {
            ("GET", Some((_, prefix))) => {
                let prefix = prefix.split('&').next().unwrap_or_default().replace("%2F", "/");
                let rest = "<Size>1</Size><LastModified>2026-01-01T00:00:00Z</LastModified>";
                let names = self.objects.keys().filter(|name| name.starts_with(&prefix));
                let listed = Vec::from_iter(names.map(|name| format!("<Contents><Key>{name}</Key>{rest}</Contents>")));
                (200, format!("<ListBucketResult>{}</ListBucketResult>", listed.concat()).into())
            }
            ("GET", None) => self.objects.get(name).map_or((404, Vec::new()), |object| (200, object.clone())),
            ("PUT", _) => {
                self.objects.insert(name.to_owned(), body);
                (200, Vec::new())
            }
            ("DELETE", _) => {
                self.objects.remove(name);
                (204, Vec::new())
            }
            _ => (501, "<Error><Code>NotImplemented</Code></Error>".into()),
        }
    }
}
