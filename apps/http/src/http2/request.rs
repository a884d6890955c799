//! A stream's fields as the head of a request (RFC 9113 §8.2 and §8.3).

use headstart_http2::Field;

use super::priority::Priority;
use crate::head::Head;
use crate::syntax::{TOKEN, number};

/// The request breaks a rule of §8.1.1.
#[derive(Debug)]
pub(super) struct Malformed;

/// What the layer needs to know of a request.
pub(super) struct Outline {
    pub is_head: bool,
    pub priority: Priority,
    /// That of the body. Without it, the service gets the body in chunks.
    pub length: Option<u64>,
}

/// Fields about one HTTP/1.1 connection, which HTTP/2 does not allow (§8.2.2).
#[inline]
pub(super) fn is_connection_specific(name: &[u8]) -> bool {
    let names = ["connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade"];
    names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Replaces what `text` holds with the head. No field can add a line to it, or end it early.
pub(super) fn write_head(
    fields: &[Field],
    end_stream: bool,
    text: &mut Vec<u8>,
) -> Result<Outline, Malformed> {
    let (pseudo, fields) = fields.split_at(fields.iter().take_while(|it| is_pseudo(it)).count());
    let (method, target, authority) = control_data(pseudo)?;
    text.clear();
    let mut head = Head(text);
    head.bytes(method).text(" ").bytes(target).text(" HTTP/2.0\r\n");
    if let Some(authority) = authority {
        head.text("host: ").bytes(authority).text("\r\n");
    }
    let (mut priority, mut length, mut has_cookie) = (None, None, false);
    for field @ Field { name, value } in fields {
        check(field)?;
        match (&name[..], authority) {
            (b"host", Some(authority)) if value.eq_ignore_ascii_case(authority) => continue,
            (b"host", Some(_)) => return Err(Malformed),
            (b"cookie", _) => {
                has_cookie = true;
                continue;
            }
            (b"content-length", _) if length.is_some() => return Err(Malformed),
            (b"content-length", _) => length = Some(number(value).ok_or(Malformed)?),
            (b"priority", _) => {
                priority = Some(priority.unwrap_or(Priority::SIGNALLED).with(value));
            }
            _ => {}
        }
        head.bytes(name).text(": ").bytes(value).text("\r\n");
    }
    if has_cookie {
        // §8.2.3
        for (at, crumb) in fields.iter().filter(|field| field.name == b"cookie").enumerate() {
            head.text(if at == 0 { "cookie: " } else { "; " }).bytes(&crumb.value);
        }
        head.text("\r\n");
    }
    match (length, end_stream) {
        (Some(1..), true) => return Err(Malformed),
        (None, true) => length = Some(0),
        (None, false) => _ = head.field("transfer-encoding", "chunked"),
        (Some(_), _) => {}
    }
    head.text("\r\n");
    Ok(Outline { is_head: method == b"HEAD", priority: priority.unwrap_or_default(), length })
}

/// Checks a field that is not a pseudo-header (§8.2.1).
pub(super) fn check(Field { name, value }: &Field) -> Result<(), Malformed> {
    let is_blank = |byte: Option<&u8>| matches!(byte, Some(b' ' | b'\t'));
    let is_valid = is_token(name)
        && !name.iter().any(u8::is_ascii_uppercase)
        && !value.iter().any(|byte| b"\0\r\n".contains(byte))
        && !is_blank(value.first())
        && !is_blank(value.last())
        && !is_connection_specific(name)
        && (name != b"te" || value.eq_ignore_ascii_case(b"trailers"));
    is_valid.then_some(()).ok_or(Malformed)
}

/// A request's method, target and authority.
type ControlData<'a> = (&'a [u8], &'a [u8], Option<&'a [u8]>);

/// §8.3.1 and §8.5
fn control_data(pseudo: &[Field]) -> Result<ControlData<'_>, Malformed> {
    let [mut method, mut scheme, mut path, mut authority] = [None; 4];
    for Field { name, value } in pseudo {
        let place = match &name[..] {
            b":method" => &mut method,
            b":scheme" => &mut scheme,
            b":path" => &mut path,
            b":authority" => &mut authority,
            _ => return Err(Malformed),
        };
        let is_word = !value.is_empty() && value.iter().all(|&byte| byte > b' ' && byte != 0x7f);
        if place.replace(&value[..]).is_some() || !is_word {
            return Err(Malformed);
        }
    }
    let method = method.filter(|method| is_token(method)).ok_or(Malformed)?;
    let target = match (method, scheme, path) {
        (b"CONNECT", None, None) => authority,
        (b"CONNECT", ..) => None,
        (_, Some(_), Some([b'/', ..])) | (b"OPTIONS", Some(_), Some(b"*")) => path,
        _ => None,
    };
    Ok((method, target.ok_or(Malformed)?, authority))
}

fn is_pseudo(field: &Field) -> bool {
    field.name.starts_with(b":")
}

fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(|&byte| TOKEN[usize::from(byte)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cookies_are_joined_and_a_body_of_unknown_length_is_chunked() {
        let fields = [
            (":method", "POST"),
            (":scheme", "https"),
            (":authority", "example.org"),
            (":path", "/resource"),
            ("cookie", "a=b"),
            ("host", "Example.org"),
            ("accept", "image/jpeg"),
            ("cookie", "c=d"),
        ];
        let mut text = Vec::new();
        write_head(&fields.map(|(name, value)| Field::new(name, value)), false, &mut text).unwrap();
        let expected = "POST /resource HTTP/2.0\r\nhost: example.org\r\naccept: image/jpeg\r\n\
                        cookie: a=b; c=d\r\ntransfer-encoding: chunked\r\n\r\n";
        assert_eq!(String::from_utf8(text).unwrap(), expected);
    }
}
