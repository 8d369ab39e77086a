//! The machine that the stub runs on: its files and its processes. Knows no packets.

mod attach_failure;
mod files;
mod find;
mod home;
pub(crate) mod json;
mod mapped;
pub(crate) mod maps;
mod osdata;
mod own_proc;
pub(crate) mod pagemap;
pub(crate) mod process;
mod rebuilt;
pub(crate) mod room;
mod root;
pub(crate) mod smaps;
pub(crate) mod xml;

pub(crate) use self::attach_failure::explain_attach_failure;
pub(crate) use self::files::{Files, metadata};
pub(crate) use self::find::{find_process, find_process_now};
pub(crate) use self::home::expand_tilde;
pub(crate) use self::mapped::{
    file_holding, open_mapped, path_of_executable, path_of_mapped, rebuild_mapped,
};
pub(crate) use self::osdata::osdata;
pub(crate) use self::own_proc::require_own_proc;
