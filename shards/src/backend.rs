//! One raw connection to a shard.
//!
//! Callers queue messages, flush them in one write, and read frames back. The backend keeps track of what it is
//! owed, so a pool can tell whether it is fit for another client. Reading may be dropped at any point.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes, BytesMut};
use futures::FutureExt;
use kintsugi_conf::{Error, Result, sqlstate};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::control::unreachable;
use crate::login::{self, ScramKeys};
use crate::socket::Socket;
use crate::wire::{self, Frame};
use crate::{Encoding, Endpoint, Handle};

const READ_BYTES: usize = 64 << 10;
/// More than a Unix socket usually holds.
const SOCKET_BYTES: usize = 256 << 10;
const KEPT_BUFFER_BYTES: usize = 1 << 20;
const STATEMENTS_MAX: usize = 500;
/// The routine that warns when a commit's wait for the log is cancelled.
const LOG_WAIT_ROUTINE: &str = "SyncRepWaitForLSN";

/// What a statement gave, for the node's own small queries.
#[derive(Debug, Default)]
pub struct Outcome {
    pub rows: Vec<Vec<Option<String>>>,
    pub tag: String,
    pub notices: Vec<Frame>,
}

impl Outcome {
    /// The first column of the first row.
    pub fn value(&self) -> Option<&str> {
        self.rows.first()?.first()?.as_deref()
    }
}

pub struct Backend {
    socket: Socket,
    handle: Arc<Handle>,
    input: BytesMut,
    /// Queued for the next flush. Queries and Syncs must go through their methods, which count them.
    pub out: BytesMut,
    /// The latest ParameterStatus of each name.
    pub parameters: HashMap<String, String>,
    /// The session settings that it runs under; `None` if they are unknown.
    pub settings: Option<Arc<[(String, String)]>>,
    /// The session whose `currval`s it holds, and which of that session's backends it is.
    pub sequence_user: Option<(i32, u32)>,
    /// NotificationResponses, for the client that keeps this backend.
    pub notifications: Vec<Frame>,
    /// That of `client_encoding`. Text that the methods take and give is converted; frames but errors are not.
    encoding: Encoding,
    /// TLS may still hold bytes that have left `out`.
    is_unflushed: bool,
    status: u8,
    unanswered: usize,
    preludes: usize,
    broken: bool,
    is_retired: bool,
    skipped_log_wait: bool,
    /// Prepared statements by their Parse body: the name, and the generation that it was parsed under.
    statements: HashMap<Bytes, (String, u64)>,
    unconfirmed: Vec<Bytes>,
    /// Statements that may or may not have been prepared before an error, to be closed.
    doubtful: Vec<String>,
    names_used: u64,
    /// What [`Backend::queue_standing`] has left as the unnamed statement.
    standing: Option<&'static str>,
}

impl Backend {
    /// Logs in as `user`, with further start-up parameters such as `replication`.
    pub async fn connect(endpoint: &Endpoint, user: &str, parameters: &[(&str, &str)]) -> Result<Self> {
        Self::connect_with(endpoint, user, None, parameters).await
    }

    /// The same for a client's role, whose `keys` answer a request for its password.
    pub(crate) async fn connect_with(
        endpoint: &Endpoint,
        user: &str,
        keys: Option<ScramKeys>,
        parameters: &[(&str, &str)],
    ) -> Result<Self> {
        let mut socket = endpoint.connect().await.map_err(unreachable)?;
        let mut input = BytesMut::new();
        let greeting = login::log_in(&mut socket, &mut input, endpoint, user, keys, parameters).await?;
        Ok(Self {
            handle: Handle::new(endpoint.clone(), greeting.key, socket.as_fd().try_clone_to_owned()?),
            socket,
            input,
            out: BytesMut::new(),
            parameters: greeting.parameters,
            encoding: Encoding::Utf8,
            is_unflushed: false,
            settings: Some(Arc::default()),
            sequence_user: None,
            notifications: Vec::new(),
            status: b'I',
            unanswered: 0,
            preludes: 0,
            broken: false,
            is_retired: false,
            skipped_log_wait: false,
            statements: HashMap::new(),
            unconfirmed: Vec::new(),
            doubtful: Vec::new(),
            names_used: 0,
            standing: None,
        })
    }

    pub fn handle(&self) -> &Arc<Handle> {
        &self.handle
    }

    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// The transaction status of the last ReadyForQuery.
    pub fn status(&self) -> u8 {
        self.status
    }

    /// Whether a ReadyForQuery is still to come.
    pub fn is_busy(&self) -> bool {
        self.unanswered > 0
    }

    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// Takes in what an idle backend has been sent, such as notifications. False if it is closed.
    pub fn check_open(&mut self) -> bool {
        while let Some(Ok(())) = self.receive().now_or_never() {}
        !self.broken
    }

    /// Closes the connection, which rolls back its transaction.
    pub fn discard(&mut self) {
        self.broken = true;
        self.handle.disconnect(false);
    }

    /// Keeps it from going to another client.
    pub fn retire(&mut self) {
        self.is_retired = true;
    }

    /// Whether a commit may have been answered before it was logged, because its wait was cancelled.
    pub fn may_have_skipped_log_wait(&self) -> bool {
        self.skipped_log_wait || self.handle.was_cancelled()
    }

    pub(crate) fn is_reusable(&self) -> bool {
        let is_idle = self.status == b'I' && !self.is_busy() && self.out.is_empty() && self.input.is_empty();
        is_idle && !self.broken && !self.is_retired && !self.may_have_skipped_log_wait()
    }

    /// An idle server says nothing unless it is closing the connection.
    pub(crate) fn is_quiet(&mut self) -> bool {
        self.socket.read(&mut [0]).now_or_never().is_none()
    }

    pub fn queue_query(&mut self, sql: &str) {
        self.standing = None;
        wire::put(&mut self.out, b'Q', |out| put_sql(out, sql, self.encoding));
        self.unanswered += 1;
    }

    pub fn queue_sync(&mut self) {
        wire::put(&mut self.out, b'S', |_| {});
        self.unanswered += 1;
    }

    /// Parses `sql` as the unnamed statement.
    pub fn queue_parse(&mut self, sql: &str, types: &[u32]) {
        self.standing = None;
        wire::put(&mut self.out, b'P', |out| {
            out.put_u8(0);
            put_statement(out, sql, types, self.encoding);
        });
    }

    /// The name of the prepared statement for `body`, from [`statement_body`], after queueing its Parse unless it
    /// was parsed here under the same `generation`.
    pub fn queue_cached(&mut self, body: &Bytes, generation: u64) -> String {
        match self.statements.get(body) {
            Some((name, parsed)) if *parsed == generation => return name.clone(),
            Some(_) => self.evict(body),
            None if self.statements.len() >= STATEMENTS_MAX => {
                self.statements.keys().next().cloned().inspect(|victim| self.evict(victim));
            }
            None => {}
        }
        std::mem::take(&mut self.doubtful).iter().for_each(|name| self.queue_close(b'S', name));
        self.names_used += 1;
        let name = format!("kintsugi_{}", self.names_used);
        wire::put(&mut self.out, b'P', |out| {
            wire::put_text(out, &name);
            let mut rest = wire::Reader(body);
            put_sql(out, rest.text().unwrap_or_default(), self.encoding);
            out.put_slice(rest.0);
        });
        self.statements.insert(body.clone(), (name.clone(), generation));
        self.unconfirmed.push(body.clone());
        name
    }

    fn evict(&mut self, body: &Bytes) {
        if let Some((name, _)) = self.statements.remove(body) {
            self.queue_close(b'S', &name);
        }
    }

    /// Binds text parameters, for text results.
    pub fn queue_bind<'a>(&mut self, portal: &str, statement: &str, parameters: &[Option<&'a str>]) {
        let encode = |value: &Option<&'a str>| value.map(|text| self.encoding.encode_or_spoil(text));
        let values = Vec::from_iter(parameters.iter().map(encode));
        wire::Bind { portal, statement, ..wire::Bind::default() }.put_with(&mut self.out, &values, |_, _| {});
    }

    /// `kind` is `S` for a statement and `P` for a portal.
    pub fn queue_describe(&mut self, kind: u8, name: &str) {
        self.queue_naming(b'D', kind, name);
    }

    pub fn queue_close(&mut self, kind: u8, name: &str) {
        self.queue_naming(b'C', kind, name);
    }

    fn queue_naming(&mut self, tag: u8, kind: u8, name: &str) {
        wire::put(&mut self.out, tag, |out| {
            out.put_u8(kind);
            wire::put_text(out, name);
        });
    }

    /// `max_rows` of 0 asks for all.
    pub fn queue_execute(&mut self, portal: &str, max_rows: u32) {
        wire::put(&mut self.out, b'E', |out| {
            wire::put_text(out, portal);
            out.put_u32(max_rows);
        });
    }

    /// Queues one statement with text parameters, and a Sync. [`Backend::outcome`] reads its answer.
    pub fn queue_statement(&mut self, sql: &str, parameters: &[Option<&str>]) {
        self.queue_parse(sql, &[]);
        self.queue_bind("", "", parameters);
        self.queue_execute("", 0);
        self.queue_sync();
    }

    /// The same with no parameters, and with no parsing if it is still the unnamed statement. Unlike a named one, no SQL
    /// can replace that.
    pub fn queue_standing(&mut self, sql: &'static str) {
        if self.standing != Some(sql) || self.is_busy() {
            self.queue_parse(sql, &[]);
        }
        self.standing = Some(sql);
        self.queue_bind("", "", &[]);
        self.queue_execute("", 0);
        self.queue_sync();
    }

    /// Queues a statement such as BEGIN ahead of the next request, and hides its answer. It has no Sync of its
    /// own, so if it fails the server skips that request too; the connection is then given up.
    pub fn queue_prelude(&mut self, sql: &str) {
        self.queue_parse(sql, &[]);
        self.queue_bind("", "", &[]);
        self.queue_execute("", 0);
        self.preludes += 1;
    }

    /// Sends what is queued. It keeps reading meanwhile, as a server that is blocked writing reads nothing.
    pub async fn flush(&mut self) -> Result<()> {
        std::future::poll_fn(|context| self.poll_flush(context)).await.map_err(|error| self.lost(error))?;
        // Its capacity would not count what has been sent.
        if self.out.try_reclaim(KEPT_BUFFER_BYTES + 1) {
            self.out = BytesMut::new();
        }
        Ok(())
    }

    fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        self.is_unflushed = true;
        loop {
            let written = pin!(self.socket.write_all_buf(&mut self.out)).poll(context).map_err(unreachable)?;
            if written.is_ready() && Pin::new(&mut self.socket).poll_flush(context).map_err(unreachable)?.is_ready() {
                self.is_unflushed = false;
                return Poll::Ready(Ok(()));
            }
            std::task::ready!(pin!(fill(&mut self.socket, &mut self.input)).poll(context))?;
        }
    }

    /// The next frame, after sending what is queued. ParseComplete, CloseComplete, ParameterStatus and
    /// notifications are not returned. An ErrorResponse is a frame; `Err` means that the connection is gone.
    pub async fn next(&mut self) -> Result<Frame> {
        loop {
            if let Some(frame) = self.buffered()? {
                return Ok(frame);
            }
            self.receive().await?;
        }
    }

    /// Sends what is queued and waits for more input, for [`Backend::buffered`].
    pub async fn receive(&mut self) -> Result<()> {
        if !self.out.is_empty() || self.is_unflushed {
            let before = self.input.len();
            self.flush().await?;
            if self.input.len() > before {
                return Ok(());
            }
        }
        fill(&mut self.socket, &mut self.input).await.map_err(|error| self.lost(error))
    }

    /// The same in the middle of a long run of small messages, which cost less when they are read many at a time.
    pub async fn receive_many(&mut self) -> Result<()> {
        if let Socket::Unix(local) = &mut self.socket {
            local.gather().await.map_err(|error| self.lost(unreachable(error)))?;
            self.input.reserve(SOCKET_BYTES);
        }
        self.receive().await
    }

    /// [`Backend::next`], if that frame has been received already.
    pub fn buffered(&mut self) -> Result<Option<Frame>> {
        if self.broken {
            return Err(self.lost(unreachable("The connection was closed earlier")));
        }
        while let Some(frame) = Frame::decode(&mut self.input, usize::MAX)? {
            match frame.tag() {
                b'1' | b'3' => {}
                b'2' if self.preludes > 0 => {}
                b'C' if self.preludes > 0 => self.preludes -= 1,
                b'A' => self.notifications.push(frame),
                b'S' => {
                    let mut reader = frame.reader();
                    let (name, value) = (reader.text()?, self.encoding.decode_lossy(reader.string()?).into_owned());
                    if name == "client_encoding" {
                        // One that the node lacks is refused before any other statement runs.
                        self.encoding = Encoding::named(&value).unwrap_or_default();
                    }
                    self.parameters.insert(name.to_owned(), value);
                }
                b'N' if Error::from_wire(frame.body()).field(b'R') == Some(LOG_WAIT_ROUTINE) => {
                    self.skipped_log_wait = true;
                }
                b'E' => {
                    let frame = frame.decoded(self.encoding);
                    let error = Error::from_wire(frame.body());
                    if error.is_fatal() || self.preludes > 0 {
                        return Err(self.lost(error.with_severity("ERROR")));
                    }
                    // The server skips what follows an error.
                    self.standing = None;
                    let forgotten = self.unconfirmed.drain(..).filter_map(|body| self.statements.remove(&body));
                    self.doubtful.extend(forgotten.map(|(name, _)| name));
                    return Ok(Some(frame));
                }
                b'Z' => {
                    self.status = frame.reader().u8()?;
                    self.unanswered = self.unanswered.saturating_sub(1);
                    if self.unanswered == 0 {
                        self.unconfirmed.clear();
                    }
                    return Ok(Some(frame));
                }
                _ => return Ok(Some(frame)),
            }
        }
        Ok(None)
    }

    fn lost(&mut self, error: Error) -> Error {
        self.discard();
        if self.handle.was_abandoned() {
            return Error::new(sqlstate::TRANSACTION_RESOLUTION_UNKNOWN, "timed out waiting for the log")
                .with_detail("The transaction may still commit once the log and the shard answer.");
        }
        error
    }

    /// Reads up to the next ReadyForQuery. An error is returned only once that has come.
    pub async fn outcome(&mut self) -> Result<Outcome> {
        let (mut outcome, mut failure) = (Outcome::default(), None);
        loop {
            let frame = self.next().await?;
            let text = |value: Option<&[u8]>| value.map(|bytes| self.encoding.decode_lossy(bytes).into_owned());
            match frame.tag() {
                b'D' => outcome.rows.push(frame.reader().list(|reader| reader.value().map(text))?),
                b'C' => outcome.tag = frame.command_tag().to_owned(),
                b'N' => outcome.notices.push(frame),
                b'E' => failure = failure.or(Some(Error::from_wire(frame.body()))),
                b'Z' => return failure.map_or(Ok(outcome), Err),
                _ => {}
            }
        }
    }

    /// Runs one statement with text parameters.
    pub async fn query(&mut self, sql: &str, parameters: &[Option<&str>]) -> Result<Outcome> {
        self.queue_statement(sql, parameters);
        self.outcome().await
    }

    /// Runs any number of statements by the simple protocol.
    pub async fn batch(&mut self, sql: &str) -> Result<Outcome> {
        self.queue_query(sql);
        self.outcome().await
    }
}

/// What follows the name in a Parse message.
pub fn statement_body(sql: &str, types: &[u32]) -> Bytes {
    let mut body = BytesMut::new();
    put_statement(&mut body, sql, types, Encoding::Utf8);
    body.freeze()
}

fn put_sql(out: &mut BytesMut, sql: &str, encoding: Encoding) {
    out.put_slice(&encoding.encode_or_spoil(sql));
    out.put_u8(0);
}

fn put_statement(out: &mut BytesMut, sql: &str, types: &[u32], encoding: Encoding) {
    put_sql(out, sql, encoding);
    out.put_u16(types.len() as u16);
    types.iter().for_each(|oid| out.put_u32(*oid));
}

pub(crate) async fn fill(socket: &mut Socket, input: &mut BytesMut) -> Result<()> {
    if input.capacity() - input.len() < READ_BYTES / 8 {
        input.reserve(READ_BYTES);
    }
    match socket.read_buf(input).await {
        Ok(0) => Err(unreachable("The server closed the connection")),
        Ok(_) => Ok(()),
        Err(error) => Err(unreachable(error)),
    }
}
