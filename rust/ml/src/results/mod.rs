//! What is computed from a finished fit, on request.

mod baseline;
pub mod covariance;
mod hessian;
mod measures;
mod modification;
mod residuals;
mod row_scores;
pub mod scaled;
