//! What a node shows and accepts in a TLS handshake with another: one key, which comes from the cluster's secret.
//!
//! Every node derives the same Ed25519 key, presents it as a raw public key (RFC 7250), and accepts no other. So each
//! side proves that it has the secret, with no certificate to issue, renew or configure. Which node it is, it says
//! afterwards.

use std::sync::Arc;

use kintsugi_conf::{Error, Result};
use ring::hmac;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use tokio_rustls::rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::AlwaysResolvesServerRawPublicKeys;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{
    self, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, PeerIncompatible, ServerConfig,
    SignatureScheme,
};

/// What PKCS #8 has before the 32 bytes of an Ed25519 key (RFC 8410, section 7).
const ED25519_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub struct Credentials {
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

impl Credentials {
    /// Nodes accept each other only if they also give the same `context`.
    pub fn derive(secret: &[u8; 32], context: &[u8]) -> Result<Self> {
        let key = key(secret, context)?;
        Self::new(key.clone(), key.cert[0].clone()).map_err(failed)
    }

    fn new(shown: Arc<CertifiedKey>, accepted: CertificateDer<'static>) -> Result<Self, rustls::Error> {
        let provider = kintsugi_shards::tls::provider();
        let only = Arc::new(OnlyKey { accepted, algorithms: provider.signature_verification_algorithms });
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(only.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(shown.clone())));
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(only)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(shown)));
        // Links are few and long, so each one shows the key anew.
        (client.resumption, server.send_tls13_tickets) = (Resumption::disabled(), 0);
        Ok(Self { client: Arc::new(client), server: Arc::new(server) })
    }
}

fn key(secret: &[u8; 32], context: &[u8]) -> Result<Arc<CertifiedKey>> {
    // The label keeps it apart from the other keys that come from the secret.
    let seed = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), &[b"node key", context].concat());
    let encoded = PrivatePkcs8KeyDer::from([ED25519_PREFIX, seed.as_ref()].concat());
    let private = kintsugi_shards::tls::provider().key_provider.load_private_key(encoded.into()).map_err(failed)?;
    let public = private.public_key().ok_or_else(|| failed("it has no public part"))?.to_vec();
    Ok(Arc::new(CertifiedKey::new(vec![public.into()], private)))
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::internal(format!("cannot make the key for links between nodes: {cause}"))
}

/// Accepts whoever can sign with one key.
#[derive(Debug)]
struct OnlyKey {
    accepted: CertificateDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

type Verdict<T> = Result<T, rustls::Error>;

impl OnlyKey {
    fn check_key(&self, shown: &CertificateDer<'_>) -> Verdict<()> {
        if *shown == self.accepted { Ok(()) } else { Err(CertificateError::UnknownIssuer.into()) }
    }

    fn check_signature(&self, message: &[u8], signed: &DigitallySignedStruct) -> Verdict<HandshakeSignatureValid> {
        verify_tls13_signature_with_raw_key(message, &self.accepted.as_ref().into(), signed, &self.algorithms)
    }
}

/// The methods that rustls asks of a verifier on either side.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            self.check_signature(message, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for OnlyKey {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        self.check_key(shown).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for OnlyKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Verdict<ClientCertVerified> {
        self.check_key(shown).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[cfg(test)]
mod tests {
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;

    /// Whether the client's and the server's handshakes succeed.
    async fn handshake(client: &Credentials, server: &Credentials) -> (bool, bool) {
        let (near, far) = tokio::io::duplex(1 << 16);
        let dial = TlsConnector::from(client.client.clone()).connect("node".try_into().unwrap(), near);
        let (dialled, accepted) = tokio::join!(dial, TlsAcceptor::from(server.server.clone()).accept(far));
        (dialled.is_ok(), accepted.is_ok())
    }

    #[tokio::test]
    async fn each_side_must_sign_with_the_key_whatever_the_other_would_accept() {
        let [ours, other] = [1, 2].map(|byte| key(&[byte; 32], b"").unwrap());
        let node = Credentials::derive(&[1; 32], b"").unwrap();
        assert_eq!(handshake(&node, &node).await, (true, true));

        // Anyone can learn the public key, by dialling a node.
        let borrowed = Arc::new(CertifiedKey::new(ours.cert.clone(), other.key.clone()));
        for shown in [other, borrowed] {
            let stranger = Credentials::new(shown, ours.cert[0].clone()).unwrap();
            assert!(!handshake(&stranger, &node).await.1, "a stranger was let in");
            assert!(!handshake(&node, &stranger).await.0, "a stranger was followed");
        }
    }
}
