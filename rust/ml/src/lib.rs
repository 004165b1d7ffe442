//! Covariance-structure fitting: maximum likelihood, FIML, the least-squares family and COSAN.
//!
//! Every parameter's derivative of Sigma has rank two at most (`derivative`). Gradients and the
//! information therefore come from a few small matrices, and no Jacobian is formed unless the
//! weights demand one.

mod approach;
pub mod cosan;
mod derivative;
mod fit;
pub mod identify;
mod loss;
mod markers;
mod metric;
mod objective;
pub mod ordinal;
mod precision;
mod prepare;
mod results;
pub mod scores;
mod search;
mod start;
#[cfg(test)]
mod tests;

pub use fit::{Estimator, MlFit, Options};
pub use results::covariance::Errors;
pub use results::scaled::Test;
