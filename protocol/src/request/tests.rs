use proptest::prelude::*;

use super::*;
use crate::{ThreadPattern, WireSignal};

fn parse(body: &str) -> Result<Request<'_>, Malformed> {
    Request::parse(body.as_bytes())
}

#[test]
fn names_match_whole() {
    assert_eq!(parse("qC"), Ok(Request::Threads(Threads::Current)));
    assert_eq!(parse("qCRC:10,4"), Ok(Request::Data(Data::Crc { address: 16, length: 4 })));
    for unknown in ["", "qCat", "vMustReplyEmpty", "Z9,0,1", "vFile:chmod:00", "qXfer:a:b"] {
        assert_eq!(parse(unknown), Ok(Request::Unknown), "{unknown}");
    }
}

#[test]
fn vcont_keeps_wildcards_and_their_signals() {
    let action = |motion, signal, pid, tid| Action {
        motion,
        signal: WireSignal(signal),
        threads: ThreadPattern { pid, tid },
    };
    let actions = vec![
        action(Motion::StepWithin(16..32), 0, Some(1), Some(2)),
        action(Motion::Continue, 30, Some(1), None),
        action(Motion::Stop, 0, None, None),
    ];
    assert_eq!(
        parse("vCont;r10,20:p1.2;C1e:p1.-1;t"),
        Ok(Request::Control(Control::Resume(actions)))
    );
}

#[test]
fn empty_arguments_survive() {
    let run = Control::Run { program: vec![], arguments: vec![vec![], b"a".into(), vec![]] };
    assert_eq!(parse("vRun;;;61;"), Ok(Request::Control(run)));
}

#[test]
fn a_breakpoint_carries_conditions_and_commands() {
    let conditions = vec![vec![0x27], vec![0x22, 0x27]];
    let tail = BreakpointTail { conditions, commands: vec![vec![0x27]], persistent: true };
    let insert = Backend::Insert { kind: 0, address: 16, length: 1, tail };
    assert_eq!(parse("Z0,10,1;X1,27X2,2227;cmds:1,X1,27"), Ok(Request::Backend(insert)));
}

#[test]
fn lengths_and_digits_are_checked() {
    let bad = [
        "m",
        "m10",
        "m10,",
        "m10000000000000000,1",
        "M0,2:00",
        "X0,1:ab",
        "Gxx",
        "P1=0",
        "vCont",
        "vCont;q",
        "Z0,0,1;X2,27",
        "Hx1",
        "vAttach;ffffffff",
        "QNonStop:2",
        "gjunk",
    ];
    for body in bad {
        assert!(parse(body).is_err(), "{body}");
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_known_name_with_any_fields_is_read_or_refused(
        name in "vCont;|vRun;|Z0,|X|M|Hg|QTDP:|QTDP:-|QTFrame:|QTNotes:|qXfer:a:read:|QThreadOptions;",
        fields in "[-0-9a-fpXRSE:;,.}]{0,24}",
    ) {
        let body = name + &fields;
        prop_assert_ne!(parse(&body), Ok(Request::Unknown));
    }
}
