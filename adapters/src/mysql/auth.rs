//! Proving the password: `mysql_native_password`, `caching_sha2_password`, and a switch between them.

use std::io;

use mysql_common::crypto::der::parse_pub_key_pkcs1;
use mysql_common::crypto::rsa::{GetRandom, Pkcs1OaepPadding, PublicKey};
use mysql_common::packets::AuthPlugin;
use mysql_common::scramble::{scramble_native, scramble_sha256};
use rustls::pki_types::SubjectPublicKeyInfoDer;
use rustls::pki_types::pem::PemObject;
use x509_cert::der::Decode;
use x509_cert::der::asn1::UintRef;
use x509_cert::spki::SubjectPublicKeyInfoRef;

use super::packets::{Failure, OK, Packets, unless_error};
use crate::wire::{malformed, take_terminated};

const MORE_DATA: u8 = 0x01;
const SWITCH: u8 = 0xfe;
/// What `caching_sha2_password` says: the proof matched its cache, or it needs the password itself.
const CACHED: u8 = 3;
const NOT_CACHED: u8 = 4;
const KEY_REQUEST: u8 = 2;
/// Two SHA-1 digests and two markers.
const OAEP_OVERHEAD_BYTES: usize = 42;
const LARGEST_MODULUS_BYTES: usize = 2048;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    Native,
    CachingSha2,
}

impl Method {
    pub fn named(name: &[u8]) -> Option<Self> {
        [Self::Native, Self::CachingSha2].into_iter().find(|method| method.plugin().as_bytes() == name)
    }

    pub fn plugin(self) -> AuthPlugin<'static> {
        match self {
            Self::Native => AuthPlugin::MysqlNativePassword,
            Self::CachingSha2 => AuthPlugin::CachingSha2Password,
        }
    }

    /// Nothing for an empty password.
    pub fn proof(self, password: &str, nonce: &[u8]) -> Vec<u8> {
        let proof = match self {
            Self::Native => scramble_native(nonce, password.as_bytes()).map(Vec::from),
            Self::CachingSha2 => scramble_sha256(nonce, password.as_bytes()).map(Vec::from),
        };
        proof.unwrap_or_default()
    }
}

/// Goes on from the handshake's response until the server accepts. Only over a private channel, TLS or a
/// Unix socket, does the password travel as it is.
pub(super) async fn authenticate(
    packets: &mut Packets,
    mut method: Method,
    mut nonce: Vec<u8>,
    password: &str,
    is_private: bool,
) -> Result<(), Failure> {
    let mut answer = unless_error(packets.receive().await?)?.to_vec();
    if let [SWITCH, request @ ..] = &answer[..] {
        let mut request = request;
        let name = take_terminated(&mut request).unwrap_or(b"mysql_old_password");
        method = Method::named(name).ok_or_else(|| {
            io::Error::other(format!(
                "the user is unknown or logs in with {}; only mysql_native_password and caching_sha2_password are supported",
                String::from_utf8_lossy(name)
            ))
        })?;
        nonce = request.strip_suffix(b"\0").unwrap_or(request).to_vec();
        packets.send(&method.proof(password, &nonce)).await?;
        answer = unless_error(packets.receive().await?)?.to_vec();
    }
    if let (Method::CachingSha2, [MORE_DATA, verdict @ (CACHED | NOT_CACHED)]) = (method, &answer[..]) {
        if *verdict == NOT_CACHED {
            let mut secret = [password.as_bytes(), b"\0"].concat();
            if !is_private {
                packets.send(&[KEY_REQUEST]).await?;
                secret = encrypted(secret, &nonce, &unless_error(packets.receive().await?)?[1..])?;
            }
            packets.send(&secret).await?;
        }
        answer = unless_error(packets.receive().await?)?.to_vec();
    }
    if answer[0] == OK { Ok(()) } else { Err(malformed("answer to the login").into()) }
}

fn encrypted(mut secret: Vec<u8>, nonce: &[u8], pem: &[u8]) -> io::Result<Vec<u8>> {
    let key = public_key(pem).filter(|_| !nonce.is_empty()).ok_or_else(|| malformed("public key"))?;
    if secret.len() + OAEP_OVERHEAD_BYTES > key.num_octets() {
        return Err(io::Error::other("the password is too long for the server's key; connect with TLS"));
    }
    secret.iter_mut().zip(nonce.iter().cycle()).for_each(|(byte, mask)| *byte ^= mask);
    Ok(key.encrypt_block(secret, Pkcs1OaepPadding::new(GetRandom)))
}

/// mysql_common's parser panics on anything but a well-formed key, so another one looks at it first.
fn public_key(pem: &[u8]) -> Option<PublicKey> {
    let der = SubjectPublicKeyInfoDer::from_pem_slice(pem).ok()?;
    let key = SubjectPublicKeyInfoRef::from_der(&der).ok()?.subject_public_key.as_bytes()?;
    let numbers = Vec::<UintRef>::from_der(key).ok()?;
    if numbers.len() != 2 || numbers.iter().any(|number| number.as_bytes().len() > LARGEST_MODULUS_BYTES) {
        return None;
    }
    let (modulus, exponent) = parse_pub_key_pkcs1(key);
    Some(PublicKey::new(modulus, exponent))
}
