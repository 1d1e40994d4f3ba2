//! What the text of a MySQL or SQLite view tells of it. Doubt counts against the view.

#[derive(Debug, PartialEq)]
pub(crate) enum Token {
    /// A keyword or a bare name, in lower case.
    Word(String),
    Quoted(String),
    /// The content of a string in single quotes.
    Text(String),
    Symbol(char),
}

/// Words with which the rows can depend on the plan: even a group may show any of its members.
const PLAN_DEPENDENT: &[&str] =
    &["limit", "offset", "fetch", "over", "group", "distinct", "rownum", "nextval"];
/// Functions whose result differs from one statement to the next.
const VOLATILE: &[&str] = &[
    "rand",
    "random",
    "randomblob",
    "random_bytes",
    "uuid",
    "uuid_short",
    "uuid_v4",
    "uuid_v7",
    "sys_guid",
    "now",
    "sysdate",
    "curdate",
    "curtime",
    "current_date",
    "current_time",
    "current_timestamp",
    "localtime",
    "localtimestamp",
    "utc_date",
    "utc_time",
    "utc_timestamp",
    "group_concat",
    "string_agg",
    "json_arrayagg",
    "json_objectagg",
    "json_group_array",
    "json_group_object",
    "any_value",
    "found_rows",
    "row_count",
];
/// Functions that read the clock when they are given no time.
const CLOCKS: &[&str] = &["unix_timestamp", "unixepoch", "date", "time", "datetime", "julianday", "strftime"];

pub(crate) fn tokens(sql: &str, backslash_escapes: bool) -> Vec<Token> {
    let mut tokens = Vec::new();
    let mut chars = sql.chars().peekable();
    let is_word = |c: &char| c.is_alphanumeric() || matches!(c, '_' | '$');
    while let Some(first) = chars.next() {
        match first {
            '\'' | '"' | '`' | '[' => {
                let close = if first == '[' { ']' } else { first };
                let mut text = String::new();
                while let Some(c) = chars.next() {
                    match c {
                        '\\' if backslash_escapes && first == '\'' => text.extend(chars.next()),
                        _ if c == close && chars.next_if_eq(&close).is_none() => break,
                        _ => text.push(c),
                    }
                }
                tokens.push(if first == '\'' { Token::Text(text) } else { Token::Quoted(text) });
            }
            '-' if chars.next_if_eq(&'-').is_some() => while chars.next_if(|c| *c != '\n').is_some() {},
            '/' if chars.next_if_eq(&'*').is_some() => {
                while chars.next().is_some_and(|c| c != '*' || chars.next_if_eq(&'/').is_none()) {}
            }
            _ if is_word(&first) => {
                let word: String =
                    [first].into_iter().chain(std::iter::from_fn(|| chars.next_if(is_word))).collect();
                tokens.push(Token::Word(word.to_lowercase()));
            }
            _ if first.is_whitespace() => {}
            _ => tokens.push(Token::Symbol(first)),
        }
    }
    tokens
}

fn has_word(tokens: &[Token], words: &[&str]) -> bool {
    tokens.iter().any(|token| matches!(token, Token::Word(word) if words.contains(&word.as_str())))
}

/// Whether a view's query has only one answer in a snapshot, given that what it reads does.
pub(crate) fn has_one_answer(query: &[Token]) -> bool {
    let doubtful = |rest: &[Token]| match rest {
        // MySQL writes the name of a stored function in quotes.
        [Token::Quoted(_), Token::Symbol('('), ..] | [Token::Symbol('@'), ..] => true,
        [Token::Text(text), ..] => text.eq_ignore_ascii_case("now"),
        [Token::Word(word), Token::Symbol('('), Token::Symbol(')'), ..]
        | [Token::Word(word), Token::Symbol('('), Token::Text(_), Token::Symbol(')'), ..] => {
            CLOCKS.contains(&word.as_str())
        }
        [Token::Word(word), next, ..] if word == "union" => !matches!(next, Token::Word(all) if all == "all"),
        _ => false,
    };
    !has_word(query, PLAN_DEPENDENT)
        && !has_word(query, VOLATILE)
        && !(0..query.len()).any(|start| doubtful(&query[start..]))
}
