//! What is written is read back, however it is cut, and RFC 7541's examples decode.

use headstart_http2::{
    Encoder, ErrorCode, Field, FieldList, Frame, HEADER_LEN, Reader, Setting, write,
};

/// Every frame as text, with the pieces of each DATA frame joined.
fn read_all<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> Vec<String> {
    let (mut reader, mut frames) = (Reader::new(128 << 10), Vec::<String>::new());
    for mut piece in pieces {
        while let Some(frame) = reader.read(&mut piece).unwrap() {
            let Frame::Data { stream, data, charged, end_stream } = frame else {
                frames.push(format!("{frame:?}"));
                continue;
            };
            frames.extend(charged.map(|charged| format!("{stream}, {charged}: ")));
            let text = frames.last_mut().unwrap();
            *text += &(String::from_utf8_lossy(data) + if end_stream { "." } else { "" });
        }
    }
    assert_eq!(reader.buffered(), 0);
    frames
}

#[test]
fn frames_are_the_same_however_their_bytes_are_cut() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut wire, mut encoder, mut fields) =
        (Vec::new(), Encoder::default(), FieldList::default());
    write::settings(&[Setting::InitialWindowSize(7), Setting::EnablePush(false)], &mut wire);
    fields.push(b"Short", b"x");
    encoder.write_headers(1, &fields, false, &mut wire);
    for _ in 0..5 {
        fields.push(b"long", &std::iter::repeat_with(|| rng.u8(..)).take(8000).collect::<Vec<_>>());
    }
    encoder.write_headers(3, &fields, true, &mut wire);
    wire.extend(write::data_header(1, 5, false).iter().chain(b"hello"));
    wire.extend(b"\0\0\x06\0\x09\0\0\0\x01\x03hi\0\0\0");
    wire.extend(write::data_header(5, 0, true));
    write::ping(*b"12345678", false, &mut wire);
    write::window_update(0, 9, &mut wire);
    write::reset(1, ErrorCode::CANCEL, &mut wire);
    write::go_away(3, ErrorCode::NO_ERROR, "bye", &mut wire);
    write::settings_ack(&mut wire);

    let whole = read_all([&wire[..]].into_iter());
    assert_eq!(whole.len(), 11);
    assert_eq!(whole[3..6], ["1, 5: hello", "1, 6: hi.", "5, 0: ."]);
    for longest in [1, 2, 10, 1448, 20_000] {
        let mut rest = &wire[..];
        let cut = || rest.split_off(..rng.usize(1..=longest).min(rest.len().max(1)));
        assert_eq!(read_all(std::iter::from_fn(cut)), whole);
    }
}

#[test]
fn the_requests_of_rfc_7541_c_4_decode() {
    let blocks: [&[u8]; 2] = [
        b"\x82\x86\x84\x41\x8c\xf1\xe3\xc2\xe5\xf2\x3a\x6b\xa0\xab\x90\xf4\xff",
        b"\x82\x86\x84\xbe\x58\x86\xa8\xeb\x10\x64\x9c\xbf",
    ];
    let mut reader = Reader::new(1000);
    reader.read(&mut &b"\0\0\0\x04\0\0\0\0\0"[..]).unwrap();
    let values = blocks.map(|block| {
        let wire = [&[0, 0, block.len() as u8, 1, 5, 0, 0, 0, 1], block].concat();
        let Ok(Some(Frame::Headers { fields, .. })) = reader.read(&mut &wire[..]) else { panic!() };
        String::from_utf8(fields.iter().map(|it| &it.value[..]).collect::<Vec<_>>().join(&b' '))
    });
    let first = "GET http / www.example.com";
    assert_eq!(values, [Ok(first.into()), Ok(format!("{first} no-cache"))]);
}

#[test]
fn a_repeated_block_has_the_same_fields_whatever_came_between() {
    let mut rng = fastrand::Rng::with_seed(7);
    let (mut encoder, mut reader, mut wire) = (Encoder::default(), Reader::new(9999), Vec::new());
    let mut lists: [(FieldList, Vec<Field>); 2] = Default::default();
    // It keeps no block, and so shows an encoder and a reader that are wrong in the same way.
    let mut plain = ringline_h2::hpack::Decoder::new(4096);
    reader.read(&mut &b"\0\0\0\x04\0\0\0\0\0"[..]).unwrap();
    for _ in 0..20_000 {
        let (list, expected) = &mut lists[usize::from(rng.u8(..8) == 0)];
        match rng.u8(..20) {
            0 => encoder.limit_table(rng.u32(..1200)),
            1 | 2 => {
                let value = rng.u8(..30).to_string();
                list.push(b"a", value.as_bytes());
                expected.push(Field::new("a", value));
            }
            3 => {
                list.clear();
                expected.clear();
            }
            _ => {}
        }
        wire.clear();
        encoder.write_headers(1, list, true, &mut wire);
        assert_eq!(plain.decode(&wire[HEADER_LEN..]).unwrap(), *expected);
        let Ok(Some(Frame::Headers { fields, .. })) = reader.read(&mut &wire[..]) else { panic!() };
        assert_eq!(*fields, *expected);
    }
}
