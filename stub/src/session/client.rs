//! What one client has asked for and been told. A serial line sees many, one after another.

use std::collections::VecDeque;

use ferrule_arch::Layout;
use ferrule_protocol::reply::{ErrorStyle, Reply};

use super::backend::OpenFiles;
use super::features::Features;
use super::frames::Frames;
use super::libraries::Libraries;
use super::lookups::Lookups;
use super::resume::Mode;
use super::selection::Selection;
use super::view::View;
use super::wire::Wire;
use super::{filters, lldb, objects};
use crate::inferior::Engine;
use crate::state::Removed;

#[derive(Default)]
pub(super) struct Client {
    pub(super) features: Features,
    pub(super) mode: Mode,
    /// gdb is taking the first stop of a non-stop session, and cannot bear another yet.
    pub(super) connecting: bool,
    pub(super) selection: Selection,
    pub(super) frames: Frames,
    pub(super) listing: Listing,
    pub(super) object: objects::Cache,
    pub(super) libraries: Libraries,
    pub(super) files: OpenFiles,
    pub(super) lookups: Lookups,
    pub(super) removed: Removed,
    pub(super) filters: filters::State,
    pub(super) lldb: lldb::State,
    /// It is kept between requests.
    pub(super) gdbstub_buffer: Vec<u8>,
}

impl Client {
    pub(super) fn view<'a>(&'a self, engine: &'a mut Engine) -> View<'a> {
        View { engine, selection: &self.selection, frames: &self.frames }
    }

    /// How many registers the reply to `g` holds. The client fetches the others when it wants them.
    pub(super) fn block_register_count(&self, wire: &Wire, layout: &Layout) -> usize {
        match self.object.described {
            _ if wire.is_serial() => layout.general_count(),
            true => layout.registers().len(),
            false => layout.assumed_count(),
        }
    }

    pub(super) fn error_style(&self, request: &[u8]) -> ErrorStyle {
        if self.features.is_lldb {
            return self.lldb.error_style();
        }
        // Before `error-message`, gdb took text in reply to these two for hex data.
        let takes_hex = request.starts_with(b"m") || request.starts_with(b"qRcmd");
        if takes_hex && !self.features.error_text { ErrorStyle::Number } else { ErrorStyle::Text }
    }
}

/// The rest of a list that the client is fetching piece by piece.
#[derive(Default)]
pub(super) struct Listing(VecDeque<Reply>);

impl Listing {
    /// Returns the first piece.
    pub(super) fn start(&mut self, pieces: impl Iterator<Item = Reply>) -> Reply {
        self.0 = pieces.collect();
        self.next_piece()
    }

    pub(super) fn next_piece(&mut self) -> Reply {
        self.0.pop_front().unwrap_or_else(|| Reply::text("l"))
    }
}
