//! Reads responses strictly, as a client would.

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Response {
    /// Takes one response off `input`, if all of it is there.
    pub fn take(input: &mut &[u8], has_body: bool) -> Option<Self> {
        let mut fields = [httparse::EMPTY_HEADER; 32];
        let mut head = httparse::Response::new(&mut fields);
        let httparse::Status::Complete(len) = head.parse(input).unwrap() else { return None };
        let text = |bytes| str::from_utf8(bytes).unwrap().to_owned();
        let fields = head.headers.iter().map(|field| (field.name.to_owned(), text(field.value)));
        let mut response = Self { status: head.code?, fields: fields.collect(), body: Vec::new() };
        httpdate::parse_http_date(response.field("Date").unwrap()).unwrap();
        let mut end = len;
        if has_body && response.field("Transfer-Encoding") == Some("chunked") {
            (response.body, *input) = take_chunks(&input[len..])?;
            return Some(response);
        }
        if has_body && !matches!(response.status, 204 | 304) {
            end += response.field("Content-Length").unwrap().parse::<usize>().unwrap();
        }
        response.body = input.get(len..end)?.to_vec();
        *input = &input[end..];
        Some(response)
    }

    /// Every response in `input`, which must hold nothing else.
    pub fn all(mut input: &[u8]) -> Vec<Self> {
        let responses = std::iter::from_fn(|| Self::take(&mut input, true)).collect();
        assert!(input.is_empty(), "{} bytes follow the last response", input.len());
        responses
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        let mut values = self.fields.iter().filter(|field| field.0 == name);
        let value = values.next();
        assert!(values.next().is_none(), "{name} is there twice");
        value.map(|field| &*field.1)
    }
}

/// A chunked body and what follows it, if all of it is there.
pub fn take_chunks(mut input: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut chunks = Vec::new();
    loop {
        let httparse::Status::Complete((len, size)) = httparse::parse_chunk_size(input).unwrap()
        else {
            return None;
        };
        let chunk = input.split_off(..len + size as usize + 2)?;
        chunks.push(chunk[len..].strip_suffix(b"\r\n").unwrap());
        if size == 0 {
            return Some((chunks.concat(), input));
        }
    }
}
