//! SCRAM-SHA-256 against the cluster's own roles, whose verifiers the home shard has.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::BufMut;
use dashmap::DashMap;
use kintsugi_conf::{Error, Front, Result, sqlstate};
use kintsugi_shards::login::{self, ScramKeys};
use kintsugi_shards::wire::{self, Frame};
use pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramSecret, ScramServerAuth, gen_salted_password};
use ring::{digest, hmac};
use tokio::sync::Semaphore;

use crate::client::Client;
use crate::node::Node;
use crate::role::Role;

/// A role chooses its verifier's iterations, and the node does that work for a plain password.
const MOST_ITERATIONS: usize = 1_000_000;
const HASHES_AT_ONCE: usize = 2;

pub struct Passwords {
    /// Knows the node's certificate, for channel binding.
    scram: ScramServerAuth,
    superuser: Option<Verifier>,
    /// Of each role whose last plain password was right.
    remembered: DashMap<String, Role>,
    hashing: Semaphore,
}

#[derive(Clone)]
struct Verifier {
    iterations: usize,
    salt: Vec<u8>,
    stored_key: Vec<u8>,
    server_key: Vec<u8>,
}

impl Passwords {
    pub async fn new(node: &Node, front: &Front) -> Result<Self> {
        let mut scram = ScramServerAuth::new();
        if let Some(tls) = &front.tls {
            // Some kinds of certificate have no hash to bind a channel by.
            let _ = scram.configure_certificate(&std::fs::read(&tls.certificate)?);
        }
        let name = node.endpoint()?.user().to_owned();
        let superuser = front.superuser_password.as_ref().map(|password| {
            let salt = salt_of(node, &name);
            Verifier::of(&gen_salted_password(&password.0, &salt, SCRAM_ITERATIONS), salt)
        });
        let passwords = Self { scram, superuser, remembered: DashMap::new(), hashing: Semaphore::new(HASHES_AT_ONCE) };
        if passwords.stored_verifier(node, &Role::read(node, &name).await?)?.is_none() {
            let message = format!("the superuser \"{name}\" has no SCRAM password, so nobody could log in as it");
            return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message).with_hint("Set auth.superuser_password."));
        }
        Ok(passwords)
    }

    fn stored_verifier(&self, node: &Node, role: &Role) -> Result<Option<Verifier>> {
        Ok(match &role.password {
            Some(stored) => Verifier::parse(stored),
            None if role.name == node.endpoint()?.user() => self.superuser.clone(),
            None => None,
        })
    }

    fn verifier(&self, node: &Node, role: &Role) -> Result<Option<Verifier>> {
        Ok(self.stored_verifier(node, role)?.filter(|_| !role.has_expired()))
    }

    /// Checks a password that came as it is. `from_memory` goes by the role's last login instead of the home shard,
    /// if no role has changed since, and then gives no right but to watch.
    pub async fn check_plain(&self, node: &Node, name: &str, password: String, from_memory: bool) -> Result<Role> {
        let remembered = self.remembered.get(name).map(|role| role.clone());
        let role = match remembered.filter(|role| from_memory && role.is_current(node)) {
            Some(role) => role,
            None => Role::read(node, name).await?,
        };
        let verifier = self.verifier(node, &role)?.filter(|known| known.iterations <= MOST_ITERATIONS);
        let verifier = verifier.unwrap_or_else(|| decoy(node, &role.name));
        let keys = self.prove(&verifier, password).await.ok_or_else(|| wrong_password(&role.name))?;
        role.admit()?;
        if !from_memory {
            node.keyring.insert(role.name.clone(), keys);
            self.remembered.insert(role.name.clone(), role.clone());
        }
        Ok(role)
    }

    async fn prove(&self, verifier: &Verifier, password: String) -> Option<ScramKeys> {
        let _turn = self.hashing.acquire().await.ok()?;
        let (salt, iterations) = (verifier.salt.clone(), verifier.iterations.max(1));
        let salted =
            tokio::task::spawn_blocking(move || gen_salted_password(&password, &salt, iterations)).await.ok()?;
        let keys = keys_of(&salted);
        (digest::digest(&digest::SHA256, &keys.client).as_ref() == verifier.stored_key).then_some(keys)
    }

    /// Has the client prove that it knows the role's password. Its keys then open the role's backends too.
    pub async fn check(&self, node: &Node, client: &mut Client, role: &Role, is_tls: bool) -> Result<()> {
        let Verifier { iterations, salt, stored_key, server_key } =
            self.verifier(node, role)?.unwrap_or_else(|| decoy(node, &role.name));
        let secret =
            ScramSecret::Verifier { salt, iterations, stored_key: stored_key.clone(), server_key: server_key.clone() };
        let mut scram = self.scram.clone();
        scram.set_channel_binding_supported(is_tls);
        let mechanisms = if scram.supports_channel_binding() {
            "SCRAM-SHA-256-PLUS\0SCRAM-SHA-256\0\0"
        } else {
            "SCRAM-SHA-256\0\0"
        };

        let opening = ask(client, 10, mechanisms).await?;
        let mut reader = opening.reader();
        reader.text()?;
        let first = String::from_utf8_lossy(reader.value()?.unwrap_or_default());
        let malformed = |_| Error::protocol("malformed SCRAM message");
        let (challenge, waiting) =
            scram.on_client_first_message_with_secret(first.as_bytes(), secret).map_err(malformed)?;
        let closing = ask(client, 11, &challenge).await?;
        let wrong = || wrong_password(&role.name);
        let signature = waiting.on_client_final_message(closing.body()).map_err(|_| wrong())?;
        put_request(client, 12, &signature);

        let last = String::from_utf8_lossy(closing.body());
        let (reply, proof) = last.rsplit_once(",p=").ok_or_else(wrong)?;
        let transcript = format!("{},{challenge},{reply}", first.splitn(3, ',').last().unwrap_or_default());
        let key = login::mask(&STANDARD.decode(proof).map_err(|_| wrong())?, &stored_key, &transcript);
        if digest::digest(&digest::SHA256, &key).as_ref() != stored_key {
            return Err(wrong());
        }
        node.keyring.insert(role.name.clone(), ScramKeys { client: key, server: server_key });
        Ok(())
    }
}

impl Verifier {
    fn of(salted_password: &[u8], salt: Vec<u8>) -> Self {
        let keys = keys_of(salted_password);
        let stored_key = digest::digest(&digest::SHA256, &keys.client).as_ref().to_vec();
        Self { iterations: SCRAM_ITERATIONS, salt, stored_key, server_key: keys.server }
    }

    /// `SCRAM-SHA-256$iterations:salt$stored key:server key`, as in `pg_authid`.
    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.strip_prefix("SCRAM-SHA-256$")?.split([':', '$']);
        let iterations = fields.next()?.parse().ok()?;
        let mut bytes = || STANDARD.decode(fields.next()?).ok();
        Some(Self { iterations, salt: bytes()?, stored_key: bytes()?, server_key: bytes()? })
    }
}

fn keys_of(salted_password: &[u8]) -> ScramKeys {
    let derive =
        |label: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, salted_password), label).as_ref().to_vec();
    ScramKeys { client: derive(b"Client Key"), server: derive(b"Server Key") }
}

/// A role that cannot log in gets the same exchange, so that nobody learns which roles exist.
fn decoy(node: &Node, role: &str) -> Verifier {
    Verifier::of(&rand::random::<[u8; 32]>(), salt_of(node, role))
}

fn wrong_password(role: &str) -> Error {
    Error::new(sqlstate::INVALID_PASSWORD, format!("password authentication failed for user \"{role}\""))
}

/// The same for a role at every attempt and on every node, as a stored one would be.
fn salt_of(node: &Node, role: &str) -> Vec<u8> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &node.cluster.secret());
    hmac::sign(&key, format!("salt {role}").as_bytes()).as_ref()[..16].to_vec()
}

fn put_request(client: &mut Client, kind: u32, text: &str) {
    wire::put(&mut client.out, b'R', |out| {
        out.put_u32(kind);
        out.put_slice(text.as_bytes());
    });
}

async fn ask(client: &mut Client, kind: u32, text: &str) -> Result<Frame> {
    put_request(client, kind, text);
    client.flush().await?;
    let frame = client.next().await?;
    if frame.tag() == b'p' { Ok(frame) } else { Err(Error::protocol("expected a SASL response")) }
}
