//! PACM (Lehmann and Gupta 1989), as published and in its weighted form.
//!
//! `plan` reads the table, `stage1` fits the measurement model, and `upper` does everything that
//! needs only the constructs' correlations.

pub mod design;
mod diagnostics;
mod fit;
pub mod inference;
pub mod plan;
mod stage1;
mod upper;

pub use fit::{Options, PacmFit};
pub use plan::Plan;
