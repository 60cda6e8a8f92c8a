//! Calls over one link, in both directions, and the heartbeat that shows it to be alive.
//!
//! Calls begin in the order in which they were made. One that is dropped is cancelled on the other side.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures::future::BoxFuture;
use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::link::{End, Links, Receiver, Sender};
use crate::messages::{Answer, Ask, Card, Held, Order, leader_lost};
use crate::node::ToLeader;

const BEAT: Duration = Duration::from_millis(500);
pub const SILENCE: Duration = Duration::from_secs(3);
const MESSAGES_PER_WRITE: usize = 256;

#[derive(Serialize, Deserialize)]
pub enum Call {
    Order(Order),
    Ask(Ask),
}

#[derive(Serialize, Deserialize)]
enum Message {
    Call(u64, Call),
    /// With whether the call has taken something. An error is in PostgreSQL's wire format.
    Reply(u64, Result<(Answer, bool), Vec<u8>>),
    Release(u64),
    Beat,
}

type Caller = oneshot::Sender<Result<(Answer, bool)>>;

pub struct Peer {
    /// It holds at most a few messages for each call that is open, and the link does not outlast a reader that stalls.
    out: mpsc::UnboundedSender<Message>,
    /// `None` once the link is closed.
    callers: Mutex<Option<HashMap<u64, Caller>>>,
    calls: AtomicU64,
}

/// The link itself, to be run.
pub struct Line {
    receiver: Receiver<TcpStream>,
    sender: Sender<TcpStream>,
    queued: mpsc::UnboundedReceiver<Message>,
}

/// The calls from the other side that are running or have taken something. Dropping it ends them.
#[derive(Default)]
pub struct Served(HashMap<u64, AbortOnDropHandle<()>>);

/// A call that has been made. Dropping it cancels the call, or gives back what that took.
pub struct Ticket {
    peer: Arc<Peer>,
    id: u64,
    reply: Option<oneshot::Receiver<Result<(Answer, bool)>>>,
    needs_release: bool,
}

impl Ticket {
    /// May be dropped, but gives its answer only once.
    pub async fn answer(&mut self) -> Result<Answer> {
        let reply = self.reply.as_mut().ok_or_else(leader_lost)?.await;
        self.reply = None;
        let reply = reply.unwrap_or_else(|_| Err(leader_lost()));
        self.needs_release = matches!(reply, Ok((_, true)));
        reply.map(|(answer, _)| answer)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.needs_release {
            self.peer.callers.lock().as_mut().map(|callers| callers.remove(&self.id));
            self.peer.send(Message::Release(self.id));
        }
    }
}

impl Peer {
    /// Exchanges cards with the node at the other end of `socket`.
    pub async fn meet(links: &Links, socket: TcpStream, end: End, card: &Card) -> Result<(Arc<Self>, Line, Card)> {
        socket.set_nodelay(true)?;
        let (mut receiver, mut sender) = links.open(socket, end).await?;
        sender.send(&[card]).await?;
        let (theirs, (out, queued)) = (receiver.receive().await?, mpsc::unbounded_channel());
        let peer = Self { out, callers: Mutex::new(Some(HashMap::new())), calls: AtomicU64::new(0) };
        Ok((Arc::new(peer), Line { receiver, sender, queued }, theirs))
    }

    pub fn call(self: &Arc<Self>, call: Call) -> Ticket {
        let (id, (reply, awaited)) = (self.calls.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        if let Some(callers) = &mut *self.callers.lock() {
            callers.insert(id, reply);
        }
        self.send(Message::Call(id, call));
        Ticket { peer: self.clone(), id, reply: Some(awaited), needs_release: true }
    }

    /// Gives an order that takes nothing, and whose answer nobody needs.
    pub fn tell(&self, order: Order) {
        self.send(Message::Call(self.calls.fetch_add(1, Ordering::Relaxed), Call::Order(order)));
    }

    fn send(&self, message: Message) {
        let _ = self.out.send(message);
    }

    /// Carries calls until the link fails or this is dropped, and then fails those that are open. What the other
    /// side has taken stays in `served`.
    pub async fn run(
        self: &Arc<Self>,
        Line { mut receiver, mut sender, mut queued }: Line,
        served: &mut Served,
        mut serve: impl FnMut(Call) -> BoxFuture<'static, Result<(Answer, Held)>>,
    ) -> Error {
        struct Closing<'a>(&'a Peer);
        impl Drop for Closing<'_> {
            fn drop(&mut self) {
                self.0.callers.lock().take();
            }
        }
        let _closing = Closing(self);
        let mut write = async || -> Result<Infallible> {
            let mut messages = Vec::new();
            loop {
                if tokio::time::timeout(BEAT, queued.recv_many(&mut messages, MESSAGES_PER_WRITE)).await.is_err() {
                    messages.push(Message::Beat);
                }
                tokio::time::timeout(SILENCE, sender.send(&messages)).await.map_err(|_| silent())??;
                messages.clear();
            }
        };
        let mut read = async || -> Result<Infallible> {
            loop {
                match tokio::time::timeout(SILENCE, receiver.receive::<Message>()).await.map_err(|_| silent())?? {
                    Message::Call(id, call) => {
                        let mut work = Box::pin(self.clone().reply(id, serve(call)));
                        // Begun here and now, so that it is in force before the next one is looked at.
                        if futures::poll!(&mut work).is_pending() {
                            if served.0.len() == served.0.capacity() {
                                served.0.retain(|_, task| !task.is_finished());
                            }
                            served.0.insert(id, AbortOnDropHandle::new(tokio::spawn(work)));
                        }
                    }
                    Message::Release(id) => drop(served.0.remove(&id)),
                    Message::Reply(id, reply) => {
                        if let Some(caller) = self.callers.lock().as_mut().and_then(|callers| callers.remove(&id)) {
                            let _ = caller.send(reply.map_err(|error| Error::from_wire(&error)));
                        }
                    }
                    Message::Beat => {}
                }
            }
        };
        let Err(error) = tokio::try_join!(write(), read());
        error
    }

    async fn reply(self: Arc<Self>, id: u64, work: BoxFuture<'static, Result<(Answer, Held)>>) {
        match work.await {
            Ok((answer, held)) => {
                self.send(Message::Reply(id, Ok((answer, !held.is_empty()))));
                if !held.is_empty() {
                    std::future::pending().await
                }
            }
            Err(error) => {
                let field = |(code, text): (u8, &str)| [&[code], text.as_bytes(), &[0]].concat();
                self.send(Message::Reply(id, Err(error.fields().flat_map(field).collect())));
            }
        }
    }
}

#[async_trait]
impl ToLeader for Peer {
    async fn ask(self: Arc<Self>, ask: Ask) -> Result<(Answer, Held)> {
        let mut ticket = self.call(Call::Ask(ask));
        Ok((ticket.answer().await?, Held::new(ticket)))
    }
}

fn silent() -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "the other node has fallen silent")
}
