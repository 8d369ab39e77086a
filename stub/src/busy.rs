//! Telling a second client that the stub is taken.

use std::io::{self, ErrorKind};
use std::time::Duration;

use ferrule_protocol::link::Link;
use ferrule_protocol::reply::{ErrorStyle, Reply};
use tokio::task::JoinSet;

use crate::logging::say;
use crate::transport::Connection;

/// How many other clients may be in the course of being turned away.
const MAX_REFUSALS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(2);
/// gdb shows an error in reply to its first packet as a warning, and to its second as fatal.
const REPLIES: usize = 2;
const PACKET_LIMIT: usize = 4096;

/// Does it in the background, as one of `refusals`.
pub(crate) fn turn_away(refusals: &mut JoinSet<()>, connection: Connection, holder: String) {
    while refusals.try_join_next().is_some() {}
    if refusals.len() < MAX_REFUSALS {
        let reply = Reply::error(ErrorStyle::Text, &note_refusal(&connection, &holder));
        refusals.spawn_local(async move {
            // A client that does not take the answer is turned away all the same.
            let _ = tokio::time::timeout(PATIENCE, answer(&connection, &reply)).await;
        });
    }
}

/// Logs it, and returns what to tell the client.
pub(crate) fn note_refusal(connection: &Connection, holder: &str) -> String {
    say!("Turned away {}: busy with {holder}", connection.peer());
    format!("Ferrule is busy with another client, {holder}")
}

async fn answer(connection: &Connection, reply: &Reply) -> io::Result<()> {
    let (mut link, mut buffer, mut sent) = (Link::new(PACKET_LIMIT, false), [0; PACKET_LIMIT], 0);
    // Closing with input unread would reset the connection, and could take the reply with it.
    while sent < REPLIES || link.awaiting_ack() {
        connection.readable().await?;
        match connection.try_read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
            Ok(0) | Err(_) => break,
            Ok(count) => link.feed(&buffer[..count]),
        }
        while link.receive().is_some() {
            link.send(&reply.0);
            sent += 1;
        }
        link.advance(connection.try_write(link.output())?);
    }
    Ok(())
}
