//! What every estimator shares: rows, moments, linear algebra, an optimiser, threads and errors.

pub mod accumulator;
pub mod blocks;
pub mod columns;
pub mod dist;
pub mod error;
pub mod extremes;
pub mod frame;
pub mod kernels;
pub mod limits;
pub mod linalg;
pub mod misfit;
pub mod moments;
pub mod optimize;
pub mod passes;
pub mod random;
pub mod rows;
pub mod runtime;
pub mod sample;
pub mod scatter;
pub mod sketch;
pub mod sparse;

pub use error::{Error, ErrorKind, Result};
