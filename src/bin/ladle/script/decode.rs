//! From the bytes of a script, as any editor saves them, to its text.

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

#[derive(Default)]
pub struct Decoder {
    encoding: Option<Encoding>,
    undecoded: Vec<u8>,
    lines_given: usize,
}

impl Decoder {
    /// Takes more bytes and gives the lines that they complete, with `\n` at their ends.
    pub fn decode(&mut self, bytes: &[u8], at_end: bool) -> Result<String, String> {
        self.undecoded.extend_from_slice(bytes);
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None if self.undecoded.len() < 4 && !at_end => return Ok(String::new()),
            None => *self.encoding.insert(detect(&self.undecoded)?),
        };
        let newline: &[u8] = match encoding {
            Encoding::Utf8 => b"\n",
            Encoding::Utf16Le => b"\n\0",
            Encoding::Utf16Be => b"\0\n",
        };
        let last_newline = self.undecoded.chunks(newline.len()).rposition(|unit| unit == newline);
        let whole =
            if at_end { self.undecoded.len() } else { last_newline.map_or(0, |at| (at + 1) * newline.len()) };
        let lines: Vec<u8> = self.undecoded.drain(..whole).collect();

        let (text, fault) = match encoding {
            Encoding::Utf8 => utf8(&lines),
            Encoding::Utf16Le => utf16(&lines, u16::from_le_bytes),
            Encoding::Utf16Be => utf16(&lines, u16::from_be_bytes),
        };
        let fault = match text.find('\0') {
            Some(at) => Some((at, "holds a NUL character, so this is not a script")),
            None => fault.map(|fault| (text.len(), fault)),
        };
        if let Some((at, fault)) = fault {
            return Err(format!("line {} {fault}", self.lines_given + text[..at].matches('\n').count() + 1));
        }

        // Only a script with no other line ends uses a lone carriage return as one.
        let old_mac = self.lines_given == 0 && !text.trim_end().contains('\n');
        // Files that were joined have a byte-order mark at the start of each, and DOS ends one with Ctrl-Z.
        let lines = text.trim_end_matches('\u{1a}').split('\n');
        let lines: Vec<&str> =
            lines.map(|line| line.trim_start_matches('\u{feff}').trim_end_matches('\r')).collect();
        self.lines_given += lines.len() - 1;
        Ok(if old_mac && at_end { lines.join("\n").replace('\r', "\n") } else { lines.join("\n") })
    }
}

/// By the byte-order mark, or else by the zero byte that UTF-16 gives an ASCII first character.
fn detect(start: &[u8]) -> Result<Encoding, String> {
    match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err("it is UTF-32; save it as UTF-8".to_owned()),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Ok(Encoding::Utf16Le),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Ok(Encoding::Utf16Be),
        _ => Ok(Encoding::Utf8),
    }
}

/// The text up to the first fault, and that fault.
fn utf8(bytes: &[u8]) -> (String, Option<&'static str>) {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    (valid.to_owned(), (valid.len() < bytes.len()).then_some("is not valid UTF-8; save the script as UTF-8"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, Option<&'static str>) {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let valid: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let whole = valid.encode_utf16().count() * 2 == bytes.len();
    (valid, (!whole).then_some("is not valid UTF-16; save the script as UTF-8"))
}

#[cfg(test)]
mod tests {
    use super::Decoder;

    const CLEAN: &str = "-- caf\u{e9} \u{10a}\u{a00}\nSELECT 'a\nb', '\u{1f35c}';\nSELECT 2";

    fn decode(bytes: &[u8], chunk: usize) -> Result<String, String> {
        let mut decoder = Decoder::default();
        let lines: String =
            bytes.chunks(chunk).map(|bytes| decoder.decode(bytes, false)).collect::<Result<_, _>>()?;
        Ok(lines + &decoder.decode(&[], true)?)
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text_however_it_arrives() {
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", CLEAN.replace('\n', line_end));
                let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.into_bytes(), little, big] {
                    for chunk in [1, 3, 1000] {
                        assert_eq!(decode(&bytes, chunk).as_deref(), Ok(CLEAN), "{bytes:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn undecodable_text_is_refused_with_its_line() {
        let fault = |bytes| decode(bytes, 2).unwrap_err();
        assert!(fault(b"SELECT 1;\n\nSELECT 'caf\xe9';\n").starts_with("line 3 is not valid UTF-8"));
        assert!(fault(b"\xff\xfea\0\n\0\0\xd8").starts_with("line 2 is not valid UTF-16"));
        assert!(fault(b"SQLite format 3\0").starts_with("line 1 holds a NUL"));
    }
}
