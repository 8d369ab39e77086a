//! Requests that choose, list and describe threads.

use std::fmt::Write;

use ferrule_protocol::ThreadPattern;
use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::Threads;

use super::selection::matching_threads;
use super::{Client, Failure, Outcome};
use crate::host::xml::escape;
use crate::inferior::{Engine, Pid, ThreadOptions, Tid};
use crate::state::Stub;

/// The most that one id and its comma take.
const ID_LENGTH: usize = "p7fffffff.7fffffff,".len();

pub(super) fn serve(
    stub: &mut Stub,
    client: &mut Client,
    packet_size: usize,
    request: Threads,
) -> Outcome {
    let (engine, disabled) = (&mut stub.engine, stub.config.disabled_packets);
    let Client { selection, listing, features, .. } = client;
    match request {
        Threads::Select(pattern) => match selection.find(engine, pattern) {
            None if pattern != ThreadPattern::default() => return Err(Failure::NoThread),
            found => selection.current = found,
        },
        Threads::SelectForResume(pattern) => {
            if pattern.tid.is_some() {
                selection.find(engine, pattern).ok_or(Failure::NoThread)?;
            }
            selection.to_resume = pattern;
        }
        Threads::IsAlive(pattern) => {
            _ = selection.find(engine, pattern).ok_or(Failure::NoThread)?
        }
        Threads::Current if disabled.qc => return Ok(Reply::unsupported()),
        Threads::Current => {
            let thread = selection.any(engine).ok_or(Failure::NoProcess)?;
            return Ok(Reply::text(format!("QC{}", thread.encode(features.multiprocess))));
        }
        Threads::ListFirst | Threads::ListNext if disabled.qf_thread_info => {
            return Ok(Reply::unsupported());
        }
        Threads::ListFirst => {
            let threads = matching_threads(engine, ThreadPattern::default());
            let ids: Vec<String> =
                threads.iter().map(|thread| thread.encode(features.multiprocess)).collect();
            let pieces = ids.chunks(packet_size / ID_LENGTH);
            return Ok(listing.start(pieces.map(|ids| Reply::text(format!("m{}", ids.join(","))))));
        }
        Threads::ListNext => return Ok(listing.next_piece()),
        Threads::Events(wanted) => engine.interest.threads = wanted,
        Threads::Options(settings) => set_options(engine, &settings)?,
        Threads::LocalAddress { thread, offset, link_map } => {
            let thread = selection.find(engine, thread).ok_or(Failure::NoThread)?;
            let address = engine.thread(Tid(thread.tid)).thread_local(link_map, offset)?;
            return Ok(Reply::text(format!("{address:x}")));
        }
    }
    Ok(Reply::ok())
}

fn set_options(engine: &mut Engine, settings: &[(u32, ThreadPattern)]) -> Outcome<()> {
    if settings.iter().any(|(bits, _)| bits & !(Threads::OPTION_CLONE | Threads::OPTION_EXIT) != 0)
    {
        return Err(Failure::Refused("unknown thread options"));
    }
    for &(bits, pattern) in settings {
        let options = ThreadOptions {
            clones: bits & Threads::OPTION_CLONE != 0,
            exit: bits & Threads::OPTION_EXIT != 0,
        };
        for thread in matching_threads(engine, pattern) {
            engine.set_thread_options(Tid(thread.tid), options)?;
        }
    }
    Ok(())
}

/// The `threads` object.
pub(super) fn list(engine: &mut Engine, multiprocess: bool) -> String {
    let mut xml = String::from("<threads>");
    for thread in matching_threads(engine, ThreadPattern::default()) {
        let _ = write!(xml, r#"<thread id="{}""#, thread.encode(multiprocess));
        let details = engine.thread(Tid(thread.tid)).summary();
        details.core.inspect(|core| _ = write!(xml, r#" core="{core}""#));
        details.name.inspect(|name| _ = write!(xml, r#" name="{}""#, escape(name)));
        if let (Some(handle), Ok(abi)) = (details.handle, engine.process(Pid(thread.pid)).abi()) {
            let _ = write!(xml, r#" handle="{}""#, hex(&handle.to_le_bytes()[..abi.word_size]));
        }
        xml.push_str("/>");
    }
    xml + "</threads>"
}
