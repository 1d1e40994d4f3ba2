//! Asking at the terminal for a password that a source wants and that nothing supplied.

use std::io::{self, IsTerminal};
use std::sync::Mutex;

use futures::{StreamExt, TryStreamExt, stream};
use ladle::adapter::redact_url;
use ladle::{Engine, Error, ErrorKind};
use ladle_grammar::Statement;

use crate::failure::Failure;
use crate::format::printable;
use crate::options::NamedSource;
use crate::{blocking, lookup};

/// Held while a password is read.
static ASKING: Mutex<()> = Mutex::new(());

/// What is left to do once a password has been taken.
pub enum Next {
    Nothing,
    RunAgain,
}

/// All connect at once, and the first on the command line to fail is the one reported. Passwords are
/// asked for after that, so that no connection times out while the user types.
pub async fn attach_all(engine: &Engine, sources: &[NamedSource]) -> Result<(), Failure> {
    let attempts =
        stream::iter(sources).map(async |source| match engine.attach(&source.name, &source.url).await {
            Err(error) if can_ask(&error) => Ok(Some(source)),
            outcome => outcome.map(|()| None),
        });
    let locked: Vec<_> = attempts.buffered(usize::MAX).try_collect().await?;
    for source in locked.into_iter().flatten() {
        ask_and_attach(engine, &source.name, &source.url).await?;
    }
    Ok(())
}

/// Gets the password for want of which `sql` failed, or gives the error back.
pub async fn recover(engine: &Engine, sql: &str, error: Error) -> Result<Next, Failure> {
    if !can_ask(&error) {
        return Err(error.into());
    }
    if let Ok(Statement::Attach { url, name, .. }) = ladle_grammar::parse(sql) {
        return ask_and_attach(engine, &name.text, url.expose()).await.map(|()| Next::Nothing);
    }
    for source in lookup::rows(engine, "SHOW SOURCES").await? {
        if let [Some(name), Some(url), ..] = &source[..]
            && error.to_string().contains(&format!("source {name}: "))
        {
            return ask_and_attach(engine, name, url).await.map(|()| Next::RunAgain);
        }
    }
    Err(error.into())
}

/// A question that Ctrl-C cancelled restores the terminal a moment later, which would undo the line
/// editor's settings.
pub fn wait_for_terminal() {
    drop(ASKING.lock());
}

/// A wrong password, or a user who may not connect at all, is an error as it is.
fn can_ask(error: &Error) -> bool {
    let message = error.to_string();
    let sent_none = message.contains("wants a password")
        || message.contains("Access denied") && !message.contains("using password: YES");
    error.kind() == ErrorKind::Authentication
        && sent_none
        // A worker's sources are its own.
        && !message.starts_with("worker ")
        && io::stdin().is_terminal()
        && io::stderr().is_terminal()
}

async fn ask_and_attach(engine: &Engine, name: &str, url: &str) -> Result<(), Failure> {
    let question = printable(&format!("Password for {name} ({}): ", redact_url(url)));
    let ask = || {
        let _asking = ASKING.lock();
        rpassword::prompt_password(question)
    };
    let password = blocking(ask).await?.map_err(|error| match error.kind() {
        io::ErrorKind::Interrupted | io::ErrorKind::UnexpectedEof => Failure::Interrupted,
        _ => Failure::io("cannot read the password", error),
    })?;
    // Not an error of the statement, which would ask again.
    let attached = engine.attach(name, &with_password(url, &password)).await;
    attached.map_err(|error| Failure::Command(error.to_string()))
}

/// As a parameter, which needs no knowledge of the URL's parts and is left out of the saved URL.
fn with_password(url: &str, password: &str) -> String {
    let variable = url.strip_prefix("${").and_then(|rest| std::env::var(rest.split('}').next()?).ok());
    let has_parameters = url.contains('?') || variable.is_some_and(|value| value.contains('?'));
    let encoded: String = password.bytes().map(|byte| format!("%{byte:02X}")).collect();
    format!("{url}{}password={encoded}", if has_parameters { '&' } else { '?' })
}
