//! A connection to a shard's server, by whichever transport.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, Shutdown, send, setsockopt, shutdown, sockopt};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::client::TlsStream;

/// A Unix socket holds some 270 small messages, and its sender should not have to wait for room.
const GATHERING: Duration = Duration::from_micros(500);

pub enum Socket {
    Unix(Local),
    Tcp(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// Sends small messages at once, and notices within a minute a peer that has vanished without a word.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    setsockopt(stream, sockopt::KeepAlive, &true)?;
    setsockopt(stream, sockopt::TcpKeepIdle, &30)?;
    setsockopt(stream, sockopt::TcpKeepInterval, &10)?;
    Ok(setsockopt(stream, sockopt::TcpKeepCount, &3)?)
}

/// A Unix socket that is watched for room to write only while it has none. Tokio's own is watched always, and the kernel
/// then wakes the node each time that the server has read a request.
pub struct Local {
    reading: Reading,
    full: Option<Sender>,
    /// For [`Local::gather`], with what waits for it. Tokio's own timers are too coarse.
    timer: Option<(TimerFd, Receiver)>,
}

enum Reading {
    Watched(Receiver),
    /// Until the next read.
    Unwatched(OwnedFd),
}

impl AsFd for Local {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.reading {
            Reading::Watched(reader) => reader.as_fd(),
            Reading::Unwatched(socket) => socket.as_fd(),
        }
    }
}

impl Local {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let reading = Reading::Watched(Receiver::from_owned_fd_unchecked(stream.into_std()?.into())?);
        Ok(Self { reading, full: None, timer: None })
    }

    /// Lets messages pile up for a moment. While the socket is watched, each would wake a thread at its sender's cost,
    /// even if no task waited for it. May be dropped.
    pub async fn gather(&mut self) -> io::Result<()> {
        self.reading = Reading::Unwatched(self.as_fd().try_clone_to_owned()?);
        let (timer, ticks) = match &mut self.timer {
            Some(made) => made,
            none => {
                let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?;
                let ticks = Receiver::from_owned_fd_unchecked(timer.as_fd().try_clone_to_owned()?)?;
                none.insert((timer, ticks))
            }
        };
        timer.set(Expiration::OneShot(GATHERING.into()), TimerSetTimeFlags::empty())?;
        ticks.read_u64().await.map(drop)
    }
}

impl AsyncRead for Local {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            match &mut self.reading {
                Reading::Watched(reader) => return Pin::new(reader).poll_read(context, buffer),
                Reading::Unwatched(socket) => {
                    self.reading = Reading::Watched(Receiver::from_owned_fd_unchecked(socket.try_clone()?)?);
                }
            }
        }
    }
}

impl AsyncWrite for Local {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            if let Some(full) = &mut self.full {
                let written = ready!(Pin::new(full).poll_write(context, bytes));
                self.full = None;
                return Poll::Ready(written);
            }
            match send(self.as_fd().as_raw_fd(), bytes, MsgFlags::MSG_NOSIGNAL) {
                Err(Errno::EAGAIN) => {
                    self.full = Some(Sender::from_owned_fd_unchecked(self.as_fd().try_clone_to_owned()?)?)
                }
                sent => return Poll::Ready(Ok(sent?)),
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(shutdown(self.as_fd().as_raw_fd(), Shutdown::Write)?))
    }
}

macro_rules! delegate {
    ($socket:expr, $method:ident($($argument:expr),*)) => {
        match $socket.get_mut() {
            Socket::Unix(stream) => Pin::new(stream).$method($($argument),*),
            Socket::Tcp(stream) => Pin::new(stream).$method($($argument),*),
            Socket::Tls(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Unix(local) => local.as_fd(),
            Self::Tcp(stream) => stream.as_fd(),
            Self::Tls(stream) => stream.get_ref().0.as_fd(),
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_read(context, buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        delegate!(self, poll_write(context, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_shutdown(context))
    }
}
