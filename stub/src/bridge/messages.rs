//! What the bridge and the stub say to each other. A change here is a new version of the link.

use std::time::Duration;

use serde::{Deserialize, Serialize};
pub(super) use serde_bytes::ByteBuf as Bytes;

use super::packets::Thread;

/// From the bridge to the stub, which deals with them in order.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Up {
    /// Requests that the bridge has answered with success, ahead of the one that it could not.
    Riders {
        packets: Vec<Bytes>,
        needed: Needed,
    },
    /// A request of the client's. If its reply is a stop, `Facts` follow that.
    Packet {
        body: Bytes,
        on_stop: Option<Fetch>,
    },
    Interrupt,
    Fetch {
        thread: Option<Thread>,
        fetch: Fetch,
    },
    File(FileRequest),
    /// The client has left, and the bridge will not return.
    Goodbye,
}

/// Which riders must succeed for the next packet to be carried out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Needed {
    None,
    /// The last one, which chooses the thread that the packet is about.
    Selection,
    /// Those that say where the program is to stop.
    Stops,
}

/// From the stub to the bridge.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Down {
    Reply {
        body: Bytes,
        facts_follow: bool,
    },
    Notification(Bytes),
    RiderFailed {
        packet: Bytes,
        reply: Bytes,
    },
    /// A packet was not carried out, because of a rider.
    Withheld,
    Facts {
        epoch: u64,
        facts: Vec<Fact>,
    },
    File(FileReply),
    /// How many bytes a second the link carries this way.
    Rate(u64),
    /// The stub has ended the conversation.
    Goodbye,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Fetch {
    /// Comes back with the facts, which hold only if nothing has happened since.
    pub(super) epoch: u64,
    pub(super) need: Option<Need>,
    /// What the client will probably ask for, the likeliest first.
    pub(super) extras: Vec<Want>,
    /// The extras end when they have come to this many changed bytes, or taken this long.
    pub(super) bytes: u32,
    pub(super) time: Duration,
}

/// What the client is waiting for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Need {
    /// If the memory may not be kept, `packet` is answered instead.
    Memory {
        span: Span,
        packet: Bytes,
    },
    Answer(Question),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Want {
    Memory {
        process: u32,
        span: Span,
    },
    Answer(Question),
    /// A request about whichever process has stopped.
    OfProcess(Form, Bytes),
    StoppedThreadsRegisters,
    /// This much of what the registers in the stop reply point at.
    StoppedThreadsMemory {
        stack: u32,
        code: u32,
    },
    /// What a client reads when it first meets a process: its headers, its vDSO and its name.
    Introduction {
        reach: u32,
    },
    EveryThreadsRegisters,
    EveryThreadsStack {
        depth: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Span {
    pub(super) address: u64,
    pub(super) length: u32,
}

/// A request that changes nothing, and whose answer changes only when something happens.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Question {
    pub(super) scope: Scope,
    pub(super) form: Form,
    pub(super) packet: Bytes,
}

impl Question {
    pub(super) fn of_stub(form: Form, packet: impl Into<Vec<u8>>) -> Self {
        Self { scope: Scope::Stub, form, packet: Bytes::from(packet) }
    }

    pub(super) fn threads() -> Self {
        Self::of_stub(Form::Object, "qXfer:threads:read::")
    }

    pub(super) fn executable(pid: u32) -> Self {
        Self::of_stub(Form::Object, format!("qXfer:exec-file:read:{pid:x}:"))
    }

    pub(super) fn file_status(handle: u32) -> Self {
        Self::of_stub(Form::Single, format!("vFile:fstat:{handle:x}"))
    }

    /// Whether it belongs to meeting a stub or a process, and not to looking at a stop.
    pub(super) fn is_asked_once(&self) -> bool {
        let names = [
            "qXfer:features",
            "qXfer:exec-file",
            "qAttached",
            "qOffsets",
            "qExecAndArgs",
            "qHostInfo",
            "vMust",
        ];
        names.iter().any(|name| self.packet.starts_with(name.as_bytes()))
    }

    pub(super) fn registers(thread: Thread) -> Self {
        Self { scope: Scope::Thread(thread), form: Form::Single, packet: Bytes::from("g") }
    }
}

/// What the answer depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Scope {
    Stub,
    Process(u32),
    Thread(Thread),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Form {
    /// The answer is the reply.
    Single,
    /// The packet is a `qXfer` read up to its offset. The answer is `l` and the whole object,
    /// unescaped, or else the error.
    Object,
    /// The packet is a `qTf` one. The answer is each reply up to `l`, with a `#` between them.
    List,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Fact {
    Memory {
        process: u32,
        address: u64,
        patch: Patch,
    },
    Answer {
        question: Question,
        patch: Patch,
    },
    /// The reply to the packet of a `Need::Memory`.
    Reply(Bytes),
}

/// A value, as its differences from the one that both ends hold.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Patch {
    pub(super) length: u32,
    /// How many bytes stay as they are, and the new ones that follow them.
    pub(super) edits: Vec<(u32, Bytes)>,
}

/// Each gets one `FileReply`, in order.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum FileRequest {
    /// Opens for reading, as process `filesystem` would, or the stub if that is 0.
    Open {
        filesystem: u32,
        path: Bytes,
    },
    /// Asks for the pieces that cover these bytes.
    Describe {
        handle: u32,
        offset: u64,
        length: u32,
    },
    /// Asks for the hash of the whole file.
    Digest {
        handle: u32,
    },
    Read {
        handle: u32,
        offset: u64,
        length: u32,
    },
    /// A `pwrite` or a `close` that the bridge has answered, or makes for itself.
    Packet(Bytes),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum FileReply {
    Opened {
        handle: u32,
        stat: Bytes,
        content: Content,
    },
    Pieces(Vec<Piece>),
    Digest(Option<[u8; 32]>),
    Data(Bytes),
    /// The stub's own reply, to a packet or to an open that failed.
    Packet(Bytes),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Content {
    /// It may change, or reading it may have effects.
    Unknown,
    /// All of a small file.
    Whole(Bytes),
    Large {
        size: u64,
    },
    /// With the pieces that a debugger reads; paths where it will look for debug information in
    /// vain, and the reply that it would get; and the loader that the file names.
    Elf {
        size: u64,
        pieces: Vec<Piece>,
        absent: Vec<(Bytes, Bytes)>,
        loader: Option<Bytes>,
    },
}

/// BLAKE3, cut to 128 bits.
pub(super) type Hash = [u8; 16];

pub(super) fn hash(bytes: &[u8]) -> Hash {
    blake3::hash(bytes).as_bytes().as_chunks().0[0]
}

pub(super) const MAX_PIECE: u32 = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Piece {
    pub(super) offset: u64,
    pub(super) length: u32,
    pub(super) role: Role,
    pub(super) hash: Hash,
}

/// What a debugger reads a piece for, in the order in which it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Role {
    Headers,
    Symbols,
    Unwinding,
    Other,
}
