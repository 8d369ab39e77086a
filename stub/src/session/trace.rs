//! Tracepoint requests: defining and running an experiment, and uploading it again.

use ferrule_protocol::agent::Program;
use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::trace::{Collect, Definition, Trace};

use super::frames::Frames;
use super::wire::Wire;
use super::{Client, Outcome};
use crate::inferior::Engine;
use crate::inferior::trace::{Status, Tracepoint, Tracer, Variable};

pub(super) fn serve(
    engine: &mut Engine,
    client: &mut Client,
    wire: &Wire,
    request: Trace,
) -> Outcome {
    match request {
        Trace::Init => {
            engine.tracepoints().reset();
            client.frames = Frames::default();
        }
        // During an experiment, a new tracepoint takes effect once it has all its actions.
        Trace::Define { definition, more } => {
            let index = engine.tracer.define(definition)?;
            (!more).then(|| engine.tracepoints().arm(index)).transpose()?;
        }
        Trace::Actions { location, stepping, actions, more } => {
            let index = engine.tracer.find(location)?;
            engine.tracer.add_actions(index, stepping, actions)?;
            (!more).then(|| engine.tracepoints().arm(index)).transpose()?;
        }
        Trace::Source { location, text } => engine.tracer.add_source(location, text)?,
        Trace::DefineVariable { number, initial, builtin, name } => {
            engine.tracer.define_variable(number, initial, builtin, name)?;
        }
        Trace::Enable(location, enabled) => {
            let index = engine.tracer.find(location)?;
            engine.tracer.tracepoints[index].definition.enabled = enabled;
            engine.tracepoints().arm(index)?;
        }
        Trace::ReadOnly(ranges) => engine.tracer.read_only = ranges,
        Trace::Disconnected(wanted) => engine.tracer.outlives_client = wanted,
        Trace::Circular(circular) => engine.tracer.buffer.circular = circular,
        Trace::BufferSize(size) => engine.tracer.buffer.resize(size)?,
        Trace::Notes(notes) => {
            for (key, text) in notes {
                match &key[..] {
                    b"user" => engine.tracer.user = text,
                    b"notes" => engine.tracer.notes = text,
                    b"tstop" => engine.tracer.stop_note = text,
                    _ => {}
                }
            }
        }
        Trace::Start => engine.tracepoints().start(client.selection.pid()?)?,
        Trace::Stop => engine.tracer.stop(Status::Stopped),
        Trace::Status => return Ok(status(&engine.tracer)),
        Trace::TracepointStatus(location) => {
            let Tracepoint { hits, usage, .. } =
                &engine.tracer.tracepoints[engine.tracer.find(location)?];
            return Ok(Reply::text(format!("V{hits:x}:{usage:x}")));
        }
        Trace::Variable(number) => {
            return Ok(Reply::text(
                variable(&engine.tracer, &client.frames, number)
                    .map_or("U".into(), |value| format!("V{value:x}")),
            ));
        }
        Trace::Frame(query) => return Ok(client.frames.select(&engine.tracer, &query)),
        Trace::UploadTracepoints { first: true } => {
            let lines = engine.tracer.tracepoints.iter().flat_map(upload);
            return Ok(client.listing.start(lines.map(Reply::text)));
        }
        Trace::UploadVariables { first: true } => {
            engine.tracer.provide_timestamp();
            let line = |(number, Variable { initial, builtin, name, .. }): (&u16, &Variable)| {
                Reply::text(format!("{number:x}:{initial:x}:{}:{}", u8::from(*builtin), hex(name)))
            };
            // gdb creates them in the reverse of the order that they come in.
            return Ok(client.listing.start(engine.tracer.variables.iter().rev().map(line)));
        }
        Trace::UploadTracepoints { .. } | Trace::UploadVariables { .. } => {
            return Ok(client.listing.next_piece());
        }
        Trace::ReadBuffer { offset, length } => {
            return read_buffer(engine, client, wire, offset, length);
        }
    }
    Ok(Reply::ok())
}

fn variable(tracer: &Tracer, frames: &Frames, number: u16) -> Option<i64> {
    match frames.selected() {
        Some(frame) => {
            frame.variables().filter(|&(found, _)| found == number).last().map(|(_, value)| value)
        }
        None => tracer.variable(number).filter(|_| tracer.status != Status::NotRun),
    }
}

fn read_buffer(
    engine: &mut Engine,
    client: &Client,
    wire: &Wire,
    offset: u64,
    length: u64,
) -> Outcome {
    // gdb takes a register block to be as long as the reply to `g`.
    let layout = client.selection.tid().and_then(|tid| Ok(engine.thread(tid).layout()?));
    let register_bytes = layout.map_or(usize::MAX, |layout| {
        let registers = &layout.registers()[..client.block_register_count(wire, &layout)];
        registers.iter().map(|register| register.size).sum()
    });
    let length = (length as usize).clamp(1, wire.packet_size() / 2);
    let bytes = engine.tracer.buffer.read_file(offset as usize, length, register_bytes);
    Ok(if bytes.is_empty() { Reply::text("l") } else { Reply::hex("", &bytes) })
}

fn status(tracer: &Tracer) -> Reply {
    let reason = match &tracer.status {
        Status::NotRun | Status::Running(_) => "tnotrun:0".into(),
        Status::Stopped => format!("tstop:{}:0", hex(&tracer.stop_note)),
        Status::BufferFull => "tfull:0".into(),
        Status::Disconnected => "tdisconnected:0".into(),
        Status::PassCount(tracepoint) => format!("tpasscount:{tracepoint:x}"),
        Status::Failed { tracepoint, reason } => {
            format!("terror:{}:{tracepoint:x}", hex(reason.as_bytes()))
        }
    };
    let Tracer { buffer, started_at, stopped_at, .. } = tracer;
    Reply::text(format!(
        "T{};{reason};tframes:{:x};tcreated:{:x};tfree:{:x};tsize:{:x};circular:{};disconn:{};\
         starttime:{started_at:x};stoptime:{stopped_at:x};username:{};notes:{}",
        u8::from(matches!(tracer.status, Status::Running(_))),
        buffer.frame_count(),
        buffer.created,
        buffer.free(),
        buffer.capacity(),
        u8::from(buffer.circular),
        u8::from(tracer.outlives_client),
        hex(&tracer.user),
        hex(&tracer.notes),
    ))
}

/// The lines from which a client can make the tracepoint again.
fn upload(tracepoint: &Tracepoint) -> Vec<String> {
    let bytecode = |code: &[u8]| format!("X{:x},{}", code.len(), hex(code));
    let Definition { location, enabled, steps, pass_count, condition } = &tracepoint.definition;
    let place = format!("{:x}:{:x}", location.number, location.address);
    let condition = condition.as_ref().map_or(String::new(), |code| format!(":{}", bytecode(code)));
    let action = |letter: char, action: &Collect<Program>| match action {
        Collect::Registers(mask) => format!("{letter}{place}:R{mask}"),
        Collect::Memory { base, offset, length } => {
            format!("{letter}{place}:M{:x},{offset:x},{length:x}", base.map_or(u32::MAX, u32::from))
        }
        Collect::Expression(program) => format!("{letter}{place}:{}", bytecode(program.code())),
    };
    let state = if *enabled { 'E' } else { 'D' };
    std::iter::once(format!("T{place}:{state}:{steps:x}:{pass_count:x}{condition}"))
        .chain(tracepoint.actions.iter().map(|each| action('A', each)))
        .chain(tracepoint.step_actions.iter().map(|each| action('S', each)))
        .chain(tracepoint.sources.iter().map(|text| format!("Z{place}:{text}")))
        .collect()
}
