//! Taking connections, on the SQL port and the HTTP port alike.

use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

pub async fn next_connection(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => return socket,
            Err(error) => {
                // Usually a lack of descriptors, which passes as sessions end.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
