//! Connections to the HTTP port. The first byte tells TLS from plain text, so probes need no certificate.

use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use kintsugi_conf::Limits;
use kintsugi_shards::socket;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

const TLS_HANDSHAKE: u8 = 0x16;
const CONNECTIONS: usize = 4096;
/// Bounds a request's head, and what is read ahead of a handler.
const BUFFER_BYTES: usize = 256 << 10;

/// How a request arrived.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Plain,
    Tls,
}

pub async fn accept(listener: TcpListener, tls: Option<Arc<ServerConfig>>, routes: Router, limits: &Limits) {
    let tls = tls.map(|for_sql| {
        let mut config = ServerConfig::clone(&for_sql);
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        TlsAcceptor::from(Arc::new(config))
    });
    let [plain, secure] = [Transport::Plain, Transport::Tls].map(|by| routes.clone().layer(Extension(by)));
    let (places, patience) = (Arc::new(Semaphore::new(CONNECTIONS)), limits.startup);
    while let Ok(place) = places.clone().acquire_owned().await {
        let stream = crate::accept::next_connection(&listener).await;
        let (tls, plain, secure) = (tls.clone(), plain.clone(), secure.clone());
        tokio::spawn(async move {
            let _place = place;
            socket::tune(&stream).ok()?;
            match tls {
                Some(tls) if timeout(patience, opens_tls(&stream)).await.ok()? => {
                    answer(timeout(patience, tls.accept(stream)).await.ok()?.ok()?, secure, patience).await
                }
                _ => answer(stream, plain, patience).await,
            }
        });
    }
}

async fn opens_tls(stream: &TcpStream) -> bool {
    let mut first = [0];
    stream.peek(&mut first).await.is_ok() && first == [TLS_HANDSHAKE]
}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router, patience: Duration) -> Option<()> {
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(BUFFER_BYTES);
    server.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await.ok()
}
