//! SCRAM-SHA-256 against the cluster's own roles, whose verifiers the home shard has.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::BufMut;
use kintsugi_conf::{Error, Front, Result, sqlstate};
use kintsugi_shards::login::{self, ScramKeys};
use kintsugi_shards::wire::{self, Frame};
use kintsugi_shards::{Commits, control};
use pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramSecret, ScramServerAuth, gen_salted_password};
use ring::{digest, hmac};

use crate::client::Client;
use crate::node::Node;

const ROLE_QUERY: &str =
    "SELECT rolpassword, coalesce(rolvaliduntil < now(), false) FROM pg_authid WHERE rolname = $1::text";

pub struct Passwords {
    /// Knows the node's certificate, for channel binding.
    scram: ScramServerAuth,
    superuser: Option<Verifier>,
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
        let name = node.home()?.endpoint().user().to_owned();
        let superuser = front.superuser_password.as_ref().map(|password| {
            let salt = salt_of(node, &name);
            Verifier::of(&gen_salted_password(&password.0, &salt, SCRAM_ITERATIONS), salt)
        });
        let passwords = Self { scram, superuser };
        if passwords.verifier(node, &name).await?.is_none() {
            let message = format!("the superuser \"{name}\" has no SCRAM password, so nobody could log in as it");
            return Err(Error::new(sqlstate::CONFIG_FILE_ERROR, message).with_hint("Set auth.superuser_password."));
        }
        Ok(passwords)
    }

    async fn verifier(&self, node: &Node, role: &str) -> Result<Option<Verifier>> {
        let home = node.home()?;
        home.wait_until_serving().await?;
        let row = home.control(Commits::Local).await?.query_opt(ROLE_QUERY, &[&role]).await.map_err(control::error)?;
        Ok(match row.map(|row| (row.get::<_, Option<String>>(0), row.get::<_, bool>(1))) {
            Some((Some(stored), false)) => Verifier::parse(&stored),
            Some((None, _)) if role == home.endpoint().user() => self.superuser.clone(),
            _ => None,
        })
    }

    /// Has the client prove that it knows the role's password. Its keys then open the role's backends too.
    pub async fn check(&self, node: &Node, client: &mut Client, role: &str, is_tls: bool) -> Result<()> {
        // A role that cannot log in gets the same exchange, so that nobody learns which roles exist.
        let decoy = || Verifier::of(&rand::random::<[u8; 32]>(), salt_of(node, role));
        let Verifier { iterations, salt, stored_key, server_key } =
            self.verifier(node, role).await?.unwrap_or_else(decoy);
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
        let wrong =
            || Error::new(sqlstate::INVALID_PASSWORD, format!("password authentication failed for user \"{role}\""));
        let signature = waiting.on_client_final_message(closing.body()).map_err(|_| wrong())?;
        put_request(client, 12, &signature);

        let last = String::from_utf8_lossy(closing.body());
        let (reply, proof) = last.rsplit_once(",p=").ok_or_else(wrong)?;
        let transcript = format!("{},{challenge},{reply}", first.splitn(3, ',').last().unwrap_or_default());
        let key = login::mask(&STANDARD.decode(proof).map_err(|_| wrong())?, &stored_key, &transcript);
        if digest::digest(&digest::SHA256, &key).as_ref() != stored_key {
            return Err(wrong());
        }
        node.keyring.insert(role.to_owned(), ScramKeys { client: key, server: server_key });
        Ok(())
    }
}

impl Verifier {
    fn of(salted_password: &[u8], salt: Vec<u8>) -> Self {
        let derive = |label: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, salted_password), label);
        let stored_key = digest::digest(&digest::SHA256, derive(b"Client Key").as_ref()).as_ref().to_vec();
        Self { iterations: SCRAM_ITERATIONS, salt, stored_key, server_key: derive(b"Server Key").as_ref().to_vec() }
    }

    /// `SCRAM-SHA-256$iterations:salt$stored key:server key`, as in `pg_authid`.
    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.strip_prefix("SCRAM-SHA-256$")?.split([':', '$']);
        let iterations = fields.next()?.parse().ok()?;
        let mut bytes = || STANDARD.decode(fields.next()?).ok();
        Some(Self { iterations, salt: bytes()?, stored_key: bytes()?, server_key: bytes()? })
    }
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
