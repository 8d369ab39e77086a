//! The protocol's byte encodings: hex, `}` escapes, run lengths and the checksum.

const ESCAPE: u8 = b'}';

/// The value of one hex digit.
pub(crate) fn digit(byte: u8) -> Option<u8> {
    char::from(byte).to_digit(16).map(|value| value as u8)
}

/// Appends `bytes` as pairs of hex digits.
pub fn push_hex(out: &mut Vec<u8>, bytes: &[u8]) {
    let letter = |digit: u8| digit + if digit < 10 { b'0' } else { b'a' - 10 };
    out.extend(bytes.iter().flat_map(|byte| [byte >> 4, byte & 15].map(letter)));
}

/// `bytes` as pairs of hex digits.
pub fn hex(bytes: &[u8]) -> String {
    let mut out = Vec::new();
    push_hex(&mut out, bytes);
    out.into_iter().map(char::from).collect()
}

/// The bytes that pairs of hex digits stand for.
pub fn unhex(text: &[u8]) -> Option<Vec<u8>> {
    text.chunks(2).map(|pair| Some(digit(pair[0])? << 4 | digit(*pair.get(1)?)?)).collect()
}

/// Whether a byte of binary data would be taken for framing.
pub(crate) fn is_special(byte: u8) -> bool {
    // Without short cuts, so that it can be applied to many bytes at once.
    (byte == b'$') | (byte == b'#') | (byte == b'*') | (byte == ESCAPE)
}

/// How many bytes are looked over at once. The compiler does that with vector instructions.
const BLOCK: usize = 16;

fn specials(bytes: &[u8]) -> usize {
    bytes.iter().fold(0_u8, |count, &byte| count + u8::from(is_special(byte))).into()
}

/// Appends `bytes` as binary data.
pub fn push_escaped(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + bytes.len() / 32);
    let (blocks, rest) = bytes.as_chunks::<BLOCK>();
    let push_each = |out: &mut Vec<u8>, bytes: &[u8]| {
        for &byte in bytes {
            if is_special(byte) { out.extend([ESCAPE, byte ^ 0x20]) } else { out.push(byte) }
        }
    };
    for block in blocks {
        if specials(block) == 0 { out.extend_from_slice(block) } else { push_each(out, block) }
    }
    push_each(out, rest);
}

/// How many leading `bytes` fit in `room` once they are escaped.
pub fn escaped_prefix(bytes: &[u8], mut room: usize) -> usize {
    let mut take = |piece: &[u8]| {
        room.checked_sub(piece.len() + specials(piece)).map(|left| room = left).is_some()
    };
    let whole =
        BLOCK * bytes.as_chunks::<BLOCK>().0.iter().take_while(|block| take(*block)).count();
    whole + bytes[whole..].chunks(1).take_while(|byte| take(byte)).count()
}

/// The bytes that binary data stands for, unless it ends inside an escape.
pub fn unescape(mut data: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(data.len());
    while let Some(at) = memchr::memchr(ESCAPE, data) {
        out.extend_from_slice(&data[..at]);
        out.push(data.get(at + 1)? ^ 0x20);
        data = &data[at + 2..];
    }
    out.extend_from_slice(data);
    Some(out)
}

/// The modulo-256 sum that ends a frame.
pub fn checksum(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

/// Appends an already escaped `body`, with each run of a byte shortened to `BYTE*COUNT`.
pub(crate) fn push_run_lengths(out: &mut Vec<u8>, body: &[u8]) {
    const BIAS: usize = 29;
    const LONGEST: usize = b'~' as usize - BIAS;
    // Only fast links carry packets this long, and there short runs cost more to find than to send.
    const BULK: usize = 16 << 10;
    let (mut copied, mut at) = (0, 0);
    while let Some(&[byte, second, third, fourth]) = body.get(at..at + 4) {
        if body.len() > BULK && body[at..].first_chunk().is_some_and(|word| *word != [byte; 8]) {
            at += 8;
            continue;
        }
        // lldb expands runs and escapes in one pass, so a run must not begin on an escaped byte.
        if byte != second || byte != third || byte != fourth || (at > 0 && body[at - 1] == ESCAPE) {
            at += 1;
            continue;
        }
        let repeats = match body[at + 1..].iter().take(LONGEST).take_while(|&&b| b == byte).count()
        {
            // These counts would be written as `#` and `$`.
            6 | 7 => 5,
            // And this one as `}`, which simple clients unescape first.
            96 => 95,
            repeats => repeats,
        };
        out.extend_from_slice(&body[copied..=at]);
        out.extend([b'*', (repeats + BIAS) as u8]);
        at += repeats + 1;
        copied = at;
    }
    out.extend_from_slice(&body[copied..]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn expand(coded: &[u8]) -> Vec<u8> {
        let (mut out, mut bytes) = (Vec::new(), coded.iter());
        while let Some(&byte) = bytes.next() {
            match byte {
                b'*' => {
                    out.extend(vec![out[out.len() - 1]; usize::from(bytes.next().unwrap() - 29)])
                }
                _ => out.push(byte),
            }
        }
        out
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn hex_round_trips(bytes: Vec<u8>) {
            prop_assert_eq!(unhex(hex(&bytes).as_bytes()), Some(bytes));
        }

        #[test]
        fn runs_of_binary_data_round_trip(runs in prop::collection::vec((any::<u8>(), 1..220usize), 0..250)) {
            let bytes: Vec<u8> = runs.iter().flat_map(|&(byte, count)| vec![byte; count]).collect();
            let (mut escaped, mut coded) = (Vec::new(), Vec::new());
            push_escaped(&mut escaped, &bytes);
            push_run_lengths(&mut coded, &escaped);
            prop_assert!(coded.len() <= escaped.len() && !coded.contains(&b'$') && !coded.contains(&b'#'));
            prop_assert_eq!(unescape(&expand(&coded)), Some(bytes));
        }

        #[test]
        fn an_escaped_prefix_fills_its_room(bytes: Vec<u8>, room in 0..120usize) {
            let (taken, mut out) = (escaped_prefix(&bytes, room), Vec::new());
            push_escaped(&mut out, &bytes[..taken]);
            prop_assert!(out.len() <= room && (taken == bytes.len() || out.len() + 2 > room));
        }
    }

    #[test]
    fn broken_encodings_are_refused() {
        assert_eq!([unhex(b"abc"), unhex(b"xx"), unescape(b"a}")], [None, None, None]);
    }
}
