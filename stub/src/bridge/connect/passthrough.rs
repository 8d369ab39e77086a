//! Copying bytes between a client and a stub that does not know the bridge.

use std::os::fd::BorrowedFd;

use crate::bridge::carrier::{Interest, READ_SIZE, moved, wait};
use crate::transport::Stream;

/// Until either end has gone, or `stop` is readable.
pub(super) fn run(client: &Stream, stub: &Stream, stop: BorrowedFd) {
    let ways = [(client, stub), (stub, client)];
    let (mut held, mut buffer) = ([Vec::new(), Vec::new()], vec![0; READ_SIZE]);
    loop {
        let interest = |way: usize| match (ways[way], held[way].is_empty()) {
            ((from, _), true) => Some(Interest::Read(from.input())),
            ((_, to), false) => Some(Interest::Write(to.output())),
        };
        let ready = wait(&[interest(0), interest(1), Some(Interest::Read(stop))], None);
        for (((from, to), held), _) in
            ways.iter().zip(&mut held).zip(&ready).filter(|(_, ready)| **ready)
        {
            if held.is_empty() {
                let Some(count) = moved(from.read(&mut buffer)) else { return };
                held.extend_from_slice(&buffer[..count]);
            }
            if !held.is_empty() {
                let Some(count) = moved(to.write(held)) else { return };
                held.drain(..count);
            }
        }
        if ready[2] {
            return;
        }
    }
}
