//! Which URLs a purge is for.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::key::{split_url, write_url};

/// A browser encodes these, and all that is not ASCII.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ');

/// A URL, or a path on every host. With a final `*` or `/` it is a prefix, and with a final `$`
/// it is not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Purge {
    /// Without a host if it is for every host.
    url: Vec<u8>,
    is_for_every_host: bool,
    is_prefix: bool,
}

impl Purge {
    pub(crate) fn exactly(url: &[u8]) -> Self {
        Self { url: url.to_owned(), is_for_every_host: false, is_prefix: false }
    }

    /// The one URL that it matches, if there is only one.
    pub(crate) fn only_url(&self) -> Option<&[u8]> {
        (!self.is_prefix && !self.is_for_every_host).then_some(&self.url)
    }

    pub(crate) fn matches(&self, url: &[u8]) -> bool {
        let url = if self.is_for_every_host { split_url(url).1 } else { url };
        if self.is_prefix { url.starts_with(&self.url) } else { url == self.url }
    }
}

impl FromStr for Purge {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const SHAPE: &str = "give a URL such as https://www.example/a.css, \
            or a prefix such as https://www.example/img/ or '/img/*'";
        let text = text.trim().split('#').next().unwrap_or_default();
        let (text, is_prefix) = match (text.strip_suffix('*'), text.strip_suffix('$')) {
            (Some(""), _) => ("/", Some(true)),
            (Some(start), _) => (start, Some(true)),
            (_, Some(whole)) => (whole, Some(false)),
            _ => (text, None),
        };
        if text.contains('*') && is_prefix.is_none() {
            return Err("a `*` can only end a prefix; for a URL that holds one, add a final `$`");
        }
        let has_scheme = text.split('/').next().is_some_and(|start| start.ends_with(':'));
        let scheme = if has_scheme || text.starts_with('/') { "" } else { "http://" };
        let target = format!("{scheme}{}", percent_encode(text.as_bytes(), ENCODED));
        let mut url = Vec::new();
        if !write_url(b"", target.as_bytes(), &mut url) {
            return Err(SHAPE);
        }
        let is_prefix = is_prefix.unwrap_or(url.ends_with(b"/") && !url.contains(&b'?'));
        Ok(Self { is_for_every_host: url.starts_with(b"/"), url, is_prefix })
    }
}

/// Parsing this gives the same purge.
impl fmt::Display for Purge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.is_for_every_host { "" } else { "http://" };
        let end = if self.is_prefix { '*' } else { '$' };
        write!(f, "{scheme}{}{end}", String::from_utf8_lossy(&self.url))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_says_whether_it_is_a_prefix() {
        let urls = ["a/", "a/x", "a/x?q", "a/xy", "a/x/%C3%A9%20", "ab/x", "a:81/x"];
        for (text, expected) in [
            ("https://A:443/x#top", "a/x"),
            ("a:81/x", "a:81/x"),
            ("http://a/x*", "a/x a/x?q a/xy a/x/%C3%A9%20"),
            ("http://a/x/", "a/x/%C3%A9%20"),
            ("http://a/x/é $", "a/x/%C3%A9%20"),
            ("http://a", "a/ a/x a/x?q a/xy a/x/%C3%A9%20"),
            ("http://a/$", "a/"),
            ("/x", "a/x ab/x a:81/x"),
            ("*", &urls.join(" ")),
        ] {
            let purge: Purge = text.parse().unwrap();
            let matched: Vec<_> =
                urls.into_iter().filter(|it| purge.matches(it.as_bytes())).collect();
            assert_eq!(matched.join(" "), expected, "{text}");
            assert_eq!(purge.to_string().parse(), Ok(purge));
        }
        for text in ["", "$", "ftp://a/", "http:///a", "/*.css", "a b"] {
            assert!(text.parse::<Purge>().is_err(), "{text}");
        }
    }
}
