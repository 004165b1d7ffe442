//! The model language, the parameter table, and everything that follows from a table's values.

pub mod admissible;
pub mod build;
pub mod effects;
pub mod expr;
pub mod graph;
mod lexer;
mod parser;
pub mod paths;
pub mod solution;
pub mod spec;
pub mod standardize;
pub mod table;

pub use build::{Family, Layout};
pub use solution::{Solution, Uncertainty};
pub use spec::{Op, Spec};
pub use table::{Row, Table};
