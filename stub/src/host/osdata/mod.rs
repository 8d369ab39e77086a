//! The tables behind gdb's `info os`. Front ends know the columns by name.

mod accounts;
mod ipc;
mod machine;
mod processes;

use std::fmt::{Display, Write};

use super::xml::escape;

struct Listing {
    annex: &'static str,
    /// The `type` attribute of the document.
    kind: &'static str,
    title: &'static str,
    /// Completes "Listing of all".
    subject: &'static str,
    fill: fn(&mut Table),
}

#[rustfmt::skip]
const LISTINGS: [Listing; 10] = [
    listing("cpus", "cpus", "CPUs", "cpus/cores on the system", machine::cpus),
    listing("files", "files", "File descriptors", "file descriptors", processes::files),
    listing("modules", "modules", "Kernel modules", "loaded kernel modules", machine::modules),
    listing("msg", "message queues", "Message queues", "message queues", ipc::message_queues),
    listing("processes", "processes", "Processes", "processes", processes::processes),
    listing("procgroups", "process groups", "Process groups", "process groups", processes::groups),
    listing("semaphores", "semaphores", "Semaphores", "semaphores", ipc::semaphores),
    listing("shm", "shared memory", "Shared-memory regions", "shared-memory regions", ipc::memory),
    listing("sockets", "I sockets", "Sockets", "internet-domain sockets", machine::sockets),
    listing("threads", "threads", "Threads", "threads", processes::threads),
];

const fn listing(
    annex: &'static str,
    kind: &'static str,
    title: &'static str,
    subject: &'static str,
    fill: fn(&mut Table),
) -> Listing {
    Listing { annex, kind, title, subject, fill }
}

/// The XML document for `annex`. The empty annex lists the others.
pub(crate) fn osdata(annex: &[u8]) -> Option<String> {
    let (kind, fill) = match annex {
        b"" | b"types" => ("types", types as fn(&mut Table)),
        _ => LISTINGS.iter().find(|l| l.annex.as_bytes() == annex).map(|l| (l.kind, l.fill))?,
    };
    let mut table = Table(format!("<osdata type=\"{kind}\">\n"));
    fill(&mut table);
    Some(table.0 + "</osdata>\n")
}

fn types(table: &mut Table) {
    for listing in &LISTINGS {
        table.row(&[
            ("Type", &listing.annex),
            ("Description", &format_args!("Listing of all {}", listing.subject)),
            ("Title", &listing.title),
        ]);
    }
}

struct Table(String);

impl Table {
    fn row(&mut self, columns: &[(&str, &dyn Display)]) {
        self.0.push_str("<item>");
        for (name, value) in columns {
            let (name, value) = (escape(name.as_bytes()), escape(value.to_string().as_bytes()));
            let _ = write!(self.0, "<column name=\"{name}\">{value}</column>");
        }
        self.0.push_str("</item>\n");
    }

    fn text_row(&mut self, columns: &[(&str, impl Display)]) {
        let columns = columns.iter().map(|(name, value)| (*name, value as &dyn Display));
        self.row(&columns.collect::<Vec<_>>());
    }
}
