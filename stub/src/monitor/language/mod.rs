//! How lines are read, resolved, run and completed.

pub mod arguments;
pub mod completion;
pub mod dispatch;
pub mod numbers;
pub mod registry;
pub mod setting;
pub mod table;
pub mod text;
