//! The Ferrule debug stub. The library target exists for the binary and the fuzzers alone.

#[allow(dead_code)]
mod cli;
#[allow(dead_code, unused_imports)]
mod host;
#[allow(dead_code)]
mod logging;
#[allow(dead_code, unused_imports)]
mod monitor;
#[allow(dead_code, unused_imports)]
mod symbols;
mod sys;
#[allow(dead_code, unused_imports)]
mod transport;
