//! Tracepoint requests: defining and running an experiment, and uploading it again.

use ferrule_protocol::agent::Program;
use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::trace::{Collect, Definition, Trace};

use super::{Outcome, Session};
use crate::inferior::trace::{Status, Tracepoint, Tracer, Variable};

impl Session<'_> {
    pub(super) fn trace(&mut self, request: Trace) -> Outcome {
        let pid = self.pid();
        let engine = &mut self.stub.engine;
        match request {
            Trace::Init => {
                engine.tracepoints().reset();
                self.client.frame = None;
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
            Trace::Start => engine.tracepoints().start(pid?)?,
            Trace::Stop => engine.tracer.stop(Status::Stopped),
            Trace::Status => return Ok(status(&engine.tracer)),
            Trace::TracepointStatus(location) => {
                let Tracepoint { hits, usage, .. } =
                    &engine.tracer.tracepoints[engine.tracer.find(location)?];
                return Ok(Reply::text(format!("V{hits:x}:{usage:x}")));
            }
            Trace::Variable(number) => {
                return Ok(Reply::text(
                    self.variable(number).map_or("U".into(), |value| format!("V{value:x}")),
                ));
            }
            Trace::Frame(query) => return Ok(self.select_frame(&query)),
            Trace::UploadTracepoints { first } => {
                if first {
                    self.client.listing = engine
                        .tracer
                        .tracepoints
                        .iter()
                        .flat_map(upload)
                        .map(Reply::text)
                        .collect();
                }
                return Ok(self.next_listed());
            }
            Trace::UploadVariables { first } => {
                if first {
                    engine.tracer.provide_timestamp();
                    let line =
                        |(number, Variable { initial, builtin, name, .. }): (&u16, &Variable)| {
                            Reply::text(format!(
                                "{number:x}:{initial:x}:{}:{}",
                                u8::from(*builtin),
                                hex(name)
                            ))
                        };
                    // gdb creates them in the reverse of the order that they come in.
                    self.client.listing = engine.tracer.variables.iter().rev().map(line).collect();
                }
                return Ok(self.next_listed());
            }
            Trace::ReadBuffer { offset, length } => return self.read_trace_buffer(offset, length),
        }
        Ok(Reply::ok())
    }

    fn variable(&self, number: u16) -> Option<i64> {
        let tracer = &self.stub.engine.tracer;
        match self.frame() {
            Some(frame) => frame
                .variables()
                .filter(|&(found, _)| found == number)
                .last()
                .map(|(_, value)| value),
            None => tracer.variable(number).filter(|_| tracer.status != Status::NotRun),
        }
    }

    fn read_trace_buffer(&mut self, offset: u64, length: u64) -> Outcome {
        // gdb takes a register block to be as long as the reply to `g`.
        let layout = self.tid().and_then(|tid| Ok(self.stub.engine.thread(tid).layout()?));
        let register_bytes = layout.map_or(usize::MAX, |layout| {
            let registers = &layout.registers()[..self.block_register_count(&layout)];
            registers.iter().map(|register| register.size).sum()
        });
        let length = (length as usize).clamp(1, self.wire.packet_size() / 2);
        let bytes =
            self.stub.engine.tracer.buffer.read_file(offset as usize, length, register_bytes);
        Ok(if bytes.is_empty() { Reply::text("l") } else { Reply::hex("", &bytes) })
    }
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
