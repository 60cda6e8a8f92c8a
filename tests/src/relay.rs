//! A TCP relay on loopback that a test can cut, silence, stall or falsify.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use crate::until;

/// What is lost when a connection stalls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stall {
    Request,
    Reply,
}

pub struct Relay {
    port: u16,
    state: Arc<Mutex<State>>,
    acceptor: JoinHandle<()>,
}

#[derive(Default)]
struct State {
    is_cut: bool,
    is_silenced: watch::Sender<bool>,
    stall: Option<(Vec<u8>, Stall)>,
    forgery: Option<(Vec<u8>, Vec<u8>)>,
    connections: JoinSet<io::Result<()>>,
}

impl Relay {
    /// Listens on the server's own address, at another port: any that is free if `port` is 0.
    pub async fn to(server: SocketAddr, port: u16) -> Self {
        let listener = TcpListener::bind((server.ip(), port)).await.expect("a port for the relay");
        let port = listener.local_addr().expect("the relay's address").port();
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let acceptor = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let mut state = shared.lock();
                if !state.is_cut {
                    state.connections.spawn(carry(client, server, shared.clone()));
                }
            }
        });
        Self { port, state, acceptor }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Closes every connection, and each new one until [`Relay::mend`].
    pub async fn cut(&self) {
        self.state.lock().is_cut = true;
        self.sever().await;
    }

    /// Carries nothing and closes nothing until [`Relay::mend`], as a broken network does. It all arrives then.
    pub fn silence(&self) {
        self.state.lock().is_silenced.send_replace(true);
    }

    pub fn mend(&self) {
        let mut state = self.state.lock();
        state.is_cut = false;
        state.is_silenced.send_replace(false);
    }

    /// Closes every connection, and lets new ones through.
    pub async fn sever(&self) {
        let mut connections = std::mem::take(&mut self.state.lock().connections);
        connections.shutdown().await;
    }

    /// The next connection whose client sends `marker` falls silent, and stays open.
    pub fn stall_at(&self, marker: &[u8], lost: Stall) {
        self.state.lock().stall = Some((marker.to_vec(), lost));
    }

    pub async fn stalled(&self) {
        until("a stalled connection", || self.state.lock().stall.is_none()).await;
    }

    /// Changes `real` to `forged`, of the same length, in what the server says.
    pub fn forge(&self, real: &[u8], forged: &[u8]) {
        assert_eq!(real.len(), forged.len());
        self.state.lock().forgery = Some((real.to_vec(), forged.to_vec()));
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.state.lock().connections.abort_all();
    }
}

async fn carry(mut client: TcpStream, server: SocketAddr, state: Arc<Mutex<State>>) -> io::Result<()> {
    let is_silenced = state.lock().is_silenced.subscribe();
    let passable = async || drop(is_silenced.clone().wait_for(|is| !is).await);
    passable().await;
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) = (client.split(), server.split());
    let is_silent = Mutex::new(false);
    let requests = async {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = from_client.read(&mut buffer).await? {
            passable().await;
            let request = &buffer[..length];
            let stall = state.lock().stall.take_if(|(marker, _)| find(request, marker).is_some());
            *is_silent.lock() = stall.is_some();
            if !matches!(stall, Some((_, Stall::Request))) {
                to_server.write_all(request).await?;
            }
            if stall.is_some() {
                std::future::pending::<()>().await;
            }
        }
        Ok(())
    };
    let replies = async {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = from_server.read(&mut buffer).await? {
            passable().await;
            if let Some((real, forged)) = &state.lock().forgery
                && let Some(at) = find(&buffer[..length], real)
            {
                buffer[at..at + real.len()].copy_from_slice(forged);
            }
            if !*is_silent.lock() {
                to_client.write_all(&buffer[..length]).await?;
            }
        }
        Ok(())
    };
    let ended = tokio::select! {
        ended = requests => ended,
        ended = replies => ended,
    };
    passable().await;
    ended
}

fn find(bytes: &[u8], marker: &[u8]) -> Option<usize> {
    bytes.windows(marker.len()).position(|window| window == marker)
}
