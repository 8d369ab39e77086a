//! Telling a second client that the stub is taken.

use std::io::{self, ErrorKind};
use std::time::Duration;

use ferrule_protocol::link::Link;
use ferrule_protocol::reply::{ErrorStyle, Reply};

use crate::logging::say;
use crate::transport::Connection;

const PATIENCE: Duration = Duration::from_secs(2);
/// gdb shows an error in reply to its first packet as a warning, and to its second as fatal.
const REPLIES: usize = 2;
const PACKET_LIMIT: usize = 4096;

pub(super) async fn turn_away(connection: Connection, holder: String) {
    say!("Turned away {}: busy with {holder}", connection.peer());
    let reply =
        Reply::error(ErrorStyle::Text, &format!("Ferrule is busy with another client, {holder}"));
    let _ = tokio::time::timeout(PATIENCE, answer(&connection, &reply)).await;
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
