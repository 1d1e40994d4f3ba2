//! Signals end work by dropping it, which cancels its queries and removes its temporary files.

use crate::failure::Failure;

/// Any runtime passes a signal on to the listeners of all. This one does nothing else, so signals arrive
/// even while a query keeps the main runtime's workers busy.
pub fn keep_watch() -> std::io::Result<()> {
    let idle = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    // Once it has been listened for, a limit on file size fails a write as a full disk does, and kills nothing.
    #[cfg(unix)]
    idle.block_on(async {
        tokio::signal::unix::signal(rustix::process::Signal::XFSZ.as_raw().into()).map(drop)
    })?;
    std::thread::Builder::new().spawn(move || idle.block_on(std::future::pending::<()>())).map(drop)
}

/// Runs `work` until Ctrl-C.
pub async fn interruptible<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::select! {
        biased;
        Ok(()) = tokio::signal::ctrl_c() => Err(Failure::Interrupted),
        outcome = work => outcome,
    }
}

/// Runs `work` until SIGTERM, or until a prompt's terminal goes away. A script leaves SIGHUP alone, so
/// that `nohup` works.
pub async fn terminable(
    interactive: bool,
    work: impl Future<Output = Result<(), Failure>>,
) -> Result<(), Failure> {
    tokio::select! {
        biased;
        Some(signal) = termination(interactive) => {
            // The line editor may be holding the terminal in raw mode.
            let _ = crossterm::terminal::disable_raw_mode();
            Err(Failure::Terminated(signal))
        }
        outcome = work => outcome,
    }
}

/// Runs a server, for which either signal is the ordinary end.
#[cfg(any(feature = "server", feature = "cluster"))]
pub async fn until_stopped(server: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    match terminable(false, interruptible(server)).await {
        Err(Failure::Interrupted | Failure::Terminated(_)) => Ok(()),
        outcome => outcome,
    }
}

#[cfg(unix)]
async fn termination(on_hangup: bool) -> Option<u8> {
    use tokio::signal::unix::{SignalKind, signal};

    let arrival = async |kind: SignalKind| {
        signal(kind).ok()?.recv().await?;
        u8::try_from(kind.as_raw_value()).ok()
    };
    tokio::select! {
        number = arrival(SignalKind::terminate()) => number,
        number = arrival(SignalKind::hangup()), if on_hangup => number,
    }
}

#[cfg(not(unix))]
async fn termination(_: bool) -> Option<u8> {
    None
}
