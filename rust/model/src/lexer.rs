//! Splits one line of model text into tokens.

use pacm_core::{Result, bail};

use crate::spec::Op;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Name,
    /// A name in backquotes.
    Quoted,
    Text,
    Number(f64),
    Relation(Op),
    Define,
    Equal,
    Less,
    Greater,
    Symbol(char),
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub line: u32,
}

impl Token<'_> {
    pub fn is_operator(&self) -> bool {
        matches!(self.kind, Kind::Relation(_) | Kind::Define | Kind::Equal | Kind::Less | Kind::Greater)
    }

    pub fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Name | Kind::Quoted)
    }

    pub fn is(&self, symbol: char) -> bool {
        self.kind == Kind::Symbol(symbol)
    }
}

/// Longer spellings come first.
const OPERATORS: [(&str, Kind); 12] = [
    ("~*~", Kind::Relation(Op::Scale)),
    ("=~", Kind::Relation(Op::Measure)),
    ("<~", Kind::Relation(Op::Form)),
    ("~~", Kind::Relation(Op::Covary)),
    (":=", Kind::Define),
    ("==", Kind::Equal),
    ("<=", Kind::Less),
    (">=", Kind::Greater),
    ("~", Kind::Relation(Op::Regress)),
    ("|", Kind::Relation(Op::Threshold)),
    ("<", Kind::Less),
    (">", Kind::Greater),
];

/// Any script's letters and marks, but not the blocks that hold punctuation, arrows and operators.
pub fn in_name(c: char) -> bool {
    let symbol = matches!(c, '\u{80}'..='\u{bf}' | '×' | '÷' | '\u{2000}'..='\u{200b}' | '\u{200e}'..='\u{2bff}' | '\u{feff}');
    c.is_alphanumeric() || c == '_' || c == '.' || (!c.is_ascii() && !c.is_whitespace() && !symbol)
}

fn number_length(text: &str) -> usize {
    let bytes = text.as_bytes();
    let digits = |from: usize| from + bytes[from..].iter().take_while(|b| b.is_ascii_digit()).count();
    let mut end = digits(0);
    if bytes.get(end) == Some(&b'.') && (end > 0 || digits(1) > 1) {
        end = digits(end + 1);
    }
    if end > 0 && matches!(bytes.get(end), Some(b'e' | b'E')) {
        let start = end + 1 + usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-')));
        if digits(start) > start {
            end = digits(start);
        }
    }
    end
}

/// Appends the tokens of `text`, which is line number `line`.
pub fn tokenize<'a>(text: &'a str, line: u32, tokens: &mut Vec<Token<'a>>) -> Result<()> {
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let (kind, length) = match first {
            '!' if rest.starts_with("!=") && !tokens.is_empty() && !tokens.iter().any(Token::is_operator) => {
                bail!(Model, "line {line}: there is no != operator; constraints use ==, < or >.")
            }
            '#' | '!' => break,
            '`' | '"' | '\'' => match rest[1..].find(first) {
                Some(0) => bail!(Model, "line {line}: there is nothing between the {first} marks."),
                Some(end) => (if first == '`' { Kind::Quoted } else { Kind::Text }, end + 2),
                None => bail!(Model, "line {line}: the {first} mark is never closed."),
            },
            _ if in_name(first) => word(rest, line)?,
            _ => match OPERATORS.iter().find(|operator| rest.starts_with(operator.0)) {
                Some(&(spelling, kind)) => (kind, spelling.len()),
                None => symbol(rest, first, line)?,
            },
        };
        let quoted = matches!(kind, Kind::Quoted | Kind::Text);
        tokens.push(Token { kind, text: if quoted { &rest[1..length - 1] } else { &rest[..length] }, line });
        rest = rest[length..].trim_start();
    }
    Ok(())
}

fn word(rest: &str, line: u32) -> Result<(Kind, usize)> {
    let number = number_length(rest);
    let end = rest[number..].find(|c| !in_name(c)).map_or(rest.len(), |end| number + end);
    let word = &rest[..end];
    match word.parse::<f64>() {
        _ if number == 0 => Ok((Kind::Name, end)),
        Ok(value) if value.is_finite() => Ok((Kind::Number(value), end)),
        Ok(_) => bail!(Model, "line {line}: the number {word} is too large."),
        Err(_) => bail!(
            Model,
            "line {line}: {word} is neither a number nor a name. Put * after a fixed value, or write a name that \
             starts with a digit in backquotes: `{word}`."
        ),
    }
}

fn symbol(rest: &str, first: char, line: u32) -> Result<(Kind, usize)> {
    match first {
        '=' if rest[1..].trim_start().starts_with('~') => {
            Ok((Kind::Relation(Op::Measure), rest.find('~').unwrap_or(0) + 1))
        }
        '=' => bail!(
            Model,
            "line {line}: = is not an operator. Did you mean =~ (measured by), ~ (regressed on), := (defined as) or \
             == (constrained to equal)?"
        ),
        '*' if rest.starts_with("**") => Ok((Kind::Symbol('^'), 2)),
        '+' | '-' | '*' | '/' | '^' | '(' | ')' | ',' | ':' | ';' | '?' => Ok((Kind::Symbol(first), 1)),
        _ => bail!(
            Model,
            "line {line}: unexpected character {first:?}. If it is part of a name, put the name in backquotes."
        ),
    }
}
