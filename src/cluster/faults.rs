//! Errors between machines. datafusion-distributed carries only their text, so the kind travels within that.

use std::error::Error as StdError;
use std::fmt::Display;

use datafusion::error::DataFusionError;
use tonic::{Code, Status};
use url::Url;

use super::credentials::SECRET_VARIABLE;
use crate::error::{Error, ErrorKind};

const MARK: &str = "ladle error ";
const HUNG_UP: &str = "it hung up, or stopped answering";
const KINDS: [ErrorKind; 7] = [
    ErrorKind::Internal,
    ErrorKind::Invalid,
    ErrorKind::Data,
    ErrorKind::Unavailable,
    ErrorKind::Authentication,
    ErrorKind::Source,
    ErrorKind::ResourceLimit,
];

pub(super) fn to_wire(error: &Error) -> DataFusionError {
    let kind = KINDS.iter().position(|kind| *kind == error.kind()).unwrap_or(0);
    let fields = serde_json::json!([kind, error.is_from_stale_description(), error.to_string()]);
    DataFusionError::External(format!("{MARK}{fields}").into())
}

pub(super) fn from_wire(error: DataFusionError) -> Error {
    ours(&error).unwrap_or_else(|| Error::from_engine(error))
}

fn ours(error: &DataFusionError) -> Option<Error> {
    let DataFusionError::External(inner) = error.find_root() else { return None };
    let (kind, is_stale, message): (usize, bool, String) =
        serde_json::from_str(inner.to_string().strip_prefix(MARK)?).ok()?;
    Some(Error::new(*KINDS.get(kind)?, message).with_stale_description(is_stale))
}

/// Names the worker at which it arose. A wrong value is wrong wherever it is computed.
pub(super) fn at_worker(worker: &str, error: Error) -> Error {
    if error.kind() == ErrorKind::Data || error.to_string().starts_with("worker ") {
        return error;
    }
    Error::new(error.kind(), format!("worker {worker}: {error}"))
        .with_stale_description(error.is_from_stale_description())
}

pub(super) fn unavailable(worker: &str, cause: impl Display) -> Error {
    Error::new(ErrorKind::Unavailable, format!("worker {worker} is unavailable: {cause}"))
}

pub(super) fn stopped(worker: &str) -> Error {
    unavailable(worker, "it stopped before its part was done")
}

pub(super) fn is_loss_of(worker: &str, error: &Error) -> bool {
    error.to_string().starts_with(&unavailable(worker, "").to_string())
}

/// A worker that serves TLS hangs up on a caller without it.
pub(super) fn of_greeting(url: &Url, error: Error) -> Error {
    if url.scheme() == "https" || !error.to_string().ends_with(HUNG_UP) {
        return error;
    }
    Error::new(error.kind(), format!("{error}; if it serves TLS, write https:// before its address"))
}

/// The words of HTTP/2 and TLS tell a user little.
fn plainly(cause: String) -> String {
    let mentions = |phrases: &[&str]| phrases.iter().any(|phrase| cause.contains(phrase));
    if mentions(&["broken pipe", "connection reset", "connection closed", "frame with invalid size"]) {
        HUNG_UP.to_owned()
    } else if mentions(&["InvalidContentType"]) {
        "it does not serve TLS".to_owned()
    } else if mentions(&["UnknownIssuer"]) {
        format!("{cause}; the coordinator and each of the other workers must trust it, as with --cluster-ca")
    } else {
        cause
    }
}

/// What went wrong in a call of `worker`, which may be passing on another's error.
pub(super) fn of_call(worker: &str, error: DataFusionError) -> Error {
    if let Some(error) = ours(&error) {
        return at_worker(worker, error);
    }
    let DataFusionError::External(inner) = error.find_root() else {
        return at_worker(worker, Error::new(ErrorKind::Unavailable, error.find_root().message()));
    };
    match inner.downcast_ref::<Status>() {
        Some(status) if status.code() == Code::Unauthenticated => {
            let message =
                format!("worker {worker} refused the secret; {SECRET_VARIABLE} must be the same everywhere");
            Error::new(ErrorKind::Authentication, message)
        }
        Some(status) if status.source().is_none() => {
            unavailable(worker, plainly(status.message().to_owned()))
        }
        _ => unavailable(worker, plainly(root_cause(inner.as_ref()))),
    }
}

pub(super) fn root_cause(error: &(dyn StdError + 'static)) -> String {
    let text = error.source().map_or_else(|| error.to_string(), root_cause);
    text.split_once(" (os error").map_or(text.clone(), |(words, _)| words.to_lowercase())
}
