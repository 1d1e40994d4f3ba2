//! Sharing a terminal's width among columns, and wrapping text within one.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Text is not squeezed into less.
pub const NARROWEST: usize = 16;
/// The border and the padding of each column.
const FRAME: usize = 3;

#[derive(Clone, Copy)]
pub struct Need {
    pub full: usize,
    pub least: usize,
}

/// A place in a row of the table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot {
    /// `None` stands for the columns that are left out.
    pub column: Option<usize>,
    pub width: usize,
}

pub fn fits(widths: impl IntoIterator<Item = usize>, room: usize) -> bool {
    widths.into_iter().map(|width| width + FRAME).sum::<usize>() < room
}

/// Narrows the widest columns first, and then leaves out those in the middle. `None` if not one fits.
/// No more than `most_on_right` stay after the gap.
pub fn share(needs: &[Need], room: usize, most_on_right: usize) -> Option<Vec<Slot>> {
    let width = |column: Option<usize>, cap: usize| {
        column.map_or(1, |column| needs[column].full.min(cap).max(needs[column].least))
    };
    let fits_under =
        |columns: &[Option<usize>], cap| fits(columns.iter().map(|column| width(*column, cap)), room);
    let all: Vec<_> = (0..needs.len()).map(Some).collect();
    let ends = |count: usize| {
        let right = (count / 2).min(most_on_right);
        [&all[..count - right], &[None], &all[all.len() - right..]].concat()
    };
    let columns = match fits_under(&all, 0) {
        true => all.clone(),
        false => (1..all.len()).map(ends).take_while(|columns| fits_under(columns, 0)).last()?,
    };
    let widest = needs.iter().map(|need| need.full).max().unwrap_or(0).min(room);
    let cap = (0..=widest).rev().find(|cap| fits_under(&columns, *cap))?;
    Some(columns.into_iter().map(|column| Slot { column, width: width(column, cap) }).collect())
}

/// The lines of `text`, broken after a space where one is near. There is at least one.
pub fn wrap(text: &str, width: usize) -> impl Iterator<Item = &str> {
    let (mut rest, is_short) = (Some(text), text.width() <= width);
    std::iter::from_fn(move || {
        let text = rest?;
        let mut end = if is_short { text.len() } else { head(text, width).len() };
        if end < text.len() {
            end = text[..end].rfind(' ').filter(|space| *space >= end / 2).map_or(end, |space| space + 1);
        }
        rest = Some(&text[end..]).filter(|rest| !rest.is_empty());
        Some(&text[..end])
    })
}

/// As much of the text's beginning as fits, and at least one character.
pub fn head(text: &str, width: usize) -> &str {
    let mut used = 0;
    let overflows = |(at, c): &(usize, char)| {
        used += c.width().unwrap_or(0);
        used > width && *at > 0
    };
    let mut head = &text[..text.char_indices().find(overflows).map_or(text.len(), |(at, _)| at)];
    // Some sequences are wider than their characters, such as a sign with the emoji selector.
    while head.width() > width
        && let Some((last @ 1.., _)) = head.char_indices().last()
    {
        head = &head[..last];
    }
    head
}
