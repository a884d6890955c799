//! Asking an origin for slices (RFC 9110 §14).

use std::ops::Range;

use crate::fields::{Fields, number};
use crate::layout::{MAX_SIZE, SLICE};

/// The slices that hold `wanted`, in a body whose size is unknown. A range that is counted from the
/// end lies beyond any body, and the first slice is fetched to learn the size.
pub(crate) fn slices_of(wanted: Range<u64>) -> Range<u64> {
    match wanted {
        Range { start, end } if start >= end.min(MAX_SIZE) => 0..SLICE,
        Range { start, end: MAX_SIZE.. } => start / SLICE * SLICE..u64::MAX,
        Range { start, end } => start / SLICE * SLICE..end.next_multiple_of(SLICE),
    }
}

/// The value of a Range field.
pub(crate) fn value(range: &Range<u64>) -> String {
    match range.end {
        u64::MAX => format!("bytes={}-", range.start),
        end => format!("bytes={}-{}", range.start, end - 1),
    }
}

/// The whole slices in a 206 that should begin at `start`, and the size of the body.
pub(crate) fn received(fields: &Fields, start: u64) -> Option<(Range<u64>, u64)> {
    let (unit, rest) = fields.get("content-range")?.split_at_checked("bytes ".len())?;
    let mut numbers = rest.splitn(3, |byte| b"-/".contains(byte)).map(number);
    let (first, last, size) = (numbers.next()??, numbers.next()??, numbers.next()??);
    if !unit.eq_ignore_ascii_case(b"bytes ") || first != start || last >= size || size > MAX_SIZE {
        return None;
    }
    let end = if last + 1 == size { size } else { (last + 1) / SLICE * SLICE };
    (start < end).then_some((start..end, size))
}
