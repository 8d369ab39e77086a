//! lldb's extensions to the protocol.

use crate::ThreadPattern;
use crate::cursor::{Cursor, Malformed, Parsed};

#[derive(Debug, PartialEq, Eq)]
pub enum Lldb<'a> {
    /// `QThreadSuffixSupported` and `QListThreadsInStopReply`, which ask for what lldb always gets.
    Agree,
    /// `QEnableErrorStrings`
    ErrorText,
    /// `qHostInfo`
    Host,
    /// `qProcessInfo`
    Process,
    /// `qWatchpointSupportInfo`
    WatchpointSlots,
    /// `qMemoryRegionInfo`. Without an address, it asks whether the packet is known.
    Region(Option<u64>),
    /// `x0,0`, with which a version that lacks gdb's form of `x` asks for its own.
    BareReads,
    /// `_M`. The permissions are letters from `rwx`.
    Allocate { length: u64, permissions: &'a [u8] },
    /// `_m`
    Free(u64),
    /// `jThreadsInfo`
    AllStops,
    /// `qThreadStopInfo`
    StopOf(ThreadPattern),
    /// `QSaveRegisterState`
    SaveRegisters,
    /// `QRestoreRegisterState`
    RestoreRegisters(u32),
}

impl<'a> Lldb<'a> {
    /// Whether these `qSupported` features are lldb's. gdb's list of XML registers ends at `i386`.
    pub fn is_sender_of(features: &[&[u8]]) -> bool {
        features.iter().any(|feature| feature.starts_with(b"xmlRegisters=i386,arm,mips"))
    }

    /// Takes the `;thread:ID;` off a request for registers.
    pub fn split_thread(body: &[u8]) -> Result<(&[u8], Option<ThreadPattern>), Malformed> {
        const SUFFIX: &[u8] = b";thread:";
        // Any other packet may hold these bytes as data.
        let names = ["g", "G", "p", "P", "QSaveRegisterState", "QRestoreRegisterState"];
        let takes_suffix = names.iter().any(|name| body.starts_with(name.as_bytes()));
        let Some(at) = takes_suffix.then(|| memchr::memmem::rfind(body, SUFFIX)).flatten() else {
            return Ok((body, None));
        };
        let mut fields = Cursor(&body[at + SUFFIX.len()..]);
        let thread = ThreadPattern::parse(&mut fields)?;
        ended(fields, (&body[..at], Some(thread)))
    }

    /// Reads a packet's body, less its thread suffix. `None` is a request that gdb has too, or none.
    pub fn parse(body: &'a [u8]) -> Result<Option<Self>, Malformed> {
        let mut fields = Cursor(body);
        // No separator follows these names.
        let name = ["qThreadStopInfo", "_M", "_m"].into_iter().find(|name| fields.eat(name));
        let request = match name
            .map_or_else(|| fields.take_while(|byte| !b":;".contains(&byte)), str::as_bytes)
        {
            b"qThreadStopInfo" => Self::StopOf(ThreadPattern::parse(&mut fields)?),
            b"x0,0" => Self::BareReads,
            b"_M" => Self::Allocate {
                length: fields.number()?,
                permissions: fields.expect(',')?.take_while(|byte| b"rwx".contains(&byte)),
            },
            b"_m" => Self::Free(fields.number()?),
            b"QThreadSuffixSupported" | b"QListThreadsInStopReply" => Self::Agree,
            b"QEnableErrorStrings" => Self::ErrorText,
            b"qHostInfo" => Self::Host,
            b"qProcessInfo" => Self::Process,
            b"qWatchpointSupportInfo" => {
                fields.eat(":");
                Self::WatchpointSlots
            }
            b"qMemoryRegionInfo" => {
                Self::Region(fields.eat(":").then(|| fields.number()).transpose()?)
            }
            b"jThreadsInfo" => Self::AllStops,
            b"QSaveRegisterState" => Self::SaveRegisters,
            b"QRestoreRegisterState" => {
                let digits = str::from_utf8(fields.expect(':')?.until(';')).unwrap_or_default();
                Self::RestoreRegisters(
                    digits.parse().map_err(|_| Malformed::Expected("a decimal number"))?,
                )
            }
            _ => return Ok(None),
        };
        ended(fields, Some(request))
    }
}

fn ended<T>(mut fields: Cursor, value: T) -> Parsed<T> {
    fields.eat(";");
    fields.is_empty().then_some(value).ok_or(Malformed::Expected("the end of the packet"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const THREAD: ThreadPattern = ThreadPattern { pid: None, tid: Some(0xab) };

    #[test]
    fn only_requests_for_registers_have_a_thread_suffix() {
        assert_eq!(Lldb::split_thread(b"p10;thread:00ab;"), Ok((&b"p10"[..], Some(THREAD))));
        let write = b"X0,b:;thread:ab;";
        assert_eq!(Lldb::split_thread(write), Ok((&write[..], None)));
        assert!(Lldb::split_thread(b"g;thread:ab;x").is_err());
    }

    #[test]
    fn names_match_whole_and_a_saved_state_is_numbered_in_decimal() {
        assert_eq!(Lldb::parse(b"qProcessInfoPID:1"), Ok(None));
        assert_eq!(Lldb::parse(b"qThreadStopInfoab"), Ok(Some(Lldb::StopOf(THREAD))));
        assert_eq!(Lldb::parse(b"QRestoreRegisterState:10"), Ok(Some(Lldb::RestoreRegisters(10))));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_known_name_with_any_fields_is_read_or_refused(
            name in "qThreadStopInfo|qMemoryRegionInfo:|QRestoreRegisterState:|qHostInfo;|_M|_m",
            fields in "([-0-9a-fp:;.]|;thread:){0,20}",
        ) {
            let body = name + &fields;
            let request = Lldb::split_thread(body.as_bytes()).and_then(|(body, _)| Lldb::parse(body));
            prop_assert_ne!(request, Ok(None));
        }
    }
}
