//! Scalar functions written in Rust.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;

use crate::error::{Error, ErrorKind, Result};

type Failure = Box<dyn std::error::Error + Send + Sync>;
type Body = dyn Fn(&[ArrayRef], usize) -> Result<ArrayRef, Failure> + Send + Sync;

/// A scalar function for [`Engine::register_function`](crate::Engine::register_function).
///
/// ```
/// use std::sync::Arc;
///
/// use ladle::arrow::array::{AsArray, Float64Array};
/// use ladle::arrow::datatypes::{DataType, Float64Type};
/// use ladle::{Behavior, Engine, ScalarFunction};
///
/// let celsius = ScalarFunction::new([DataType::Float64], DataType::Float64, |arguments, _rows| {
///     let fahrenheit = arguments[0].as_primitive::<Float64Type>();
///     let celsius: Float64Array = fahrenheit.unary(|degrees| (degrees - 32.0) / 1.8);
///     Ok(Arc::new(celsius))
/// });
/// Engine::new().register_function("celsius", celsius.with_behavior(Behavior::Increasing))?;
/// # Ok::<(), ladle::Error>(())
/// ```
#[derive(Clone)]
pub struct ScalarFunction {
    pub(crate) arguments: Vec<DataType>,
    pub(crate) result: DataType,
    pub(crate) behavior: Behavior,
    body: Arc<Body>,
}

/// What a [`ScalarFunction`] promises. Plans rest on it, so a false promise can give wrong answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[non_exhaustive]
pub enum Behavior {
    /// Nothing. Like `random()`, it is computed where it is written, and never again for the same row.
    #[default]
    Volatile,
    /// Equal arguments give equal results. Ladle may call it any number of times, while planning too.
    Deterministic,
    /// Deterministic, and the result never falls as an argument rises. It is NULL exactly where an
    /// argument is. Ladle may call it with values that are not in the data.
    Increasing,
    /// Like [`Increasing`](Self::Increasing), but the result never rises as an argument rises.
    Decreasing,
}

impl Behavior {
    /// Whether the result rises with the arguments. `None` unless it is monotone.
    pub(crate) fn rises(self) -> Option<bool> {
        match self {
            Self::Increasing => Some(true),
            Self::Decreasing => Some(false),
            Self::Volatile | Self::Deterministic => None,
        }
    }
}

impl ScalarFunction {
    /// A [volatile](Behavior::Volatile) function with these argument and result types.
    ///
    /// `body` gets an array of the declared type for each argument, NULLs included, and the number of
    /// rows. It returns an array of the result type with as many rows. It runs on the runtime's threads,
    /// so it should not block.
    pub fn new(
        arguments: impl IntoIterator<Item = DataType>,
        result: DataType,
        body: impl Fn(&[ArrayRef], usize) -> Result<ArrayRef, Box<dyn std::error::Error + Send + Sync>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        let arguments = arguments.into_iter().collect();
        Self { arguments, result, behavior: Behavior::default(), body: Arc::new(body) }
    }

    /// The same function with a promise that lets Ladle plan better.
    #[must_use]
    pub fn with_behavior(self, behavior: Behavior) -> Self {
        Self { behavior, ..self }
    }

    /// Runs the body, and holds it to what was declared.
    pub(crate) fn call(&self, name: &str, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let fault = |what: String| Err(Error::new(ErrorKind::Data, format!("function {name} {what}")));
        let result = match catch_unwind(AssertUnwindSafe(|| (self.body)(arguments, rows))) {
            Ok(Ok(result)) => result,
            Ok(Err(error)) => return fault(format!("failed: {error}")),
            Err(panic) => {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
                return fault(format!("panicked: {}", text.unwrap_or("no message")));
            }
        };
        if *result.data_type() != self.result {
            return fault(format!("returned {}, but declares {}", result.data_type(), self.result));
        }
        if result.len() != rows {
            return fault(format!("returned {} values for {rows} rows", result.len()));
        }
        let keeps_nulls = |row| result.is_null(row) == arguments.iter().any(|argument| argument.is_null(row));
        if self.behavior.rises().is_some() && !(0..rows).all(keeps_nulls) {
            return fault("is declared monotone, so it must be NULL exactly where an argument is".to_owned());
        }
        Ok(result)
    }
}

impl fmt::Debug for ScalarFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScalarFunction")
            .field("arguments", &self.arguments)
            .field("result", &self.result)
            .field("behavior", &self.behavior)
            .finish_non_exhaustive()
    }
}
