use super::*;
use crate::bridge::connect::store::Settings;
use crate::bridge::messages::{Content, FileReply, FileRequest, Need, Piece, Role, hash};
use crate::bridge::mirror::Mirror;

const STOP: &str = "T05thread:p1.1;";

/// A proxy on a distant link, and the test as its stub.
struct Bench {
    proxy: Proxy,
    mirror: Mirror,
    now: Instant,
}

impl Bench {
    /// With a stopped program.
    fn new() -> Self {
        let (gauge, now) = (Gauge::first_guess(Duration::from_millis(50), None), Instant::now());
        let proxy = Proxy::new(Store::open(None, Settings::default()), gauge, now);
        let mut bench = Self { proxy, mirror: Mirror::default(), now };
        bench.exchange("?", STOP);
        bench
    }

    /// What crosses for a request.
    fn ask(&mut self, request: &str) -> Vec<Up> {
        self.proxy.take_packet(request.into(), self.now);
        self.sent()
    }

    fn sent(&mut self) -> Vec<Up> {
        self.proxy.use_spare_time(self.now);
        std::mem::take(&mut self.proxy.outbox.to_stub)
    }

    fn tell(&mut self, message: Down) {
        self.proxy.take_message(message, self.now).unwrap();
    }

    fn reply(&mut self) -> String {
        match self.proxy.outbox.to_client.pop() {
            Some(ToClient::Reply(body)) => String::from_utf8(body).unwrap(),
            other => panic!("{other:?}"),
        }
    }

    /// The request crosses as it is, last. Returns what went before it.
    fn exchange(&mut self, request: &str, reply: &str) -> Vec<Up> {
        let mut sent = self.ask(request);
        assert!(matches!(sent.pop(), Some(Up::Packet { body, .. }) if body == request.as_bytes()));
        self.tell(Down::Reply { body: Bytes::from(reply), facts_follow: false });
        assert_eq!(self.reply(), reply);
        sent
    }

    /// Reads a byte, while the program's memory is all `byte`.
    fn read(&mut self, byte: u8) -> String {
        match &self.ask("m1000,1")[..] {
            [] => {}
            [
                Up::Fetch {
                    fetch: Fetch { epoch, need: Some(Need::Memory { span, .. }), .. }, ..
                },
            ] => {
                let fact = self.mirror.tell_memory(
                    1,
                    span.address,
                    &vec![byte; span.length as usize],
                    *epoch,
                );
                self.tell(Down::Facts { epoch: *epoch, facts: vec![fact] });
            }
            _ => self
                .tell(Down::Reply { body: Reply::hex("", &[byte]).0.into(), facts_follow: false }),
        }
        self.reply()
    }
}

#[test]
fn memory_is_kept_until_anything_may_have_changed_it() {
    for (request, reply) in [
        ("vCont;s:p1.1", STOP),
        ("M2000,1:00", "OK"),
        ("P10=00", "OK"),
        ("qRcmd,00", "OK"),
        ("QTFrame:0", "F0T1"),
        ("vKill;2", "OK"),
        ("qNotYetInvented", "OK"),
    ] {
        let mut bench = Bench::new();
        assert_eq!([bench.read(1), bench.read(2)], ["01", "01"]);
        bench.exchange(request, reply);
        assert_eq!(bench.read(3), "03", "after {request}");
    }
}

#[test]
fn the_stubs_word_lapses_when_the_client_pauses() {
    let mut bench = Bench::new();
    bench.read(1);
    bench.now += Duration::from_secs(2);
    assert_eq!(bench.read(2), "02");
}

#[test]
fn nothing_is_kept_while_something_may_run_in_the_memory_or_stands_in_for_it() {
    for exchanges in [
        &[("vCont;c", "T05vfork:p2.2;thread:p1.1;")][..],
        &[("QNonStop:1", "OK"), ("Hgp1.1", "OK")],
        &[("QTFrame:0", "F0T1")],
    ] {
        let mut bench = Bench::new();
        exchanges.iter().for_each(|(request, reply)| _ = bench.exchange(request, reply));
        assert_eq!([bench.read(1), bench.read(2)], ["01", "02"], "after {exchanges:?}");
    }
}

#[test]
fn facts_that_come_after_the_next_resume_are_not_served() {
    let mut bench = Bench::new();
    let Some(Up::Packet { on_stop: Some(Fetch { epoch, .. }), .. }) = bench.ask("vCont;c").pop()
    else {
        panic!()
    };
    bench.tell(Down::Reply { body: Bytes::from(STOP), facts_follow: true });
    bench.ask("vCont;c");
    let fact = bench.mirror.tell_memory(1, 0x1000, &[1; 256], epoch);
    bench.tell(Down::Facts { epoch, facts: vec![fact] });
    bench.tell(Down::Reply { body: Bytes::from(STOP), facts_follow: false });
    assert_eq!(bench.read(2), "02");
}

#[test]
fn a_breakpoint_that_rode_along_and_failed_keeps_the_program_stopped_until_it_is_removed() {
    let (mut bench, insert) = (Bench::new(), "Z0,1000,1");
    bench.exchange(insert, "OK");
    for request in ["z0,1000,1", insert] {
        assert_eq!((bench.ask(request), bench.reply()), (Vec::new(), "OK".into()));
    }
    for _ in 0..2 {
        let sent = bench.ask("vCont;c");
        assert!(
            matches!(&sent[0], Up::Riders { packets, needed: Needed::Stops } if packets.contains(&Bytes::from(insert)))
        );
        bench.tell(Down::RiderFailed {
            packet: Bytes::from(insert),
            reply: Bytes::from("E.no such memory"),
        });
        bench.tell(Down::Withheld);
        assert_eq!(bench.reply(), "T02thread:p1.1;");
        let told = std::mem::take(&mut bench.proxy.outbox.to_user);
        assert_eq!(told[0], "Cannot insert the breakpoint at 0x1000: no such memory.");
    }
    assert_eq!(bench.ask("z0,1000,1"), []);
    bench.exchange(insert, "E01");
}

/// Once its process has been killed, a thread cannot be selected again.
#[test]
fn the_stub_is_told_to_select_a_thread_only_if_it_has_another() {
    let mut bench = Bench::new();
    bench.exchange("Z0,1000,1", "OK");
    bench.ask("Hgp1.1");
    bench.ask("z0,1000,1");
    let riders = Up::Riders { packets: vec![Bytes::from("z0,1000,1")], needed: Needed::None };
    assert_eq!(bench.exchange("P0=00", "OK"), [riders]);
}

#[test]
fn no_request_of_the_bridges_own_crosses_while_the_program_runs() {
    let mut bench = Bench::new();
    bench.ask("vFile:open:2f61,0,0");
    bench.tell(Down::File(FileReply::Opened {
        handle: 4,
        stat: Bytes::new(),
        content: Content::Large { size: 1 << 20 },
    }));
    bench.ask("vCont;c");
    bench.proxy.files.attempt(
        &request::FileCall::Close(4),
        b"",
        files::Context {
            knowledge: &mut bench.proxy.questions.knowledge,
            selected: None,
            gauge: bench.proxy.gauge,
            stage: Stage::Unfetched,
        },
    );
    assert_eq!(bench.sent(), []);
    bench.tell(Down::Reply { body: Bytes::from(STOP), facts_follow: false });
    assert_eq!(bench.sent(), [Up::File(FileRequest::Packet(Bytes::from("vFile:close:4")))]);
}

#[test]
fn bytes_that_do_not_have_the_stated_hash_are_not_served() {
    let mut bench = Bench::new();
    bench.ask("vFile:open:2f61,0,0");
    let pieces = vec![Piece { offset: 0, length: 4, role: Role::Headers, hash: hash(b"good") }];
    let content = Content::Elf { size: 4, pieces, absent: Vec::new(), loader: None };
    bench.tell(Down::File(FileReply::Opened { handle: 0, stat: Bytes::new(), content }));
    assert_eq!(
        bench.ask("vFile:pread:0,4,0"),
        [Up::File(FileRequest::Read { handle: 0, offset: 0, length: 4 })]
    );
    bench.tell(Down::File(FileReply::Data(Bytes::from("evil"))));
    assert!(
        matches!(bench.sent().pop(), Some(Up::Packet { body, .. }) if body == b"vFile:pread:0,4,0")
    );
}

#[test]
fn a_write_that_fails_on_its_way_fails_the_close() {
    let mut bench = Bench::new();
    bench.exchange("vFile:pwrite:3,0,abc", "F3");
    assert_eq!((bench.ask("vFile:pwrite:3,3,def").len(), bench.reply()), (1, "F3".into()));
    assert_eq!(bench.ask("vFile:close:3"), []);
    bench.tell(Down::File(FileReply::Packet(Bytes::from("F1"))));
    assert_eq!(bench.reply(), "F-1,1c");
}
