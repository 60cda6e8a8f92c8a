//! TLS set-up from PEM files, toward clients, shards and Cassandra.

mod verifier;

use std::path::Path;
use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};

use self::verifier::{Verifier, key_of_version_1};

/// Whose certificate a client accepts.
pub enum Trust<'a> {
    /// Encryption alone, as with libpq's `sslmode=require`.
    Anyone,
    System,
    /// One for the host's name that the certificates in this file vouch for, as with `verify-full`.
    File(&'a Path),
    /// The same for any name, as with `verify-ca`.
    FileForAnyName(&'a Path),
}

pub fn client(trust: Trust<'_>) -> Result<Arc<ClientConfig>> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(failed)?;
    let verifier = match trust {
        Trust::Anyone => Verifier::new(None, false),
        Trust::File(path) => Verifier::new(Some(read_certificates(path)?), true),
        Trust::FileForAnyName(path) => Verifier::new(Some(read_certificates(path)?), false),
        Trust::System => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            return Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()));
        }
    };
    Ok(Arc::new(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth()))
}

pub fn server(certificate: &Path, key: &Path) -> Result<Arc<ServerConfig>> {
    let private = PrivateKeyDer::from_pem_file(key).map_err(|error| failed(format!("{}: {error}", key.display())))?;
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().map_err(failed)?;
    let private = provider().key_provider.load_private_key(private).map_err(failed)?;
    let certified = CertifiedKey::new(read_certificates(certificate)?, private);
    match key_of_version_1(&certified.cert[0]) {
        None => certified.keys_match().map_err(failed)?,
        public if public == certified.key.public_key() => {}
        Some(_) => return Err(failed(format!("{} is not the key of {}", key.display(), certificate.display()))),
    }
    let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(SingleCertAndKey::from(certified)));
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(Arc::new(config))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(failed(format!("{} has no certificate", path.display()))),
        Err(error) => Err(failed(format!("{}: {error}", path.display()))),
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it is what pgwire is built with")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(sqlstate::CONFIG_FILE_ERROR, format!("cannot set up TLS: {cause}"))
}
