//! MySQL 8's logins, which MariaDB does not have. A scripted server plays its part, and mysql_async goes
//! through each script too, which shows that the script is true to the protocol.

use std::path::Path;
use std::process::Command;

use mysql_common::scramble::{scramble_native, scramble_sha256};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::connections::refusal;

const PASSWORD: &[u8] = b"a-password-that-is-longer-than-the-nonce";
const FIRST_NONCE: &[u8] = b"abcdefghijklmnopqrst";
const SECOND_NONCE: &[u8] = b"ABCDEFGHIJKLMNOPQRST";
const NATIVE: &str = "mysql_native_password";
const SHA2: &str = "caching_sha2_password";

#[derive(Clone, Copy)]
struct Script {
    /// The server's default method, and the user's.
    methods: [&'static str; 2],
    is_cached: bool,
}

struct Peer<S> {
    stream: S,
    sequence: u8,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Peer<S> {
    async fn send(&mut self, parts: &[&[u8]]) {
        let payload = parts.concat();
        let header = payload.len() as u32 | (u32::from(self.sequence) << 24);
        self.stream.write_all(&[&header.to_le_bytes()[..], &payload].concat()).await.unwrap();
        self.sequence += 1;
    }

    async fn receive(&mut self) -> Option<Vec<u8>> {
        let header = self.stream.read_u32_le().await.ok()?;
        assert_eq!((header >> 24) as u8, self.sequence);
        self.sequence += 1;
        let mut payload = vec![0; header as usize & 0xff_ffff];
        self.stream.read_exact(&mut payload).await.ok().map(|_| payload)
    }
}

fn openssl(directory: &Path, arguments: &str) -> Vec<u8> {
    let output = Command::new("openssl").args(arguments.split(' ')).current_dir(directory).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Checks the password, and fails the first command with the words `logged in`. With no `keys` the channel
/// is private.
async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    script: Script,
    keys: Option<&Path>,
) -> Option<()> {
    let (mut peer, [default, own]) = (Peer { stream, sequence: 0 }, script.methods);
    // All of MySQL 8's capabilities but TLS and compression.
    let flags: &[u8] = b"\0\xdf\xf7\xff\x02\0\xff\xdf\x15\0\0\0\0\0\0\0\0\0\0";
    peer.send(&[
        b"\x0a8.4.0\0\x07\0\0\0",
        &FIRST_NONCE[..8],
        flags,
        &FIRST_NONCE[8..],
        b"\0",
        default.as_bytes(),
        b"\0",
    ])
    .await;
    let response = peer.receive().await?;
    let [length, rest @ ..] = response[32..].strip_prefix(b"ann\0").unwrap() else { panic!("no proof") };
    let (mut proof, mut nonce) = (rest[..usize::from(*length)].to_vec(), FIRST_NONCE);
    if own != default {
        peer.send(&[b"\xfe", own.as_bytes(), b"\0", SECOND_NONCE, b"\0"]).await;
        (proof, nonce) = (peer.receive().await?, SECOND_NONCE);
    }
    if own == NATIVE {
        assert_eq!(proof, scramble_native(nonce, PASSWORD).unwrap());
    } else {
        assert_eq!(proof, scramble_sha256(nonce, PASSWORD).unwrap());
        peer.send(&[if script.is_cached { &[1, 3] } else { &[1, 4] }]).await;
    }
    if own == SHA2 && !script.is_cached {
        let mut secret = peer.receive().await?;
        if let Some(keys) = keys {
            assert_eq!(secret, [2], "the password must not travel in the clear");
            peer.send(&[&[1], &std::fs::read(keys.join("public.pem")).unwrap()]).await;
            std::fs::write(keys.join("secret"), peer.receive().await?).unwrap();
            secret =
                openssl(keys, "pkeyutl -decrypt -inkey key.pem -in secret -pkeyopt rsa_padding_mode:oaep");
            secret.iter_mut().zip(nonce.iter().cycle()).for_each(|(byte, mask)| *byte ^= mask);
        }
        assert_eq!(secret, [PASSWORD, b"\0"].concat());
    }
    peer.send(&[&[0, 0, 0, 2, 0, 0, 0]]).await;
    peer.sequence = 0;
    peer.receive().await?;
    peer.send(&[b"\xff\x51\x04#HY000logged in"]).await;
    Some(())
}

fn url(address: impl std::fmt::Display) -> String {
    format!("mysql://ann:{}@{address}", str::from_utf8(PASSWORD).unwrap())
}

/// What our client makes of a script over TCP.
async fn outcome(script: Script, keys: &Path) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = url(listener.local_addr().unwrap());
    let server = async { serve(listener.accept().await.unwrap().0, script, Some(keys)).await };
    tokio::join!(server, refusal(&url)).1.to_string()
}

#[tokio::test]
async fn every_way_through_caching_sha2_password() {
    let directory = tempfile::tempdir().unwrap();
    let keys = directory.path();
    openssl(keys, "genrsa -out key.pem 2048");
    openssl(keys, "rsa -in key.pem -pubout -out public.pem");
    for methods in [[SHA2, SHA2], [NATIVE, SHA2], [SHA2, NATIVE], [NATIVE, NATIVE]] {
        for script in [true, false].map(|is_cached| Script { methods, is_cached }) {
            assert_eq!(outcome(script, keys).await, "logged in");

            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let server = async { serve(listener.accept().await.unwrap().0, script, Some(keys)).await };
            let (_, reference) =
                tokio::join!(server, mysql_async::Conn::from_url(url(listener.local_addr().unwrap())));
            assert!(reference.unwrap_err().to_string().contains("logged in"));
        }
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_socket_is_private_enough_for_the_password() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let (listener, url) =
        (tokio::net::UnixListener::bind(&path).unwrap(), url(format!("localhost?socket={}", path.display())));
    let script = Script { methods: [SHA2, SHA2], is_cached: false };
    let server = async { serve(listener.accept().await.unwrap().0, script, None).await };
    assert_eq!(tokio::join!(server, refusal(&url)).1.to_string(), "logged in");
}

#[tokio::test]
async fn other_methods_and_broken_keys_are_refused_by_name() {
    let directory = tempfile::tempdir().unwrap();
    let keys = directory.path();
    for method in ["mysql_clear_password", "client_ed25519"] {
        let message = outcome(Script { methods: [SHA2, method], is_cached: false }, keys).await;
        assert!(message.contains(&format!("logs in with {method}")), "{message}");
    }
    for key in ["", "-----BEGIN PUBLIC KEY-----\nMIIB\n-----END PUBLIC KEY-----\n"] {
        std::fs::write(keys.join("public.pem"), key).unwrap();
        let message = outcome(Script { methods: [SHA2, SHA2], is_cached: false }, keys).await;
        assert!(message.contains("malformed public key"), "{message}");
    }
}
