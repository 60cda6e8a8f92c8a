//! The node's one connection that listens for its idle sessions, which then need no backend.
//!
//! PostgreSQL gives every listener notifications in one order. So a session changes over between its own backend and
//! this connection at a **marker**, a notification that both receive, and hears of each other one exactly once.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use bytes::BytesMut;
use kintsugi_conf::{Error, Result, quote, sqlstate};
use kintsugi_shards::login::Keyring;
use kintsugi_shards::wire::Frame;
use kintsugi_shards::{Backend, Shard, ShardId};
use tokio::sync::mpsc;

/// Of markers. One that a client sends itself lacks the random payload, and means nothing.
pub const MARKER_CHANNEL: &str = "kintsugi hand-over";
/// For a session that does not take them. Sessions share the bytes of a notification.
const BACKLOG_BYTES: usize = 64 << 20;
/// What a queue spends on each.
const ENTRY_BYTES: usize = 64;

/// The connection lasts while it has a subscription.
#[derive(Default)]
pub struct Listener(tokio::sync::Mutex<Weak<Line>>);

struct Line {
    shard: ShardId,
    /// A session has at most one subscription, which sends two.
    requests: mpsc::UnboundedSender<Request>,
}

enum Request {
    Add(u64, Subscriber, Marker),
    Remove(u64),
}

struct Subscriber {
    channels: Vec<String>,
    queue: mpsc::UnboundedSender<Frame>,
    backlog: Arc<AtomicUsize>,
}

/// The notifications on some channels, from a little before its first marker on.
pub struct Subscription {
    id: u64,
    line: Arc<Line>,
    pub channels: Vec<String>,
    queue: mpsc::UnboundedReceiver<Frame>,
    backlog: Arc<AtomicUsize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Marker {
    subscription: u64,
    nonce: u64,
}

impl Marker {
    /// The one that a notification is, if it is one.
    pub fn of(frame: &Frame) -> Option<Self> {
        let (_, payload) = read(frame).filter(|(channel, _)| *channel == MARKER_CHANNEL)?;
        let (subscription, nonce) = payload.split_once(' ')?;
        Some(Self { subscription: subscription.parse().ok()?, nonce: nonce.parse().ok()? })
    }

    /// SQL that sends it, in the transaction that begins to listen on `channels`.
    pub fn after_listening(self, channels: &[String]) -> String {
        let listens = channels.iter().map(|channel| format!("LISTEN {}; ", quote::identifier(channel)));
        let marker = quote::identifier(MARKER_CHANNEL);
        format!(
            "{}LISTEN {marker}; NOTIFY {marker}, '{} {}'",
            String::from_iter(listens),
            self.subscription,
            self.nonce
        )
    }
}

/// A notification's channel and payload.
fn read(frame: &Frame) -> Option<(&str, &str)> {
    let mut reader = frame.reader();
    reader.i32().ok()?;
    reader.text().ok().zip(reader.text().ok())
}

impl Listener {
    /// The marker is on its way, and every notification after it will come. May be dropped.
    pub async fn subscribe(
        &self,
        home: &Shard,
        keyring: &Arc<Keyring>,
        channels: Vec<String>,
    ) -> Result<(Subscription, Marker)> {
        let mut present = self.0.lock().await;
        let line = match present.upgrade().filter(|line| line.shard == home.id && !line.requests.is_closed()) {
            Some(line) => line,
            None => {
                let mut backend = home.connect_apart(keyring).await?;
                backend.batch("SET statement_timeout = 0; SET lock_timeout = 0").await?;
                let (requests, received) = mpsc::unbounded_channel();
                tokio::spawn(Router { backend, subscribers: HashMap::new(), by_channel: HashMap::new() }.run(received));
                Arc::new(Line { shard: home.id, requests })
            }
        };
        *present = Arc::downgrade(&line);
        let ((sender, queue), backlog) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        let subscriber = Subscriber { channels: channels.clone(), queue: sender, backlog: backlog.clone() };
        let subscription = Subscription { id: rand::random(), line, channels, queue, backlog };
        let marker = subscription.new_marker();
        // If the connection has just been lost, the subscription says so.
        let _ = subscription.line.requests.send(Request::Add(subscription.id, subscriber, marker));
        Ok((subscription, marker))
    }
}

impl Subscription {
    pub fn shard(&self) -> ShardId {
        self.line.shard
    }

    pub fn new_marker(&self) -> Marker {
        Marker { subscription: self.id, nonce: rand::random() }
    }

    /// Whether it gets no further notifications.
    pub fn has_ended(&self) -> bool {
        self.queue.is_closed()
    }

    /// Why it has ended, if that is its own fault.
    pub fn overflow(&self) -> Option<Error> {
        let message = "terminating connection because too many notifications are waiting for it";
        (self.backlog.load(Ordering::Relaxed) > BACKLOG_BYTES).then(|| {
            Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message)
                .with_hint("A session that listens must read from its connection, and end its transactions.")
                .with_severity("FATAL")
        })
    }

    /// `None` once it has ended. May be dropped.
    pub async fn next(&mut self) -> Option<Frame> {
        self.queue.recv().await.inspect(|frame| self.took(frame))
    }

    pub fn received(&mut self) -> Option<Frame> {
        self.queue.try_recv().ok().inspect(|frame| self.took(frame))
    }

    fn took(&self, frame: &Frame) {
        // An overflow stays on record.
        let less = |bytes: usize| (bytes <= BACKLOG_BYTES).then(|| bytes - weight(frame));
        let _ = self.backlog.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less);
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let _ = self.line.requests.send(Request::Remove(self.id));
    }
}

fn weight(frame: &Frame) -> usize {
    frame.bytes().len() + ENTRY_BYTES
}

/// Owns the connection. When it ends, so do all subscriptions.
struct Router {
    backend: Backend,
    subscribers: HashMap<u64, Subscriber>,
    by_channel: HashMap<String, HashSet<u64>>,
}

impl Router {
    async fn run(mut self, mut requests: mpsc::UnboundedReceiver<Request>) {
        let error = loop {
            tokio::select! {
                request = requests.recv() => match request {
                    Some(Request::Add(id, subscriber, marker)) => self.add(id, subscriber, marker),
                    Some(Request::Remove(id)) => self.remove(id),
                    None => return,
                },
                received = self.backend.receive() => {
                    if let Err(error) = received.and_then(|()| self.route()) {
                        break error;
                    }
                }
            }
        };
        tracing::warn!(%error, "the connection that listens for idle sessions has ended");
    }

    fn add(&mut self, id: u64, subscriber: Subscriber, marker: Marker) {
        self.backend.queue_query(&marker.after_listening(&subscriber.channels));
        for channel in &subscriber.channels {
            self.by_channel.entry(channel.clone()).or_default().insert(id);
        }
        self.subscribers.insert(id, subscriber);
    }

    fn remove(&mut self, id: u64) {
        for channel in self.subscribers.remove(&id).map(|subscriber| subscriber.channels).unwrap_or_default() {
            if self.by_channel.get_mut(&channel).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                self.by_channel.remove(&channel);
                self.backend.queue_query(&format!("UNLISTEN {}", quote::identifier(&channel)));
            }
        }
    }

    fn route(&mut self) -> Result<()> {
        while let Some(frame) = self.backend.buffered()? {
            if frame.tag() == b'E' {
                return Err(Error::from_wire(frame.body()));
            }
        }
        for frame in std::mem::take(&mut self.backend.notifications) {
            let ids = match Marker::of(&frame) {
                Some(marker) => vec![marker.subscription],
                None => read(&frame)
                    .and_then(|(name, _)| self.by_channel.get(name))
                    .into_iter()
                    .flatten()
                    .copied()
                    .collect(),
            };
            // A copy, or one that waits would keep the whole buffer that it came in.
            let frame = Frame::decode(&mut BytesMut::from(frame.bytes()), usize::MAX)?.unwrap_or(frame);
            for id in ids {
                let Some(Subscriber { queue, backlog, .. }) = self.subscribers.get(&id) else { continue };
                if backlog.fetch_add(weight(&frame), Ordering::Relaxed) + weight(&frame) > BACKLOG_BYTES {
                    self.remove(id);
                } else {
                    let _ = queue.send(frame.clone());
                }
            }
        }
        Ok(())
    }
}
