//! The parameters in a SETTINGS frame (RFC 9113 §6.5).

use crate::error::ConnectionError;

/// An identifier and a value.
pub(crate) const SETTING_LEN: usize = 6;

/// One parameter, with the name that RFC 9113 §6.5.2 or RFC 9218 §2.1 gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names are the specifications'")]
pub enum Setting {
    HeaderTableSize(u32),
    EnablePush(bool),
    MaxConcurrentStreams(u32),
    InitialWindowSize(u32),
    MaxFrameSize(u32),
    MaxHeaderListSize(u32),
    NoRfc7540Priorities(bool),
}

impl Setting {
    /// `None` for an unknown one, which is ignored.
    fn parse(&[a, b, value @ ..]: &[u8; SETTING_LEN]) -> Result<Option<Self>, ConnectionError> {
        let value = u32::from_be_bytes(value);
        Ok(Some(match (u16::from_be_bytes([a, b]), value) {
            (1, _) => Self::HeaderTableSize(value),
            (2, 0 | 1) => Self::EnablePush(value == 1),
            (3, _) => Self::MaxConcurrentStreams(value),
            (4, ..0x8000_0000) => Self::InitialWindowSize(value),
            (4, _) => return Err(ConnectionError::flow_control("an initial window past 2^31-1")),
            (5, 0x4000..0x100_0000) => Self::MaxFrameSize(value),
            (6, _) => Self::MaxHeaderListSize(value),
            (9, 0 | 1) => Self::NoRfc7540Priorities(value == 1),
            (2 | 5 | 9, _) => return Err(ConnectionError::protocol("a setting out of its range")),
            _ => return Ok(None),
        }))
    }

    pub(crate) fn to_bytes(self) -> [u8; SETTING_LEN] {
        let (id, value) = match self {
            Self::HeaderTableSize(value) => (1, value),
            Self::EnablePush(value) => (2, value.into()),
            Self::MaxConcurrentStreams(value) => (3, value),
            Self::InitialWindowSize(value) => (4, value),
            Self::MaxFrameSize(value) => (5, value),
            Self::MaxHeaderListSize(value) => (6, value),
            Self::NoRfc7540Priorities(value) => (9, value.into()),
        };
        let [a, b, c, d] = value.to_be_bytes();
        [0, id, a, b, c, d]
    }
}

/// The valid parameters of one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings<'a>(&'a [[u8; SETTING_LEN]]);

impl<'a> Settings<'a> {
    /// More than any peer has a use for. A change of window costs work for each stream.
    const MAX: usize = 32;

    pub(crate) fn parse(payload: &'a [u8]) -> Result<Self, ConnectionError> {
        let (settings, []) = payload.as_chunks() else {
            return Err(ConnectionError::frame_size("SETTINGS with a part of a parameter"));
        };
        if settings.len() > Self::MAX {
            return Err(ConnectionError::excessive("more than 32 parameters in SETTINGS"));
        }
        settings.iter().try_for_each(|setting| Setting::parse(setting).map(drop))?;
        Ok(Self(settings))
    }

    /// The known ones, in the order in which they apply.
    pub fn iter(self) -> impl Iterator<Item = Setting> + 'a {
        self.0.iter().filter_map(|setting| Setting::parse(setting).ok()?)
    }
}
