//! OLS, 2SLS, SUR and 3SLS on moments. One solver serves observed systems and PACM's second stage.

pub mod conditions;
pub mod diagnostics;
mod estimator;
pub mod inference;
pub mod observed;
mod projection;
mod restricted;
pub mod solve;
pub mod system;

pub use estimator::Estimator;
pub use observed::{Instruments, SystemFit};
pub use projection::Covariance;
pub use solve::Solved;
pub use system::{Equation, System};
