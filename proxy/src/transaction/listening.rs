//! A session that keeps its home backend only for LISTEN leaves its channels to the node's [listener](crate::listener)
//! while it is idle. It takes them back before it next uses the home shard, so PostgreSQL alone decides what LISTEN,
//! UNLISTEN and a rollback mean.

use std::time::Duration;

use kintsugi_conf::{Error, Result, quote};
use kintsugi_shards::wire::Frame;
use kintsugi_shards::{Backend, Encoding};
use tokio::time::Instant;

use super::kept::{BRIEF_KEEPING, state_lost};
use super::{Block, Keeping, Transaction};
use crate::activity::Reason;
use crate::listener::{MARKER_CHANNEL, Marker, Subscription};

/// A marker waits for any commit with a notification, and so for the log. The client's next request waits for the marker.
const MARKER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Listening {
    /// The backend is kept for something else too.
    pub has_other_state: bool,
    /// When to give the kept backend up.
    pub due: Option<Instant>,
    /// While the session has given it up.
    pub shared: Option<Box<Subscription>>,
    /// For the client, and older than any that the backend or the subscription has.
    pub heard: Vec<Frame>,
}

impl Transaction {
    pub fn keep_home_to_listen(&mut self) {
        let has_other_state = self.listening.has_other_state;
        self.keep_home(Keeping::Always);
        self.listening.has_other_state = has_other_state;
    }

    /// The NotificationResponses that are due to the client. As in PostgreSQL, there are none during a transaction.
    pub fn take_notifications(&mut self) -> Vec<Frame> {
        if self.state.block != Block::None {
            return Vec::new();
        }
        let mut all = std::mem::take(&mut self.listening.heard);
        if let Some(shared) = &mut self.listening.shared {
            all.extend(std::iter::from_fn(|| shared.received()));
        }
        if let Some((_, backend)) = &mut self.kept {
            while let Ok(Some(_)) = backend.buffered() {}
            all.append(&mut backend.notifications);
        }
        all.retain(|frame| Marker::of(frame).is_none());
        all
    }

    /// At the end of a transaction whose home backend is kept.
    pub(super) fn plan_sharing(&mut self, is_short_of_backends: bool) {
        // The listener's notifications are in UTF-8.
        let may_share = self.keeping == Keeping::Always
            && !self.listening.has_other_state
            && self.settings.encoding == Encoding::Utf8;
        let delay = if is_short_of_backends { Duration::ZERO } else { BRIEF_KEEPING };
        self.listening.due = may_share.then(|| Instant::now() + delay);
    }

    /// For an idle session. If this is dropped, the session must end.
    pub async fn share_listening_if_due(&mut self) -> Result<()> {
        if self.listening.due.take_if(|due| *due <= Instant::now()).is_none() {
            return Ok(());
        }
        let (node, Some((shard, backend))) = (&self.node, &mut self.kept) else { return Ok(()) };
        let rows = backend.batch("SELECT pg_catalog.pg_listening_channels()").await?.rows;
        let channels = Vec::from_iter(rows.into_iter().flatten().flatten());
        if channels.iter().any(|channel| channel == MARKER_CHANNEL) {
            return Ok(());
        }
        let mut shared = None;
        if !channels.is_empty() {
            backend.batch(&format!("LISTEN {}", quote::identifier(MARKER_CHANNEL))).await?;
            let home = node.cluster.shard(*shard)?;
            let change_over = async {
                let (mut subscription, marker) = node.listener.subscribe(&home, &node.keyring, channels).await?;
                read_up_to(&mut subscription, marker, &mut Vec::new()).await?;
                Ok::<_, Error>((subscription, place_of(backend, marker).await?))
            };
            let Ok(Ok((subscription, place))) = tokio::time::timeout(MARKER_PATIENCE, change_over).await else {
                self.listening.due = Some(Instant::now() + BRIEF_KEEPING);
                return forget_markers(backend).await;
            };
            self.listening.heard.extend(backend.notifications.drain(..place));
            shared = Some(Box::new(subscription));
        }
        // Closing the backend would do too, but thousands of sessions would then each need a new one.
        backend.batch("UNLISTEN *").await?;
        if shared.is_none() {
            self.listening.heard.append(&mut backend.notifications);
        }
        backend.settings = None;
        self.activity.set_kept_backend(None);
        (self.kept, self.keeping, self.listening.shared) = (None, Keeping::No, shared);
        Ok(())
    }

    /// Has the participant at `index`, which is the home shard and has not begun, listen for the session again.
    pub(super) async fn take_listening_back(&mut self, index: usize) -> Result<()> {
        let Some(mut shared) = self.listening.shared.take() else { return Ok(()) };
        let (backend, marker) = (&mut self.participants[index].backend, shared.new_marker());
        let change_over = async {
            backend.batch(&marker.after_listening(&shared.channels)).await?;
            let place = place_of(backend, marker).await?;
            backend.notifications.drain(..place);
            forget_markers(backend).await?;
            read_up_to(&mut shared, marker, &mut self.listening.heard).await
        };
        let result = self.activity.wait(Reason::Connection, None, change_over).await.and_then(|result| result);
        match result {
            Ok(()) => self.keep_home_to_listen(),
            Err(_) => {
                // The subscription has missed nothing, and nobody knows what the backend listens to.
                backend.discard();
                self.listening.shared = Some(shared);
            }
        }
        result
    }
}

/// May be dropped.
async fn read_up_to(subscription: &mut Subscription, marker: Marker, earlier: &mut Vec<Frame>) -> Result<()> {
    loop {
        match next(subscription).await? {
            frame if Marker::of(&frame) == Some(marker) => return Ok(()),
            frame => earlier.push(frame),
        }
    }
}

/// May be dropped.
pub(super) async fn next(subscription: &mut Subscription) -> Result<Frame> {
    subscription.next().await.ok_or_else(|| why_ended(subscription))
}

pub(super) fn why_ended(subscription: &Subscription) -> Error {
    subscription.overflow().unwrap_or_else(state_lost)
}

/// Waits until the marker is among an idle backend's notifications. May be dropped.
async fn place_of(backend: &mut Backend, marker: Marker) -> Result<usize> {
    let mut checked = 0;
    loop {
        while backend.buffered()?.is_some() {}
        if let Some(at) = backend.notifications[checked..].iter().position(|frame| Marker::of(frame) == Some(marker)) {
            return Ok(checked + at);
        }
        checked = backend.notifications.len();
        backend.receive().await?;
    }
}

async fn forget_markers(backend: &mut Backend) -> Result<()> {
    backend.batch(&format!("UNLISTEN {}", quote::identifier(MARKER_CHANNEL))).await.map(drop)
}
