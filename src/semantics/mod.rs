//! The one meaning of expressions, whether or not a source evaluates them.
//!
//! DataFusion evaluates expressions, but left alone it wraps on overflow, rounds to make types meet
//! and moves timestamps to nanoseconds. The binder passes each node that it builds through
//! [`coerce`], which settles the operand types first and puts checked functions where they matter.
//!
//! The functions here that take no schema expect *typed* expressions, whose column references carry
//! their own fields.

mod arithmetic;
mod cast;
mod coerce;
mod decimal;
mod extreme;
mod float;
mod literal;
mod pick;
#[cfg(feature = "cluster")]
mod recipe;
mod registered;
mod seconds;
mod sum;
mod types;
mod typing;

pub(crate) use arithmetic::{as_arithmetic, multiply};
pub(crate) use cast::{as_cast, as_strict_cast, cast, convert_scalar, try_cast};
pub(crate) use coerce::{binary, coerce, condition};
pub(crate) use extreme::with_ordered_extremes;
pub(crate) use float::canonical;
pub(crate) use literal::{number, parameter};
pub(crate) use pick::{Pick, too_many_rows};
#[cfg(feature = "cluster")]
pub(crate) use recipe::Recipe;
pub(crate) use registered::{as_monotone_call, call_registered};
pub(crate) use sum::sum_udaf;
pub(crate) use types::{
    FREE_DECIMAL, Meeting, UTC, common_type, field_of, is_free_scale, is_lossless, type_name, type_of, unify,
};
pub(crate) use typing::type_in;
