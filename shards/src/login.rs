//! The start of a connection to a shard, and the answers to its request for a password.
//!
//! The node never learns a client's password. A role has one SCRAM verifier on every shard, so the keys that its
//! client has proved to the node also log that role in to the shards.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::{BufMut, BytesMut};
use dashmap::DashMap;
use kintsugi_conf::{Error, Result, sqlstate};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use ring::{digest, hmac};
use tokio::io::AsyncWriteExt;

use crate::control::unreachable;
use crate::socket::Socket;
use crate::wire::{self, Frame, Reader};
use crate::{Endpoint, backend};

const PROTOCOL_3_0: u32 = 3 << 16;

/// By role, from its latest login to the node.
pub type Keyring = DashMap<String, ScramKeys>;

#[derive(Clone)]
pub struct ScramKeys {
    pub client: Vec<u8>,
    pub server: Vec<u8>,
}

/// RFC 5802's ClientProof from the ClientKey, or the ClientKey from the proof: each is the other under one mask.
pub fn mask(value: &[u8], stored_key: &[u8], transcript: &str) -> Vec<u8> {
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, stored_key), transcript.as_bytes());
    value.iter().zip(signature.as_ref()).map(|(byte, mask)| byte ^ mask).collect()
}

#[derive(Default)]
pub(crate) struct Greeting {
    pub parameters: HashMap<String, String>,
    /// The process id, and the secret that cancels its statements.
    pub key: (i32, u32),
}

/// Returns when the server is ready for a query.
pub(crate) async fn log_in(
    socket: &mut Socket,
    input: &mut BytesMut,
    endpoint: &Endpoint,
    user: &str,
    keys: Option<ScramKeys>,
    parameters: &[(&str, &str)],
) -> Result<Greeting> {
    let mut out = BytesMut::new();
    wire::put(&mut out, 0, |out| {
        out.put_u32(PROTOCOL_3_0);
        for (name, value) in [("user", user), ("database", endpoint.database())].iter().chain(parameters) {
            wire::put_text(out, name);
            wire::put_text(out, value);
        }
        out.put_u8(0);
    });
    // This one message has no tag.
    let mut out = out.split_off(1);
    let password = endpoint.password().filter(|_| user == endpoint.user());
    let (mut login, mut greeting) = (Login { user, password, keys, exchange: Exchange::None }, Greeting::default());
    loop {
        socket.write_all_buf(&mut out).await.and(socket.flush().await).map_err(unreachable)?;
        let Some(frame) = Frame::decode(input, usize::MAX)? else {
            backend::fill(socket, input).await?;
            continue;
        };
        let mut reader = frame.reader();
        match frame.tag() {
            b'R' => login.answer(reader, &mut out)?,
            b'E' => return Err(Error::from_wire(frame.body())),
            b'S' => drop(greeting.parameters.insert(reader.text()?.to_owned(), reader.text()?.to_owned())),
            b'K' => greeting.key = (reader.i32()?, reader.u32()?),
            b'Z' => return Ok(greeting),
            _ => {}
        }
    }
}

struct Login<'a> {
    user: &'a str,
    password: Option<&'a [u8]>,
    keys: Option<ScramKeys>,
    exchange: Exchange,
}

enum Exchange {
    None,
    ByPassword(Box<ScramSha256>),
    ByKeys { keys: ScramKeys, nonce: String, transcript: String },
}

impl Login<'_> {
    /// Appends the answer, if any, to the body of an Authentication message.
    fn answer(&mut self, mut request: Reader<'_>, out: &mut BytesMut) -> Result<()> {
        let user = self.user;
        let failed = |why: &str| {
            Error::new(sqlstate::INVALID_PASSWORD, format!("cannot log in to a shard as \"{user}\": {why}"))
        };
        let broken = |error: std::io::Error| failed(&error.to_string());
        match (request.u32()?, &mut self.exchange, self.password) {
            (0, Exchange::None, _) => {}
            (3, _, Some(password)) => wire::put(out, b'p', |out| out.put_slice(&[password, &[0]].concat())),
            (5, _, Some(password)) => {
                let hash = md5_hash(user.as_bytes(), password, request.u32()?.to_be_bytes());
                wire::put(out, b'p', |out| wire::put_text(out, &hash));
            }
            (10, Exchange::None, Some(password)) => {
                let scram = ScramSha256::new(password, ChannelBinding::unsupported());
                put_first(out, scram.message());
                self.exchange = Exchange::ByPassword(Box::new(scram));
            }
            (10, Exchange::None, None) => {
                let keys = self.keys.take().ok_or_else(|| failed("it asks for a password, and the node has none"))?;
                let nonce = STANDARD.encode(rand::random::<[u8; 18]>());
                let transcript = format!("n=,r={nonce}");
                put_first(out, format!("n,,{transcript}").as_bytes());
                self.exchange = Exchange::ByKeys { keys, nonce, transcript };
            }
            (11, Exchange::ByPassword(scram), _) => {
                scram.update(request.0).map_err(broken)?;
                wire::put(out, b'p', |out| out.put_slice(scram.message()));
            }
            (11, Exchange::ByKeys { keys, nonce, transcript }, _) => {
                let challenge = String::from_utf8_lossy(request.0);
                let joint = challenge.split(',').next().filter(|field| field.starts_with(&format!("r={nonce}")));
                let reply = format!("c=biws,{}", joint.ok_or_else(|| failed("it changed the nonce"))?);
                *transcript = format!("{transcript},{challenge},{reply}");
                let proof = mask(&keys.client, digest::digest(&digest::SHA256, &keys.client).as_ref(), transcript);
                wire::put(out, b'p', |out| out.put_slice(format!("{reply},p={}", STANDARD.encode(proof)).as_bytes()));
            }
            (12, Exchange::ByPassword(scram), _) => {
                scram.finish(request.0).map_err(broken)?;
                self.exchange = Exchange::None;
            }
            (12, Exchange::ByKeys { keys, transcript, .. }, _) => {
                let signature = request.0.strip_prefix(b"v=").and_then(|text| STANDARD.decode(text).ok());
                let key = hmac::Key::new(hmac::HMAC_SHA256, &keys.server);
                hmac::verify(&key, transcript.as_bytes(), &signature.unwrap_or_default())
                    .map_err(|_| failed("it does not know the role's password"))?;
                self.exchange = Exchange::None;
            }
            _ => return Err(failed("it asks for a method that the node cannot answer; use scram-sha-256")),
        }
        Ok(())
    }
}

fn put_first(out: &mut BytesMut, message: &[u8]) {
    wire::put(out, b'p', |out| {
        wire::put_text(out, SCRAM_SHA_256);
        wire::put_value(out, Some(message));
    });
}
