//! One front for every estimator, with the results, resampling and simulation that they share.

mod effects;
mod fitted;
pub mod identify;
mod job;
pub mod nested;
mod queries;
pub mod reliability;
pub mod resample;
pub mod results;
pub mod scoring;
pub mod simulate;
pub mod spread;

pub use fitted::Fitted;
pub use job::{Job, Method, Se, Source, categories};
pub use results::Results;
