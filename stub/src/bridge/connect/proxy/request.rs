//! What a client's packet means for what the bridge knows. What is not named here changes anything.

use ferrule_protocol::ThreadPattern;
use ferrule_protocol::encoding::{unescape, unhex};
use ferrule_protocol::request::{Backend, Control, Data, Lldb, Motion, Request, Threads};

use crate::bridge::packets::{Thread, number};

#[derive(Debug, PartialEq)]
pub(super) enum Asked<'a> {
    Features {
        is_lldb: bool,
    },
    Memory {
        address: u64,
        length: u64,
        is_binary: bool,
    },
    /// One reply, which holds until something happens.
    Question(Level),
    /// `prefix` is the packet up to the offset.
    Object {
        level: Level,
        prefix: &'a [u8],
        offset: u64,
        length: u64,
    },
    ListFirst,
    ListNext,
    /// `None` is any thread.
    Select(Option<Thread>),
    IsAlive(Thread),
    /// It cannot fail, and matters only once the program runs.
    Setting,
    Insert {
        point: Point,
        has_tail: bool,
    },
    Remove(Point),
    /// The threads that it sets going.
    Resume(Vec<ThreadPattern>),
    /// Its reply is a stop.
    Status,
    /// A run or an attach. Its reply is a stop.
    Start,
    NonStop(bool),
    /// It chooses a trace frame, or else the live program.
    Frame(bool),
    /// A detach or a kill.
    Leave {
        has_reply: bool,
    },
    File(FileCall),
    /// It changes nothing, but its answer may change by itself.
    Harmless,
    /// One reply, and anything but a file may have changed.
    Change,
    /// Any number of replies, and anything may have changed.
    Unknown,
}

/// What an answer depends on, of what the client has selected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Level {
    Stub,
    Process,
    Thread,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Point {
    pub(super) kind: u8,
    pub(super) address: u64,
    pub(super) length: u64,
}

#[derive(Debug, PartialEq)]
pub(super) enum FileCall {
    SetFilesystem(u32),
    OpenToRead(Vec<u8>),
    /// `stat` and `lstat`
    LookUp(Vec<u8>),
    Status(u32),
    Read {
        handle: u32,
        count: usize,
        offset: u64,
    },
    Write {
        handle: u32,
        length: usize,
    },
    Close(u32),
    ReadLink,
    /// It may change any file.
    Other,
}

const OF_STUB: [&str; 8] = [
    "vMustReplyEmpty",
    "vCont?",
    "qOffsets",
    "qExecAndArgs",
    "qTStatus",
    "qHostInfo",
    "qAttached:",
    "qGetTLSAddr:",
];
const OF_PROCESS: [&str; 4] = ["qAttached", "qSymbol::", "qProcessInfo", "qMemoryRegionInfo:"];
const HARMLESS: [&str; 10] = [
    "qfThreadInfo",
    "qsThreadInfo",
    "qThreadExtraInfo,",
    "qThreadStopInfo",
    "jThreadsInfo",
    "qCRC:",
    "qSearch:",
    "qMemTags:",
    "qIsAddressTagged:",
    "qXfer:osdata:read:",
];

impl<'a> Asked<'a> {
    pub(super) fn of(body: &'a [u8]) -> Self {
        if let Some(call) = body.strip_prefix(b"vFile:") {
            return Self::File(FileCall::of(call, body).unwrap_or(FileCall::Other));
        }
        if let Ok((request, Some(_))) = Lldb::split_thread(body) {
            return if matches!(request.first(), Some(b'g' | b'p')) {
                Self::Question(Level::Stub)
            } else {
                Self::Change
            };
        }
        Self::by_name(body).or_else(|| Self::parsed(body)).unwrap_or(Self::Unknown)
    }

    /// Whether what the stub has said before it no longer holds.
    pub(super) fn changes_program(&self) -> bool {
        matches!(
            self,
            Self::Features { .. }
                | Self::Resume(_)
                | Self::Status
                | Self::Start
                | Self::NonStop(_)
                | Self::Frame(_)
                | Self::Leave { .. }
                | Self::Change
                | Self::Unknown
        )
    }

    /// Whether it would do or tell the wrong thing with another thread selected.
    pub(super) fn is_about_selection(&self) -> bool {
        !matches!(
            self,
            Self::Select(_)
                | Self::IsAlive(_)
                | Self::Status
                | Self::Start
                | Self::Leave { .. }
                | Self::Setting
                | Self::Question(Level::Stub)
                | Self::Object { level: Level::Stub, .. }
                | Self::Unknown
                | Self::File(_)
        )
    }

    fn by_name(body: &[u8]) -> Option<Self> {
        let is_among = |names: &[&str]| {
            names.iter().any(|name| {
                body == name.as_bytes()
                    || (name.ends_with(':')
                        && !name.ends_with("::")
                        && body.starts_with(name.as_bytes()))
            })
        };
        Some(match body {
            _ if is_among(&OF_STUB) => Self::Question(Level::Stub),
            _ if is_among(&OF_PROCESS) => Self::Question(Level::Process),
            _ if HARMLESS.iter().any(|name| body.starts_with(name.as_bytes())) => Self::Harmless,
            b"qC" => Self::Question(Level::Thread),
            b"qTfV" | b"qTfP" => Self::ListFirst,
            b"qTsV" | b"qTsP" => Self::ListNext,
            b"Hc-1" | b"Hc0" => Self::Setting,
            b"Hg0" | b"Hgp0.0" => Self::Select(None),
            [b'H', b'g', thread @ ..] => Self::Select(Some(Thread::parse(thread)?)),
            [b'T', thread @ ..] => Self::IsAlive(Thread::parse(thread)?),
            [b'z', point @ ..] => Self::Remove(Point::parse(point)?),
            b"QTFrame:ffffffff" | b"QTFrame:-1" => Self::Frame(false),
            _ if body.starts_with(b"QTFrame:") => Self::Frame(true),
            _ if body.starts_with(b"qSupported") => {
                let features: Vec<_> = body.split(|byte| b":;".contains(byte)).collect();
                Self::Features { is_lldb: Lldb::is_sender_of(&features) }
            }
            _ if body.starts_with(b"qSymbol:") => Self::Change,
            [b'X' | b'M' | b'P' | b'G', ..] => Self::Change,
            _ => return None,
        })
    }

    fn parsed(body: &'a [u8]) -> Option<Self> {
        Some(match Request::parse(body).ok()? {
            Request::Backend(Backend::ReadMemory { address, length }) => {
                Self::Memory { address, length, is_binary: false }
            }
            Request::Data(Data::ReadBinary { address, length }) => {
                Self::Memory { address, length, is_binary: true }
            }
            Request::Backend(Backend::ReadRegisters | Backend::ReadRegister(_)) => {
                Self::Question(Level::Thread)
            }
            Request::Backend(Backend::Insert { kind, address, length, .. }) => Self::Insert {
                point: Point { kind, address, length },
                has_tail: body.contains(&b';'),
            },
            Request::Data(Data::ReadObject { object, annex, offset, length }) => {
                let level = match (object, annex) {
                    (b"threads" | b"features", _) | (b"exec-file", [_, ..]) => Level::Stub,
                    (b"auxv" | b"exec-file" | b"libraries-svr4", _) => Level::Process,
                    (b"siginfo", _) => Level::Thread,
                    _ => return None,
                };
                Self::Object {
                    level,
                    prefix: &body[..=memchr::memrchr(b':', body)?],
                    offset,
                    length,
                }
            }
            Request::Threads(Threads::Events(_)) => Self::Setting,
            Request::Threads(Threads::Options(settings))
                if settings.iter().all(|(bits, _)| {
                    bits & !(Threads::OPTION_CLONE | Threads::OPTION_EXIT) == 0
                }) =>
            {
                Self::Setting
            }
            Request::Threads(Threads::SelectForResume(_)) => Self::Harmless,
            Request::Control(control) => Self::control(control)?,
            _ => return None,
        })
    }

    fn control(control: Control) -> Option<Self> {
        Some(match control {
            Control::PassSignals(_) | Control::ProgramSignals(_) | Control::Extended => {
                Self::Setting
            }
            Control::Resume(actions) => {
                let going = actions.iter().filter(|action| action.motion != Motion::Stop);
                Self::Resume(going.map(|action| action.threads).collect())
            }
            Control::ResumeChosen { .. } => Self::Resume(vec![ThreadPattern::default()]),
            Control::Status | Control::NextStop => Self::Status,
            Control::Run { .. } | Control::Attach(_) => Self::Start,
            Control::NonStop(non_stop) => Self::NonStop(non_stop),
            Control::Detach(_) | Control::Kill(_) => Self::Leave { has_reply: true },
            Control::KillAll | Control::Restart => Self::Leave { has_reply: false },
            _ => return None,
        })
    }
}

impl Point {
    /// Its length, and how it is aligned to that.
    pub(super) fn shape(self) -> (u64, u64) {
        (self.length, self.address.checked_rem(self.length).unwrap_or(0))
    }

    /// What follows a `Z` or a `z`.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let mut fields = text.split(|byte| b",;".contains(byte)).map(number);
        let mut field = || fields.next().flatten();
        Some(Self { kind: field()?.try_into().ok()?, address: field()?, length: field()? })
    }
}

impl std::fmt::Display for Point {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kind = if self.kind < 2 { "breakpoint" } else { "watchpoint" };
        write!(f, "{kind} at {:#x}", self.address)
    }
}

impl FileCall {
    pub(super) fn names_path(&self) -> bool {
        matches!(self, Self::OpenToRead(_) | Self::LookUp(_) | Self::ReadLink | Self::Other)
    }

    fn of(call: &[u8], body: &[u8]) -> Option<Self> {
        let (name, fields) = call.split_at(memchr::memchr(b':', call)?);
        let id = |digits| u32::try_from(number(digits)?).ok();
        Some(match (name, &fields[1..]) {
            (b"setfs", pid) => Self::SetFilesystem(id(pid)?),
            (b"fstat", handle) => Self::Status(id(handle)?),
            (b"close", handle) => Self::Close(id(handle)?),
            (b"stat" | b"lstat", path) => Self::LookUp(unhex(path)?),
            (b"readlink", _) => Self::ReadLink,
            (b"pwrite", fields) => {
                let mut fields = fields.splitn(3, |&byte| byte == b',');
                let (handle, data) = (id(fields.next()?)?, fields.nth(1)?);
                Self::Write { handle, length: unescape(data)?.len() }
            }
            _ => match Request::parse(body).ok()? {
                Request::Backend(Backend::Open { path, flags: 0, .. }) => Self::OpenToRead(path),
                Request::Data(Data::ReadFile { handle, count, offset }) => {
                    Self::Read { handle, count, offset }
                }
                _ => return None,
            },
        })
    }
}
