//! Turns model text into a [`Spec`], in time linear in the text.

use pacm_core::{Result, bail};
use rustc_hash::FxHashMap;

use crate::expr::{Node, Reader};
use crate::lexer::{Kind, Token, tokenize};
use crate::spec::{Formula, Modifiers, NONE, Op, Purpose, Setting, Spec, Term, suggestion};
use crate::table::MAX_ROWS;

pub fn parse(text: &str) -> Result<Spec> {
    let mut parser = Parser::default();
    let (mut statement, mut tokens, mut has_operator) = (Vec::<Token>::new(), Vec::new(), false);
    for (line, number) in text.split('\n').zip(1..) {
        tokens.clear();
        tokenize(line, number, &mut tokens)?;
        for (index, piece) in tokens.split(|token| token.is(';')).enumerate() {
            if index == 0 && piece.is_empty() {
                continue;
            }
            let operator = piece.iter().any(Token::is_operator);
            let open_end = statement.last().is_some_and(|last| {
                last.is_operator() || (matches!(last.kind, Kind::Symbol(_)) && !last.is(')'))
            });
            let open_start = piece
                .first()
                .is_some_and(|first| first.is_operator() || matches!(first.kind, Kind::Symbol(_)));
            if index > 0 || (operator && has_operator) || !(open_end || open_start) {
                parser.statement(&statement)?;
                statement.clear();
                has_operator = false;
            }
            statement.extend_from_slice(piece);
            has_operator |= operator;
        }
    }
    parser.statement(&statement)?;
    if parser.spec.terms.is_empty() && parser.spec.formulas.is_empty() {
        bail!(Model, "the model is empty. Write statements such as \"f =~ a + b + c\" or \"y ~ x\".");
    }
    Ok(parser.spec)
}

#[derive(Default)]
struct Parser {
    spec: Spec,
    positions: FxHashMap<(usize, Op, usize), usize>,
}

/// Splits at `symbol`, outside parentheses.
fn split<'a, 'b>(tokens: &'b [Token<'a>], symbols: &'b str) -> impl Iterator<Item = &'b [Token<'a>]> {
    let mut depth = 0;
    tokens.split(move |token| {
        depth += i64::from(token.is('(')) - i64::from(token.is(')'));
        depth == 0 && matches!(token.kind, Kind::Symbol(symbol) if symbols.contains(symbol))
    })
}

fn spell(tokens: &[Token], separator: &str) -> String {
    let word = |token: &Token| {
        if token.kind == Kind::Quoted { format!("`{}`", token.text) } else { token.text.to_owned() }
    };
    tokens.iter().map(word).collect::<Vec<_>>().join(separator)
}

fn excerpt(tokens: &[Token]) -> String {
    spell(&tokens[..tokens.len().min(10)], " ").chars().take(120).collect()
}

impl Parser {
    fn statement(&mut self, tokens: &[Token]) -> Result<()> {
        let Some(first) = tokens.first() else { return Ok(()) };
        let Some(at) = tokens.iter().position(Token::is_operator) else {
            bail!(
                Model,
                "line {}: \"{}\" has no operator such as =~, ~ or ~~. To continue a statement, end its line with +.",
                first.line,
                excerpt(tokens)
            );
        };
        let (left, operator, right) = (&tokens[..at], tokens[at], &tokens[at + 1..]);
        let line = operator.line;
        if let Some(second) = right.iter().find(|token| token.is_operator()) {
            bail!(
                Model,
                "line {}: a second operator, {}, follows {}. Put each statement on its own line, or separate them with ;.",
                second.line,
                second.text,
                operator.text
            );
        }
        if left.is_empty() || right.is_empty() {
            bail!(
                Model,
                "line {line}: nothing stands {} {}.",
                if left.is_empty() { "before" } else { "after" },
                operator.text
            );
        }
        match operator.kind {
            Kind::Relation(op) => self.relation(left, op, right, line),
            _ => self.formula(left, operator, right),
        }
    }

    fn formula(&mut self, left: &[Token], operator: Token, right: &[Token]) -> Result<()> {
        let (line, mut reader) = (operator.line, Reader::new(operator.line));
        let (purpose, text) = if operator.kind == Kind::Define {
            if left.len() != 1 || !left[0].is_name() {
                bail!(Model, "line {line}: a single new name must stand before :=.");
            }
            reader.read(right)?;
            (Purpose::Define(left[0].text.to_owned()), spell(right, ""))
        } else {
            let (a, b) = (reader.read(left)?, reader.read(right)?);
            reader.expr.push(if operator.kind == Kind::Less {
                Node::Binary('-', b, a)
            } else {
                Node::Binary('-', a, b)
            });
            let purpose = if operator.kind == Kind::Equal { Purpose::Zero } else { Purpose::NonNegative };
            (purpose, format!("{} {} {}", spell(left, ""), operator.text, spell(right, "")))
        };
        self.spec.formulas.push(Formula { purpose, expr: reader.expr, labels: reader.labels, text, line });
        Ok(())
    }

    fn relation(&mut self, left: &[Token], op: Op, right: &[Token], line: u32) -> Result<()> {
        let outcomes: Vec<usize> =
            split(left, "+").map(|tokens| self.variable(tokens, line)).collect::<Result<_>>()?;
        if self.spec.terms.len() + outcomes.len() * split(right, "+").count() > MAX_ROWS {
            bail!(Model, "line {line}: the model has more parameters than the limit of {MAX_ROWS}.");
        }
        for lhs in outcomes {
            for term in split(right, "+") {
                let line = term.first().map_or(right[right.len() - 1].line, |token| token.line);
                let (mut modifiers, mut target) = (None::<Box<Modifiers>>, term);
                for part in split(term, "*?") {
                    if part.len() == target.len() {
                        break;
                    }
                    read_modifier(part, target[part.len()].is('?'), modifiers.get_or_insert_default(), line)?;
                    target = &target[part.len() + 1..];
                }
                let (op, rhs) = match (op, target.first().map(|token| token.kind), target.len()) {
                    (Op::Regress, Some(Kind::Number(value)), 1)
                        if value == 1.0 || (value == 0.0 && modifiers.is_none()) =>
                    {
                        if value == 0.0 {
                            modifiers.get_or_insert_default().settings = vec![Some(Setting::Fixed(0.0))];
                        }
                        (Op::Intercept, NONE)
                    }
                    (Op::Measure, Some(Kind::Number(0.0)), 1) => {
                        self.spec.phantoms.push(lhs);
                        continue;
                    }
                    (Op::Threshold, ..) => (op, threshold(target, line)?),
                    _ => (op, self.variable(target, line)?),
                };
                self.add(Term { lhs, op, rhs, line, modifiers })?;
            }
        }
        Ok(())
    }

    fn variable(&mut self, tokens: &[Token], line: u32) -> Result<usize> {
        let text = || excerpt(tokens);
        match tokens {
            [name] if name.is_name() => Ok(self.spec.intern(name.text, name.line)),
            [a, colon, b] if a.is_name() && colon.is(':') && b.is_name() => {
                let factors = [a, b].map(|factor| self.spec.intern(factor.text, line));
                let known = self.spec.names.len();
                let product = self.spec.intern(&format!("{}:{}", a.text, b.text), line);
                if product == known {
                    self.spec.products.push([product, factors[0], factors[1]]);
                }
                Ok(product)
            }
            [] => bail!(Model, "line {line}: a variable is missing; look for a stray + or *."),
            [only] if only.kind == Kind::Text => {
                bail!(Model, "line {line}: write the name in backquotes: `{}`.", only.text)
            }
            [only] => bail!(
                Model,
                "line {line}: expected a variable, found {}. To fix a value, write value*variable.",
                only.text
            ),
            _ if tokens.iter().all(|token| matches!(token.kind, Kind::Name | Kind::Number(_))) => bail!(
                Model,
                "line {line}: \"{0}\" is several words. Write a name with spaces in backquotes, `{0}`, or put + between \
                 variables.",
                text()
            ),
            _ if tokens.iter().any(|token| token.is('*')) => {
                bail!(
                    Model,
                    "line {line}: a modifier cannot stand on the left of the operator: \"{}\".",
                    text()
                )
            }
            _ => bail!(
                Model,
                "line {line}: cannot read \"{}\" as a variable. Join variables with +, write an interaction of two as \
                 a:b, and put an unusual name in backquotes.",
                text()
            ),
        }
    }

    fn add(&mut self, term: Term) -> Result<()> {
        let (line, names) = (term.line, &self.spec.names);
        if term.lhs == term.rhs && matches!(term.op, Op::Measure | Op::Form | Op::Regress) {
            bail!(Model, "line {line}: {} stands on both sides of {}.", names[term.lhs], term.op.symbol());
        }
        if term.op == Op::Scale && term.lhs != term.rhs {
            bail!(Model, "line {line}: ~*~ takes the same variable on both sides.");
        }
        // One arrow can be spelled with any of three operators.
        let key = match term.op {
            Op::Covary => (term.lhs.min(term.rhs), term.op, term.lhs.max(term.rhs)),
            Op::Measure => (term.rhs, Op::Regress, term.lhs),
            Op::Form => (term.lhs, Op::Regress, term.rhs),
            _ => (term.lhs, term.op, term.rhs),
        };
        let position = *self.positions.entry(key).or_insert(self.spec.terms.len());
        let Some(earlier) = self.spec.terms.get_mut(position) else {
            self.spec.terms.push(term);
            return Ok(());
        };
        let merged = match term.modifiers {
            _ if earlier.op != term.op => false,
            Some(more) if earlier.modifiers.is_none() => {
                // Refusals concern modifiers, so they should point to the line that has them.
                (earlier.modifiers, earlier.line) = (Some(more), line);
                true
            }
            Some(more) => merge(earlier.modifiers.get_or_insert_default(), *more),
            None => true,
        };
        if !merged {
            let rhs = if matches!(term.op, Op::Intercept | Op::Threshold) { "" } else { &names[term.rhs] };
            let (lhs, op) = (&names[term.lhs], term.op.symbol());
            bail!(
                Model,
                "line {line}: {lhs} {op} {rhs} conflicts with the statement of the same parameter on line {}.",
                earlier.line
            );
        }
        Ok(())
    }
}

/// Adds `more` to `modifiers`, unless the two disagree.
fn merge(modifiers: &mut Modifiers, more: Modifiers) -> bool {
    fn join<T: PartialEq>(mine: &mut Vec<T>, theirs: Vec<T>) -> bool {
        if mine.is_empty() {
            *mine = theirs;
            return true;
        }
        theirs.is_empty() || *mine == theirs
    }
    join(&mut modifiers.settings, more.settings)
        && join(&mut modifiers.labels, more.labels)
        && join(&mut modifiers.starts, more.starts)
        && join(&mut modifiers.lower, more.lower)
        && join(&mut modifiers.upper, more.upper)
}

fn threshold(tokens: &[Token], line: u32) -> Result<usize> {
    match tokens.first().and_then(|token| token.text.strip_prefix('t')?.parse::<u16>().ok()) {
        Some(position @ 1..) if tokens.len() == 1 => Ok(usize::from(position) - 1),
        _ => {
            bail!(Model, "line {line}: thresholds are called t1, t2 and so on, not \"{}\".", excerpt(tokens))
        }
    }
}

/// The name and arguments, if `tokens` are a call.
fn call<'a, 'b>(tokens: &'b [Token<'a>]) -> Option<(&'a str, &'b [Token<'a>])> {
    match tokens {
        [name, open, arguments @ .., close] if name.kind == Kind::Name && open.is('(') && close.is(')') => {
            Some((name.text, arguments))
        }
        _ => None,
    }
}

fn number(tokens: &[Token], line: u32) -> Result<f64> {
    let mut reader = Reader::new(line);
    reader.read(tokens)?;
    let value = reader.expr.value(|_| f64::NAN);
    if !value.is_finite() || !reader.labels.is_empty() {
        bail!(
            Model,
            "line {line}: the modifier \"{}\" is neither a number nor a label. Join terms with +.",
            excerpt(tokens)
        );
    }
    Ok(value)
}

fn read_modifier(tokens: &[Token], is_start: bool, modifiers: &mut Modifiers, line: u32) -> Result<()> {
    const FUNCTIONS: [&str; 6] = ["start", "lower", "upper", "label", "equal", "c"];
    let (function, arguments) = match call(tokens) {
        _ if is_start => ("start", tokens),
        Some((name, arguments)) if FUNCTIONS.contains(&name) => (name, arguments),
        Some((name, _)) if number(tokens, line).is_err() => {
            bail!(Model, "line {line}: there is no modifier {name}(){}", suggestion(name, FUNCTIONS))
        }
        _ => ("c", tokens),
    };
    let arguments = call(arguments).filter(|inner| inner.0 == "c").map_or(arguments, |inner| inner.1);
    let is_na = |entry: &[Token]| matches!(entry, [only] if only.kind == Kind::Name && only.text == "NA");
    let mut more = Modifiers::default();
    for entry in split(arguments, ",") {
        let label = match entry {
            [only] if (only.is_name() || only.kind == Kind::Text) && !is_na(entry) => {
                Some(only.text.to_owned())
            }
            _ => None,
        };
        let value = || (!is_na(entry)).then(|| number(entry, line)).transpose();
        match function {
            "start" => more.starts.push(value()?),
            "lower" => more.lower.push(value()?),
            "upper" => more.upper.push(value()?),
            _ if label.is_some() => more.settings.push(None),
            _ => more.settings.push(Some(value()?.map_or(Setting::Free, Setting::Fixed))),
        }
        more.labels.push(label);
    }
    if more.labels.iter().all(Option::is_none) {
        more.labels.clear();
    }
    if more.settings.iter().all(Option::is_none) {
        more.settings.clear();
    }
    if !merge(modifiers, more) {
        bail!(
            Model,
            "line {line}: the modifier \"{}\" conflicts with an earlier one on the same term.",
            excerpt(tokens)
        );
    }
    Ok(())
}
