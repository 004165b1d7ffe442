//! OLS, 2SLS, SUR and 3SLS on moments. One solver serves observed systems and PACM's second stage.

pub mod conditions;
pub mod diagnostics;
pub mod inference;
pub mod observed;
mod restricted;
pub mod solve;
pub mod system;

pub use observed::{Instruments, SystemFit};
pub use solve::{Estimator, Solved};
pub use system::{Equation, System};
