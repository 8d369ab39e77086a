//! Signal numbers as they cross the wire.

/// A signal in the client's numbering: gdb has one of its own, and lldb uses the target's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WireSignal(pub u8);

impl WireSignal {
    /// "Stopped for no signal".
    pub const NONE: Self = Self(0);
}
