//! How a connection begins. The bridge announces itself in a plain packet, which any other stub
//! answers as unknown, and the stub's welcome is a plain packet too. Frames follow.
//!
//! With a key, the two carry Noise's `NNpsk0` handshake. An announcement can be replayed, so the
//! stub takes a bridge for real only once its first frame has opened.

use std::time::Duration;

use ferrule_protocol::encoding::{push_hex, unhex};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use snow::HandshakeState;

use super::frames::{Framer, Seal};
use crate::bridge::key::{Key, random};

/// The number is the version of everything that follows: handshake, frames and messages.
pub(crate) const ANNOUNCEMENT: &[u8] = b"qferrule.Bridge:1:";
const WELCOME: &[u8] = b"ferrule.Welcome:";
const NOISE: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
/// More than either message of the handshake.
const ROOM: usize = 256;
/// The packet's own checksum is too weak to tell a damaged key from a wrong one.
const CHECK: usize = 4;

/// Names a conversation, so that a bridge can come back to it.
pub(crate) type Token = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) token: Token,
    pub(crate) is_returning: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Welcome {
    /// How long the stub waits for a bridge that it has lost. `None` if it cannot.
    pub(crate) patience: Option<Duration>,
}

#[derive(Serialize, Deserialize)]
enum Envelope {
    Open { nonce: [u8; 8], content: Vec<u8> },
    Noise(Vec<u8>),
}

/// The stub says these to the bridge, whose user reads them.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Error {
    #[error("the handshake was damaged")]
    Damaged,
    #[error("the stub needs a key: use ferrule connect --key FILE")]
    KeyMissing,
    #[error("the stub has no key, so the link cannot be protected: start it with --key FILE")]
    KeyUnexpected,
    #[error("the key is not the one that the stub has")]
    KeyWrong,
    #[error("the system has no random numbers")]
    NoRandomness,
}

/// The bridge's side, between its announcement and the welcome.
pub(in crate::bridge) struct Caller {
    pub(in crate::bridge) announcement: Vec<u8>,
    noise: Option<Box<HandshakeState>>,
}

impl Caller {
    pub(in crate::bridge) fn new(hello: Hello, key: Option<&Key>) -> Result<Self, Error> {
        let mut noise = key.map(|key| Box::new(noise(key, true)));
        let announcement = wrap(ANNOUNCEMENT, &hello, noise.as_deref_mut())?;
        Ok(Self { announcement, noise })
    }

    pub(in crate::bridge) fn is_welcome(reply: &[u8]) -> bool {
        reply.starts_with(WELCOME)
    }

    /// A welcome that does not open changes nothing, and another may follow.
    pub(in crate::bridge) fn open(&mut self, reply: &[u8]) -> Result<(Welcome, Framer), Error> {
        let welcome = unwrap(WELCOME, reply, self.noise.as_deref_mut())?;
        let seal = seal(self.noise.take().map(|noise| *noise), &self.announcement, reply, true)?;
        Ok((welcome, Framer::new(seal)))
    }
}

/// The stub's side, once it has read an announcement.
pub(crate) struct Answer {
    pub(crate) hello: Hello,
    pub(crate) reply: Vec<u8>,
    pub(crate) framer: Framer,
}

impl Answer {
    pub(crate) fn new(packet: &[u8], key: Option<&Key>, welcome: Welcome) -> Result<Self, Error> {
        let mut noise = key.map(|key| noise(key, false));
        let hello = unwrap(ANNOUNCEMENT, packet, noise.as_mut())?;
        let reply = wrap(WELCOME, &welcome, noise.as_mut())?;
        Ok(Self { hello, framer: Framer::new(seal(noise, packet, &reply, false)?), reply })
    }
}

fn noise(key: &Key, is_bridge: bool) -> HandshakeState {
    let build = || {
        let builder = snow::Builder::new(NOISE.parse()?).prologue(ANNOUNCEMENT)?.psk(0, &key.0)?;
        if is_bridge { builder.build_initiator() } else { builder.build_responder() }
    };
    build().expect("the pattern's parts are compiled in")
}

fn wrap(
    name: &[u8],
    content: &impl Serialize,
    noise: Option<&mut HandshakeState>,
) -> Result<Vec<u8>, Error> {
    let content = super::encode(content);
    let envelope = match noise {
        None => Envelope::Open { nonce: random().or(Err(Error::NoRandomness))?, content },
        Some(noise) => {
            let mut message = [0; ROOM];
            let length =
                noise.write_message(&content, &mut message).or(Err(Error::NoRandomness))?;
            Envelope::Noise(message[..length].to_vec())
        }
    };
    let (bytes, mut packet) = (super::encode(&envelope), name.to_vec());
    push_hex(&mut packet, &bytes);
    push_hex(&mut packet, &blake3::hash(&bytes).as_bytes()[..CHECK]);
    Ok(packet)
}

fn unwrap<T: DeserializeOwned>(
    name: &[u8],
    packet: &[u8],
    noise: Option<&mut HandshakeState>,
) -> Result<T, Error> {
    let bytes = packet.strip_prefix(name).and_then(unhex).ok_or(Error::Damaged)?;
    let (bytes, _) = bytes
        .split_last_chunk::<CHECK>()
        .filter(|(bytes, check)| blake3::hash(bytes).as_bytes().starts_with(*check))
        .ok_or(Error::Damaged)?;
    let content = match (postcard::from_bytes(bytes).or(Err(Error::Damaged))?, noise) {
        (Envelope::Open { content, .. }, None) => content,
        (Envelope::Open { .. }, Some(_)) => return Err(Error::KeyMissing),
        (Envelope::Noise(_), None) => return Err(Error::KeyUnexpected),
        (Envelope::Noise(message), Some(noise)) => {
            let mut content = [0; ROOM];
            let length = noise.read_message(&message, &mut content).or(Err(Error::KeyWrong))?;
            content[..length].to_vec()
        }
    };
    postcard::from_bytes(&content).or(Err(Error::Damaged))
}

fn seal(
    noise: Option<HandshakeState>,
    announcement: &[u8],
    welcome: &[u8],
    is_bridge: bool,
) -> Result<Seal, Error> {
    if let Some(noise) = noise {
        let ciphers = noise.into_stateless_transport_mode().or(Err(Error::Damaged))?;
        return Ok(Seal::Noise(Box::new(ciphers)));
    }
    // Not secret. It keeps out the frames of an earlier connection, and a line's echo.
    let both = [announcement, welcome].concat();
    let up = blake3::derive_key("Ferrule bridge 1, frames to the stub", &both);
    let down = blake3::derive_key("Ferrule bridge 1, frames from the stub", &both);
    let (sending, receiving) = if is_bridge { (up, down) } else { (down, up) };
    Ok(Seal::Checked { sending, receiving })
}
