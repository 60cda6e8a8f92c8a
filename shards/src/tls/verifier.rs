//! Judges a server's certificate as libpq does.
//!
//! rustls has the first word. It takes none of the certificates that PostgreSQL's manual makes, so three things are
//! allowed besides: a certificate that is itself in the trusted file, one of X.509 version 1 that a certificate in that
//! file has signed, and a host's name in the common name where there is no subjectAltName.

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, NameConstraints, SubjectAltName};
use x509_cert::{Certificate, Version};

type Verdict<T = ()> = Result<T, Error>;

const UNTRUSTED_VERSION_1: &str = "the server's certificate is of X.509 version 1, and no trusted certificate has \
    signed it directly: add its issuer's certificate to the trusted file, or sign it again with openssl x509 -extfile \
    and a subjectAltName";

#[derive(Debug)]
pub struct Verifier {
    /// With none, any certificate will do.
    trusted: Option<(Vec<CertificateDer<'static>>, RootCertStore)>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(trusted: Option<Vec<CertificateDer<'static>>>, checks_name: bool) -> Self {
        let trusted = trusted.map(|certificates| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates.clone());
            (certificates, roots)
        });
        Self { trusted, checks_name, algorithms: super::provider().signature_verification_algorithms }
    }

    /// For a certificate that rustls has refused.
    fn check_directly(
        &self,
        shown: &CertificateDer,
        trusted: &[CertificateDer],
        refusal: Error,
        now: UnixTime,
    ) -> Verdict {
        let Ok(certificate) = Certificate::from_der(shown) else { return Err(refusal) };
        if !trusted.contains(shown) {
            if certificate.tbs_certificate().version() != Version::V1 {
                return Err(refusal);
            }
            let mut issuers = trusted.iter().filter_map(|issuer| Certificate::from_der(issuer).ok());
            if !issuers.any(|issuer| self.has_issued(&issuer, &certificate) == Some(true)) {
                return Err(Error::General(UNTRUSTED_VERSION_1.into()));
            }
        }
        let validity = certificate.tbs_certificate().validity();
        match now.as_secs() {
            now if now < validity.not_before.to_unix_duration().as_secs() => Err(CertificateError::NotValidYet.into()),
            now if now > validity.not_after.to_unix_duration().as_secs() => Err(CertificateError::Expired.into()),
            _ => Ok(()),
        }
    }

    fn has_issued(&self, issuer: &Certificate, certificate: &Certificate) -> Option<bool> {
        let (theirs, signed) = (issuer.tbs_certificate(), certificate.tbs_certificate());
        let is_authority = match theirs.get_extension::<BasicConstraints>().ok()? {
            Some((_, constraints)) => constraints.ca,
            None => theirs.subject() == theirs.issuer(),
        };
        let named = certificate.signature_algorithm().to_der().ok()?;
        let algorithms = self.algorithms.all.iter().filter(|it| is_encoding_of(&named, &it.signature_alg_id()));
        let is_signed = has_signed(issuer, algorithms, &signed.to_der().ok()?, certificate.signature().as_bytes()?);
        Some(is_authority && !limits_names(issuer) && theirs.subject() == signed.issuer() && is_signed)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        let Some((trusted, roots)) = &self.trusted else { return Ok(ServerCertVerified::assertion()) };
        let parsed = || ParsedCertificate::try_from(shown);
        parsed()
            .and_then(|it| {
                verify_server_cert_signed_by_trust_anchor(&it, roots, intermediates, now, self.algorithms.all)
            })
            .or_else(|refusal| self.check_directly(shown, trusted, refusal, now))?;
        if self.checks_name
            && let Err(refusal) = parsed().and_then(|it| verify_server_name(&it, host))
        {
            let name = common_name(shown).ok_or(refusal)?;
            // rustls holds only a subjectAltName to an issuer's limits.
            let mut issuers = trusted.iter().chain(intermediates).map(|issuer| Certificate::from_der(issuer));
            if !issuers.all(|issuer| issuer.is_ok_and(|issuer| !limits_names(&issuer))) {
                return Err(Error::General("the server's certificate needs a subjectAltName".into()));
            }
            if !is_name_of(&name, host) {
                return Err(Error::General(format!(
                    "the server's certificate is for {name:?}, not for {:?}",
                    host.to_str()
                )));
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let Some(certificate) = of_version_1(shown) else {
            return crypto::verify_tls12_signature(message, shown, signed, &self.algorithms);
        };
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let is_signed = has_signed(&certificate, schemes.flat_map(|scheme| scheme.1), message, signed.signature());
        is_signed.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        match key_of_version_1(shown) {
            Some(key) => crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms),
            None => crypto::verify_tls13_signature(message, shown, signed, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn of_version_1(certificate: &CertificateDer) -> Option<Certificate> {
    Certificate::from_der(certificate).ok().filter(|it| it.tbs_certificate().version() == Version::V1)
}

/// `None` for a certificate of another version, which rustls can read itself.
pub fn key_of_version_1(certificate: &CertificateDer) -> Option<SubjectPublicKeyInfoDer<'static>> {
    Some(of_version_1(certificate)?.tbs_certificate().subject_public_key_info().to_der().ok()?.into())
}

fn has_signed<'a>(
    signer: &Certificate,
    mut algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = signer.tbs_certificate().subject_public_key_info();
    let (Ok(kind), Some(key)) = (key.algorithm.to_der(), key.subject_public_key.as_bytes()) else { return false };
    algorithms.any(|it| {
        is_encoding_of(&kind, &it.public_key_alg_id()) && it.verify_signature(key, message, signature).is_ok()
    })
}

/// rustls names an algorithm without the tag and the length.
fn is_encoding_of(encoded: &[u8], algorithm: &[u8]) -> bool {
    encoded.get(2..) == Some(algorithm)
}

fn limits_names(issuer: &Certificate) -> bool {
    issuer.tbs_certificate().filter_extensions::<NameConstraints>().next().is_some()
}

/// Of a certificate that has no other name.
fn common_name(certificate: &CertificateDer) -> Option<String> {
    let certificate = Certificate::from_der(certificate).ok()?;
    let signed = certificate.tbs_certificate();
    let name = signed.subject().common_name().ok()??;
    signed.filter_extensions::<SubjectAltName>().next().is_none().then(|| name.into())
}

/// A leading `*` stands for one label of a host's name.
fn is_name_of(name: &str, host: &ServerName) -> bool {
    let text = host.to_str();
    match (name.strip_prefix("*."), host) {
        (Some(domain), ServerName::DnsName(_)) => {
            text.split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(domain))
        }
        _ => text.eq_ignore_ascii_case(name),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_wildcard_stands_for_one_label() {
        let fits = |name, host: &str| super::is_name_of(name, &host.try_into().unwrap());
        assert!(fits("*.example.com", "DB.example.com") && fits("db.example.com", "db.Example.com"));
        assert!(!fits("*.example.com", "a.db.example.com") && !fits("*.example.com", "example.com"));
        assert!(fits("127.0.0.1", "127.0.0.1") && !fits("*.0.0.1", "127.0.0.1"));
    }
}
