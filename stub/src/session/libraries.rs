//! The list of libraries, and the files that its names stand for.
//!
//! The loader records the name that a library was opened by. By now that may lead to another file,
//! or to none. A client that opens a listed name as the process would gets the file that is mapped.

use std::collections::HashMap;
use std::fmt::Write;
use std::fs::File;

use nix::errno::Errno;

use super::Outcome;
use super::objects::hex_number;
use crate::host::maps::Mapping;
use crate::host::{self, xml};
use crate::inferior::{Engine, Library, Pid};
use crate::logging::say;

/// What the client has been told of one process's libraries.
#[derive(Default)]
struct Listed {
    /// For each name, the address of the file's dynamic section, and its load bias.
    addresses: HashMap<Vec<u8>, (u64, u64)>,
    /// The name given for each library whose own would not do. A new one would make gdb reload it.
    renamed: HashMap<(Vec<u8>, u64), Vec<u8>>,
    /// Read when first needed after each list, since a client opens a thousand libraries in a row.
    mappings: Option<Vec<Mapping>>,
}

impl Listed {
    fn mapping_at(&mut self, engine: &Engine, pid: Pid, address: u64) -> Option<&Mapping> {
        let all =
            self.mappings.get_or_insert_with(|| engine.process(pid).mappings().unwrap_or_default());
        all.iter().find(|mapping| mapping.range.contains(&address) && mapping.inode != 0)
    }

    /// A name that XML can hold, and that does not depend on who looks it up, or from where.
    fn name(&mut self, engine: &Engine, pid: Pid, library: &Library) -> Vec<u8> {
        let own = &library.name;
        let depends_on_reader = !own.starts_with(b"/")
            || ["/proc/", "/dev/fd/"].iter().any(|folder| own.starts_with(folder.as_bytes()));
        if !depends_on_reader {
            return xml::percent_encode_forbidden(own);
        }
        let key = (own.clone(), library.dynamic);
        if let Some(name) = self.renamed.get(&key) {
            return name.clone();
        }
        // The vDSO has a bare name and no file.
        let Some(mapping) = self.mapping_at(engine, pid, library.dynamic) else {
            return own.clone();
        };
        let path = engine
            .process(pid)
            .live_thread()
            .ok()
            .and_then(|tid| host::path_of_mapped(tid.0, mapping));
        // Several memfds can have one label, so the address tells them apart.
        let unique = || [mapping.name(), format!("@{:x}", library.bias).as_bytes()].concat();
        let name = xml::percent_encode_forbidden(&path.unwrap_or_else(unique));
        self.renamed.entry(key).or_insert(name).clone()
    }
}

#[derive(Default)]
pub(super) struct Libraries(HashMap<Pid, Listed>);

impl Libraries {
    /// The annex may ask for only the libraries from `start` on, which gdb knows to be new.
    /// `names_main` is false for lldb, which would take `main-lm` for the place that points to `r_debug`.
    pub(super) fn list(
        &mut self,
        engine: &mut Engine,
        pid: Pid,
        annex: &[u8],
        names_main: bool,
    ) -> Outcome<String> {
        let argument = |name: &str| {
            let mut arguments = annex.split(|&byte| byte == b';');
            arguments
                .find_map(|argument| hex_number(argument.strip_prefix(name.as_bytes())?))
                .unwrap_or(0)
        };
        self.0.retain(|&pid, _| engine.process(pid).live_thread().is_ok());
        let listed = self.0.entry(pid).or_default();
        listed.mappings = None;
        let mut xml = String::from(r#"<library-list-svr4 version="1.0""#);
        let libraries = match argument("start=") {
            0 => {
                listed.addresses.clear();
                let mut all = engine.memory(pid).libraries()?;
                listed.renamed.retain(|(name, at), _| {
                    all.iter().any(|library| library.dynamic == *at && library.name == *name)
                });
                if names_main && !all.is_empty() {
                    let _ = write!(xml, r#" main-lm="{:#x}""#, all.remove(0).link_map);
                }
                all
            }
            start => {
                engine.process(pid).libraries_from(argument("lmid="), start, argument("prev="))?
            }
        };
        xml.push('>');
        for library in libraries.iter().filter(|library| !library.name.is_empty()) {
            let Library { link_map, bias, dynamic, namespace, .. } = library;
            let name = listed.name(engine, pid, library);
            let _ = write!(
                xml,
                r#"<library name="{}" lm="{link_map:#x}" l_addr="{bias:#x}" l_ld="{dynamic:#x}" lmid="{namespace:#x}"/>"#,
                xml::escape(&name)
            );
            listed.addresses.insert(name, (*dynamic, *bias));
        }
        Ok(xml + "</library-list-svr4>")
    }

    /// The file that the process has mapped, if `name` was listed as one of its libraries.
    pub(super) fn open(
        &mut self,
        engine: &Engine,
        pid: Pid,
        name: &[u8],
    ) -> Option<Result<File, Errno>> {
        let listed = self.0.get_mut(&pid)?;
        let &(dynamic, bias) = listed.addresses.get(name)?;
        let mapping = listed.mapping_at(engine, pid, dynamic)?;
        let opened = host::open_mapped(engine.process(pid).live_thread().ok()?.0, mapping, name);
        if opened.is_ok() || !mapping.is_deleted {
            return Some(opened);
        }
        // A small library's data is mapped from the file's first page too.
        let inode = mapping.inode;
        let is_header =
            |it: &&Mapping| it.inode == inode && it.offset == 0 && it.range.start >= bias;
        let base = listed.mappings.iter().flatten().find(is_header)?.range.start;
        say!(
            "{} is gone, so it has only its exported symbols. As root, the stub could read all of it.",
            String::from_utf8_lossy(name).escape_debug()
        );
        let read = |address, buffer: &mut [u8]| {
            engine
                .process(pid)
                .read_memory(address, buffer)
                .is_ok_and(|count| count == buffer.len())
        };
        Some(host::rebuild_mapped(base, &read))
    }
}
