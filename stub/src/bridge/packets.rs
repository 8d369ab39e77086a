//! Plain packets as a client reads them, which both halves of the bridge have to do.

use ferrule_protocol::encoding::{checksum, push_hex, unescape, unhex};
use serde::{Deserialize, Serialize};

/// A packet or notification, with its runs expanded and its escapes kept.
#[derive(Debug, PartialEq)]
pub(crate) struct Packet {
    pub(crate) body: Vec<u8>,
    pub(super) is_notification: bool,
    pub(crate) is_intact: bool,
}

/// Takes the first whole packet out of `input`, and hands what came before it to `skipped`.
/// Console text is full of `%`, so notifications are looked for only where there is none.
pub(crate) fn take(
    input: &mut &[u8],
    notifications: bool,
    skipped: &mut Vec<u8>,
) -> Option<Packet> {
    let lead = if notifications { b'%' } else { b'$' };
    loop {
        let start = memchr::memchr2(b'$', lead, input).unwrap_or(input.len());
        skipped.extend_from_slice(input.split_off(..start)?);
        let end = 1 + memchr::memchr2(b'#', b'$', input.get(1..)?)?;
        if input[end] == b'$' {
            skipped.extend_from_slice(input.split_off(..end)?);
            continue;
        }
        let frame = input.split_off(..end + 3)?;
        let (coded, sum) = (&frame[1..end], &frame[end + 1..]);
        return Some(Packet {
            body: expand_runs(coded),
            is_notification: frame[0] == b'%',
            is_intact: unhex(sum).is_some_and(|sum| sum == [checksum(coded)]),
        });
    }
}

fn expand_runs(mut coded: &[u8]) -> Vec<u8> {
    const BIAS: u8 = 29;
    let mut body = Vec::with_capacity(coded.len());
    while let Some(at) = memchr::memchr(b'*', coded).filter(|at| at + 1 < coded.len()) {
        body.extend_from_slice(&coded[..at]);
        if let Some(&byte) = body.last() {
            body.resize(body.len() + usize::from(coded[at + 1].saturating_sub(BIAS)), byte);
        }
        coded = &coded[at + 2..];
    }
    body.extend_from_slice(coded);
    body
}

pub(crate) fn push_framed(out: &mut Vec<u8>, body: &[u8]) {
    out.push(b'$');
    out.extend_from_slice(body);
    out.push(b'#');
    push_hex(out, &[checksum(body)]);
}

pub(super) fn number(digits: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

/// Console output, which comes ahead of a request's real reply.
pub(super) fn is_output(reply: &[u8]) -> bool {
    reply.starts_with(b"O") && reply != b"OK"
}

/// The result of a `vFile` request that succeeded, and its attachment, still escaped.
pub(super) fn file_result(reply: &[u8]) -> Option<(u64, &[u8])> {
    let mut fields = reply.strip_prefix(b"F")?.splitn(2, |&byte| byte == b';');
    Some((number(fields.next()?)?, fields.next().unwrap_or_default()))
}

/// What matters here of the reply to `vFile:fstat`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct FileStatus {
    pub(super) is_regular: bool,
    pub(super) size: u64,
    inode: [u8; 8],
    /// When its content and its inode last changed.
    times: [u8; 8],
}

impl FileStatus {
    pub(super) fn of(reply: &[u8]) -> Option<Self> {
        let stat = unescape(file_result(reply)?.1)?;
        let field = |offset: usize| stat.get(offset..)?.first_chunk::<8>().copied();
        let mode = (u64::from_be_bytes(field(8)?) >> 32) as u32;
        Some(Self {
            is_regular: mode & 0o170000 == 0o100000,
            size: u64::from_be_bytes(field(28)?),
            inode: field(0)?,
            times: field(56)?,
        })
    }
}

/// One thread, as the client names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Thread {
    /// Unknown without the multiprocess extension.
    pub(super) pid: Option<u32>,
    pub(super) tid: u32,
}

impl Thread {
    /// `None` also for "any" and "all".
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let id = |digits| u32::try_from(number(digits)?).ok().filter(|&id| id != 0);
        let Some(both) = text.strip_prefix(b"p") else {
            return Some(Self { pid: None, tid: id(text)? });
        };
        let dot = memchr::memchr(b'.', both)?;
        Some(Self { pid: Some(id(&both[..dot])?), tid: id(&both[dot + 1..])? })
    }

    /// Threads with the same number here have the same memory.
    pub(super) fn process(self) -> u32 {
        self.pid.unwrap_or(self.tid)
    }

    pub(super) fn select(self) -> Vec<u8> {
        format!("Hg{self}").into()
    }
}

impl std::fmt::Display for Thread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.pid {
            Some(pid) => write!(f, "p{pid:x}.{:x}", self.tid),
            None => write!(f, "{:x}", self.tid),
        }
    }
}

/// The fields of a `T` stop reply.
#[derive(Clone, Copy)]
pub(super) struct StopFields<'a>(&'a [u8]);

impl<'a> StopFields<'a> {
    pub(super) fn of(reply: &'a [u8]) -> Option<Self> {
        let (signal, fields) = reply.strip_prefix(b"T")?.split_at_checked(2)?;
        number(signal).map(|_| Self(fields))
    }

    fn all(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.0.split(|&byte| byte == b';').filter_map(|field| {
            memchr::memchr(b':', field).map(|colon| (&field[..colon], &field[colon + 1..]))
        })
    }

    pub(super) fn get(self, name: &str) -> Option<&'a [u8]> {
        self.all().find(|(key, _)| *key == name.as_bytes()).map(|(_, value)| value)
    }

    pub(super) fn thread(self) -> Option<Thread> {
        Thread::parse(self.get("thread")?)
    }

    /// The numbers and values of the registers that came with the stop.
    pub(super) fn registers(self) -> impl Iterator<Item = (u64, u64)> {
        self.all().filter_map(|(key, value)| Some((number(key)?, word(&unhex(value)?)?)))
    }
}

/// A value of any width up to a pointer's. Every CPU that Ferrule debugs is little-endian.
pub(super) fn word(bytes: &[u8]) -> Option<u64> {
    let mut word = [0; 8];
    word.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(u64::from_le_bytes(word))
}

/// Each value of an attribute in one of the stub's XML lists, still escaped.
pub(super) fn attributes<'a>(xml: &'a [u8], opening: &'a str) -> impl Iterator<Item = &'a [u8]> {
    memchr::memmem::find_iter(xml, opening).filter_map(move |at| {
        let rest = &xml[at + opening.len()..];
        Some(&rest[..memchr::memchr(b'"', rest)?])
    })
}

pub(super) fn listed_threads(xml: &[u8]) -> impl Iterator<Item = Thread> {
    attributes(xml, "<thread id=\"").filter_map(Thread::parse)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_is_found_among_console_text_and_its_runs_are_expanded() {
        let (mut input, mut skipped) = (&b"80% $ ls\n+$0* #7a$O"[..], Vec::new());
        let packet = take(&mut input, false, &mut skipped).unwrap();
        assert_eq!((&packet.body[..], packet.is_intact), (&b"0000"[..], true));
        assert_eq!(take(&mut input, false, &mut skipped), None);
        assert_eq!((input, &skipped[..]), (&b"$O"[..], &b"80% $ ls\n+"[..]));
    }

    #[test]
    fn a_stop_gives_its_thread_and_registers_of_any_width() {
        let stop = StopFields::of(b"T05swbreak:;08:78563412;10:0100000000000080;thread:p1f.20;");
        let stop = stop.unwrap();
        assert_eq!(stop.thread(), Some(Thread { pid: Some(0x1f), tid: 0x20 }));
        assert_eq!(stop.registers().collect::<Vec<_>>(), [(8, 0x12345678), (16, 1 << 63 | 1)]);
        assert!(StopFields::of(b"T0;tnotrun:0").is_none());
    }
}
