//! PLS path modelling: Wold's fixed-point loop, its consistent form, and prediction.

mod assess;
mod fit;
pub mod plan;
pub mod scorer;
pub mod validate;
mod wold;

pub use fit::{Options, PlsFit, Scheme, rho_a};
pub use plan::Plan;
