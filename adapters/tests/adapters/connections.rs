//! Each way to get a URL wrong gives one clear message, without the password.

use ladle_adapters::{SourceError, SourceErrorKind};

pub async fn refusal(url: &str) -> SourceError {
    let error = match ladle_adapters::open(url) {
        Ok(adapter) => adapter.check_connection().await.expect_err(url),
        Err(error) => error,
    };
    assert!(!format!("{error:?}").contains("hunter2"), "{error}");
    error
}

#[tokio::test]
async fn bad_urls() {
    for (url, cause) in [
        ("oracle://ann:hunter2@127.0.0.1", "unknown scheme \"oracle\""),
        ("postgres:/ann:hunter2@127.0.0.1", "expected postgres://"),
        ("host=127.0.0.1 password=hunter2", "expected postgres://"),
        ("postgres://ann:hunter2", "port"),
        ("mysql://127.0.0.1:99999", "port"),
        ("postgres://127.0.0.1?sslmod=require", "unknown parameter \"sslmod\""),
        ("postgres://127.0.0.1?password=x&hunter2", "%26"),
        ("postgres://127.0.0.1?sslmode=sure", "verify-full"),
        ("mysql://127.0.0.1?ssl-mode=VERIFY_CA", "ssl-ca"),
        ("mysql://ann:${LADLE_NO_SUCH_VARIABLE}@127.0.0.1", "LADLE_NO_SUCH_VARIABLE is not set"),
        ("sqlite://", "names no file"),
    ] {
        let error = ladle_adapters::open(url).err().expect(url);
        let message = error.to_string();
        assert!(
            error.kind() == SourceErrorKind::InvalidUrl
                && message.contains(cause)
                && !message.contains("hunter2"),
            "{url}: {error}"
        );
    }
}

#[tokio::test]
async fn dead_and_silent_servers() {
    for scheme in ["postgres", "mysql"] {
        // Bound but not listening, so that nobody else can take the port.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = socket.local_addr().unwrap();
        let error = refusal(&format!("{scheme}://ann:hunter2@{address}/db")).await;
        assert_eq!(error.kind(), SourceErrorKind::Unavailable);
        assert_eq!(error.to_string(), format!("cannot connect to {address}: connection refused"));

        let _silent = socket.listen(1).unwrap();
        let error = refusal(&format!("{scheme}://ann:hunter2@{address}/db?connect_timeout=0.2")).await;
        assert_eq!(error.to_string(), format!("cannot connect to {address}: no answer within 0.2 seconds"));
    }
}

#[tokio::test]
async fn missing_and_foreign_files() {
    let directory = tempfile::tempdir().unwrap();
    let (missing, notes) = (directory.path().join("missing.db"), directory.path().join("notes.txt"));
    std::fs::write(&notes, "These are only notes. ".repeat(100)).unwrap();
    for (path, cause) in
        [(&*missing, "no such file"), (&notes, "not a database"), (directory.path(), "not a file")]
    {
        let message = refusal(path.to_str().unwrap()).await.to_string();
        assert!(message.contains(path.to_str().unwrap()) && message.contains(cause), "{message}");
    }
    assert!(!missing.exists());
}
